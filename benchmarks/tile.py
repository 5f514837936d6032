"""A catalogue of full-size Sentinel-2 tiles that repeats the simulated one.

Each file is a real GeoTIFF whose table of tiles points again and again at the same compressed
bytes. It costs as much to decode as any other, and takes no more disk than the small one.
"""

import json
from pathlib import Path

import numpy as np
import rasterio
import tifffile
from rasterio.transform import array_bounds
from rasterio.warp import transform_bounds
from shapely import box
from shapely.geometry import mapping

from benchmarks.catalogue import SCRATCH, SIZE, TILE, base_catalogue, base_items

FOLDER = SCRATCH / "tile"


def tile_items() -> list[dict]:
    if not (FOLDER / "items.json").exists():
        items = [_enlarged(item) for item in base_items()]
        with rasterio.open(base_catalogue() / "truth" / "forest.tif") as small:
            forest = np.tile(small.read(1), (-(-TILE // SIZE),) * 2)[:TILE, :TILE]
            profile = small.profile | {"height": TILE, "width": TILE}
        with rasterio.open(FOLDER / "forest.tif", "w", **profile) as large:
            large.write(forest, 1)
        (FOLDER / "items.json").write_text(json.dumps(items))
    return json.loads((FOLDER / "items.json").read_text())


def placed(item: dict, east_m: float = 0, south_m: float = 0) -> dict:
    """`item` moved, with the footprint that its assets then have."""
    item = json.loads(json.dumps(item))
    for asset in item["assets"].values():
        asset["proj:transform"][2] += east_m
        asset["proj:transform"][5] -= south_m
    bounds = array_bounds(*asset["proj:shape"], rasterio.Affine(*asset["proj:transform"][:6]))
    item["bbox"] = transform_bounds(item["properties"]["proj:epsg"], 4326, *bounds)
    item["geometry"] = mapping(box(*item["bbox"]))
    return item


def _enlarged(item: dict) -> dict:
    for name, asset in item["assets"].items():
        side = TILE * asset["proj:shape"][0] // SIZE
        path = FOLDER / item["id"] / f"{name}.tif"
        _repeat(Path(asset["href"]), path, side)
        asset |= {"href": str(path), "proj:shape": [side, side]}
    return placed(item)


def _repeat(source: Path, target: Path, side: int) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(source) as small, tifffile.TiffFile(source) as tiff:
        page = tiff.pages.first
        profile = small.profile | {"height": side, "width": side, "predictor": int(page.predictor)}
        offsets, lengths = np.array(page.dataoffsets), np.array(page.databytecounts)
        period, across = small.width // page.tilewidth, -(-side // page.tilewidth)
    rasterio.open(target, "w", sparse_ok=True, **profile).close()
    with target.open("ab") as file:
        offsets += file.tell() - (first := offsets.min())
        file.write(source.read_bytes()[first:])
    rows, cols = np.indices((across, across)) % period
    which = (rows * period + cols).ravel()
    with tifffile.TiffFile(target, mode="r+b") as tiff:
        tags = tiff.pages.first.tags
        tags["TileOffsets"].overwrite(offsets[which].tolist(), dtype="I")
        tags["TileByteCounts"].overwrite(lengths[which].tolist(), dtype="I")
