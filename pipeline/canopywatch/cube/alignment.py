"""Put images on one grid. Each pixel takes the value under its centre, so nothing is blurred."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
from affine import Affine
from pyproj import CRS, Transformer

from canopywatch.core.grid import Bounds, Window
from canopywatch.cube.images import BLOCK, FLOATS, Image
from canopywatch.cube.region import Region
from canopywatch.errors import InputError
from canopywatch.io.resampling import Georeference, PixelMapping


def align(images: Sequence[Image]) -> list[Image]:
    """Put the images on the grid of the first of the finest, and cut them to their overlap.

    If that grid is not north-up, square and in metres, the local UTM zone's takes its place.
    """
    _require_same_world(images)
    sizes = [_pixel_size(image) for image in images]
    finest = next(i for i, size in zip(images, sizes, strict=True) if size <= min(sizes) * 1.001)
    frame = finest if _is_map_grid(finest) else _utm_frame(finest)
    window: Window | None = Window(0, 0, *frame.shape)
    for image in images:
        window = window and window.overlap(_footprint(image, frame))
    if window is None:
        places = "; ".join(
            f"{image.name} spans {', '.join(f'{edge:.10g}' for edge in _bounds(image, frame.crs))}"
            for image in images
        )
        raise InputError(
            f"The images do not overlap: {places}. Give images of the same place, and check "
            "their CRSs."
        )
    frame = _crop(frame, window)
    return [resample(image, frame) for image in images]


def cut_to(images: Sequence[Image], region: Region) -> list[Image]:
    """Crop aligned images to the bounds of `region`, so that no sample is spent elsewhere."""
    grid = images[0].grid("A job")
    west, south, east, north = region.in_crs(grid.epsg).bounds
    left, top = (int(np.floor(edge + 1e-6)) for edge in ~grid.transform * (west, north))
    right, bottom = (int(np.ceil(edge - 1e-6)) for edge in ~grid.transform * (east, south))
    window = Window(top, left, bottom - top, right - left).overlap(Window(0, 0, *grid.shape))
    if window is None:
        raise InputError(
            f"The job's area, at {region.place}, does not overlap {images[0].name}. Check [area], "
            "or leave the job out."
        )
    return [_crop(image, window) for image in images]


def resample(image: Image, frame: Image) -> Image:
    """Put `image` on the grid and in the chunks of `frame`, with NaN beyond its edge."""
    _require_same_world([image, frame])
    target, source = (Georeference(each.crs, each.transform) for each in (frame, image))
    mapping = PixelMapping(target, source)
    if (shift := mapping.whole_shift) is not None:
        window = Window(*shift, *frame.shape)
        if window.overlap(Window(0, 0, *image.shape)) == window:
            data = _crop(image, window).data.rechunk((-1, *frame.data.chunks[1:]))
            return replace(image, data=data, transform=frame.transform)

    blocks: list[list[da.Array]] = [[] for _ in frame.data.chunks[1]]
    for (row, _), block in blocks_of(frame.data).items():
        blocks[row].append(_resampled_block(image, mapping, block))
    return Image(image.name, image.bands, da.block(blocks), frame.crs, frame.transform)


def _resampled_block(image: Image, mapping: PixelMapping, block: Window) -> da.Array:
    """Return one block of the target grid, which needs only the part of `image` beneath it."""
    shape = (len(image.bands), *block.shape)
    lines = (np.linspace(0, size - 1, 9) for size in block.shape)
    rows, cols = np.meshgrid(*lines)
    rows, cols = mapping.locate(rows + block.row, cols + block.col)
    # The margin allows for a curve between the places that were located.
    top, left = int(rows.min()) - 1, int(cols.min()) - 1
    beneath = Window(top, left, int(rows.max()) + 2 - top, int(cols.max()) + 2 - left)
    if (part := beneath.overlap(Window(0, 0, *image.shape))) is None:
        return da.full(shape, np.nan, dtype=np.float32, chunks=-1)
    source = _crop(image, part).data.rechunk(-1)
    return source.map_blocks(partial(_pick, mapping, block, part), chunks=shape, meta=FLOATS)


def _pick(mapping: PixelMapping, block: Window, part: Window, source: np.ndarray) -> np.ndarray:
    """Return the values of `source`, which covers `part`, under the pixels of `block`."""
    rows, cols = mapping.pixels_under(block)
    rows, cols = rows - part.row, cols - part.col
    if rows.shape != cols.shape:
        values = source.take(rows[:, 0], 1, mode="clip").take(cols[0], 2, mode="clip")
    else:
        values = source[:, rows.clip(0, part.height - 1), cols.clip(0, part.width - 1)]
    values[:, (rows < 0) | (rows >= part.height) | (cols < 0) | (cols >= part.width)] = np.nan
    return np.ascontiguousarray(values)


def blocks_of(array: da.Array) -> dict[tuple[int, int], Window]:
    """Return the window of each chunk along the last two axes, row by row."""
    rows, cols = (list(enumerate(pairwise([0, *accumulate(n)]))) for n in array.chunks[-2:])
    return {
        (i, j): Window(top, left, bottom - top, right - left)
        for (i, (top, bottom)), (j, (left, right)) in product(rows, cols)
    }


def _pixel_size(image: Image) -> float:
    """Return the side of a square as large as the middle pixel, in metres if there is a CRS."""
    side = abs(image.transform.determinant) ** 0.5
    if image.crs is None:
        return side
    unit = image.crs.axis_info[0].unit_conversion_factor
    if not image.crs.is_geographic:
        return side * unit
    return side * unit * 6_371_000 * np.cos(_middle(image)[1] * unit) ** 0.5


def _require_same_world(images: Sequence[Image]) -> None:
    unplaced = [image.name for image in images if image.crs is None]
    if 0 < len(unplaced) < len(images):
        raise InputError(
            f"There is no CRS in {unplaced[0]}, so it cannot be laid over the other images. Save "
            "it with its CRS, or use .rio.write_crs()."
        )


def _is_map_grid(image: Image) -> bool:
    a, b, _, d, e, _ = image.transform[:6]
    if image.crs is None:
        return True
    in_metres = image.crs.axis_info[0].unit_name == "metre"
    # Web Mercator's metres are not those on the ground, so its hectares would be wrong.
    known = image.crs.to_epsg() not in (None, 3857)
    return in_metres and known and b == d == 0 and a > 0 and bool(np.isclose(a, -e, rtol=1e-6))


def _utm_frame(image: Image) -> Image:
    """Return an empty image around `image`, in its CRS if that is fit for maps, else in UTM."""
    crs, size = image.crs, _pixel_size(image)
    if not _is_map_grid(replace(image, transform=Affine.scale(1, -1))):
        lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(*_middle(image))
        crs = CRS.from_epsg((32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6))
    size = float(f"{size:.2g}")
    west, south, east, north = np.array(_bounds(image, crs)) / size
    west, north = np.floor(west + 1e-6), np.ceil(north - 1e-6)
    shape = (1, int(np.ceil(north - south)), int(np.ceil(east - west)))
    transform = Affine(size, 0, west * size, 0, -size, north * size)
    return Image(image.name, ("",), da.empty(shape, chunks=(1, BLOCK, BLOCK)), crs, transform)


def _middle(image: Image) -> tuple[float, float]:
    return image.transform * (image.shape[1] / 2, image.shape[0] / 2)


def _bounds(image: Image, crs: CRS | None) -> Bounds:
    lattice: Any = np.meshgrid(*(np.linspace(0, n, 21) for n in image.shape[::-1]))
    x, y = image.transform * lattice
    if crs != image.crs:
        x, y = Transformer.from_crs(image.crs, crs, always_xy=True).transform(x, y)
    x, y = np.clip(x, -1e9, 1e9), np.clip(y, -1e9, 1e9)
    return x.min(), y.min(), x.max(), y.max()


def _footprint(image: Image, frame: Image) -> Window:
    """Return the pixels of `frame` whose centres lie within the bounds of `image`."""
    west, south, east, north = _bounds(image, frame.crs)
    cols, rows = ~frame.transform * (np.array([west, east]), np.array([south, north]))
    (left, right), (top, bottom) = (sorted(int(np.ceil(v - 0.5)) for v in p) for p in (cols, rows))
    return Window(top, left, bottom - top, right - left)


def _crop(image: Image, window: Window) -> Image:
    data = image.data[(slice(None), *window.within(Window(0, 0, *image.shape)))]
    shift = Affine.translation(window.col, window.row)
    return replace(image, data=data, transform=image.transform * shift)
