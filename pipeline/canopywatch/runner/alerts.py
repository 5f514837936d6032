"""Keeps `alerts` importable by the path that the second release's reference gave it."""

from canopywatch.fieldwork.alerts import alerts

__all__ = ["alerts"]
