"""Keeps `review` importable by the path that the second release's reference gave it."""

from canopywatch.fieldwork.review import review

__all__ = ["review"]
