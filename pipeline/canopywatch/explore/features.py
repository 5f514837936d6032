"""The patches and stands in a view, with their facts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from canopywatch.core.dates import as_datetime
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid, Window
from canopywatch.explore.layers import Layers

MOST_FEATURES = 2000
"""A view with more patches or stands than this shows none of them, as a browser would stall."""


@dataclass(frozen=True)
class Features:
    """Polygons in the CRS of `grid`, with a row of `facts` for each."""

    grid: Grid
    shapes: np.ndarray
    facts: pd.DataFrame

    def within(self, window: Window) -> "Features":
        """Return those that reach a window of the grid."""
        inside = shapely.intersects(self.shapes, shapely.box(*self.grid.crop(window).bounds))
        return Features(self.grid, self.shapes[inside], self.facts[inside])

    def outlines(self) -> dict[str, Any]:
        """Return the outlines as GeoJSON. The facts stay behind, so no user's text enters it."""
        is_shown = 0 < len(self.shapes) <= MOST_FEATURES
        shapes = to_lonlat(self.shapes, self.grid) if is_shown else self.shapes[:0]
        features = [
            {"type": "Feature", "properties": {}, "geometry": shape.__geo_interface__}
            for shape in shapes
        ]
        return {"type": "FeatureCollection", "features": features}

    def facts_at(self, x: float, y: float) -> list[dict[str, Any]]:
        """Return the facts that have a value, for each polygon that holds a point."""
        rows = self.facts[shapely.intersects_xy(self.shapes, x, y)].to_dict("records")
        return [{str(k): v for k, v in row.items() if not pd.isna(v) and v != ""} for row in rows]


def part_of(layers: Layers, window: Window) -> xr.Dataset:
    """Return a window of known layers as a result in memory."""
    pixels = dict(zip("yx", window.within(Window(0, 0, *layers.grid.shape)), strict=True))
    part, data = layers.dataset.isel(pixels), {}
    for layer, _ in layers.choices.values():
        if layer.name not in data:
            values = layers.read(layer, 0, window).reshape(part[layer.name].shape)
            data[layer.name] = as_datetime(values) if layer.is_date else values
    return part.copy(data=data)
