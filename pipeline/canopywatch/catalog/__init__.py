"""Searching STAC catalogues, and turning every provider's items into one kind of scene."""

from canopywatch.catalog.land_cover import find_assets
from canopywatch.catalog.search import Found, find_scenes

__all__ = ["Found", "find_assets", "find_scenes"]
