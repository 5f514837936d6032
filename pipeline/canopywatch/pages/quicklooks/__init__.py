"""Small colour pictures of the scenes, kept while a run reads them, and what is drawn from them."""

from canopywatch.pages.quicklooks.colours import Stretch, colour_bands, data_url, image_url
from canopywatch.pages.quicklooks.composites import (
    Pictures,
    cube_pictures,
    lazy_pictures,
    seasonal_pictures,
)
from canopywatch.pages.quicklooks.places import Place, PlaceHistory, place_histories
from canopywatch.pages.quicklooks.store import QuicklookStore, StoredQuicklooks

__all__ = [
    "Pictures",
    "Place",
    "PlaceHistory",
    "QuicklookStore",
    "StoredQuicklooks",
    "Stretch",
    "colour_bands",
    "cube_pictures",
    "data_url",
    "image_url",
    "lazy_pictures",
    "place_histories",
    "seasonal_pictures",
]
