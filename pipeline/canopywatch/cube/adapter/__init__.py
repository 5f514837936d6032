"""The one adapter for users' xarray objects, which puts them in the form of `open_cube`.

Every analysis enters through `adapt`, so all of them read a cube alike.
It knows the conventions of stackstac, odc-stac, openEO, xee and CF, and computes no pixel.
"""

from canopywatch.cube.adapter.bands import band_name
from canopywatch.cube.adapter.dataset import Adapted, adapt, restore_axes
from canopywatch.cube.adapter.georeferencing import grid_of, north_up, transform_of

__all__ = [
    "Adapted",
    "adapt",
    "band_name",
    "grid_of",
    "north_up",
    "restore_axes",
    "transform_of",
]
