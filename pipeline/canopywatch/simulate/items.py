"""STAC items for the simulated scenes, in the shape that the providers give theirs."""

from typing import Any

from rasterio.warp import transform

from canopywatch.core.grid import Grid
from canopywatch.core.signals import COMMON_NAMES, QUALITY
from canopywatch.simulate.optical import BASELINE_4, encoding
from canopywatch.simulate.radar import LOOKS, POLARISATIONS
from canopywatch.simulate.schedule import LANDSAT, RADAR, SENTINEL_2, Overpass
from canopywatch.simulate.sensors import band_steps

COLLECTIONS = {SENTINEL_2: "sentinel-2-l2a", LANDSAT: "landsat-c2-l2", RADAR: "sentinel-1-rtc"}

_TILES = {"temperate": "33TWN", "rainy": "20KMH"}
_PREFIXES = {SENTINEL_2: "S2A", LANDSAT: "LC08", RADAR: "S1A"}
_EXTENSIONS = {"projection": "1.1.0", "raster": "1.1.0", "sat": "1.0.0"}


def item_id(scene: Overpass) -> str:
    return f"{_PREFIXES[scene.sensor]}_{scene.time:%Y%m%d}_R{scene.orbit.number:03}_SIMULATED"


def asset_key(scene: Overpass, band: str) -> str:
    if scene.sensor == SENTINEL_2:
        return "SCL" if band == QUALITY else band
    return "qa_pixel" if band == QUALITY else COMMON_NAMES.get(band, band.lower())


def asset_href(scene: Overpass, band: str) -> str:
    return f"./scenes/{item_id(scene)}/{asset_key(scene, band)}.tif"


def nodata(scene: Overpass, band: str) -> int:
    if scene.sensor == RADAR:
        return -32768
    return 1 if (scene.sensor, band) == (LANDSAT, QUALITY) else 0


def footprint(grid: Grid) -> dict[str, Any]:
    """Return the `bbox` and the `geometry` of an item that covers `grid`."""
    west, south, east, north = grid.bounds
    corners = [west, east, east, west, west], [south, south, north, north, south]
    lons, lats = transform(grid.crs, "EPSG:4326", *corners)
    return {
        "bbox": [min(lons), min(lats), max(lons), max(lats)],
        "geometry": {"type": "Polygon", "coordinates": [list(zip(lons, lats, strict=True))]},
    }


def build_item(scene: Overpass, cloud_percent: float) -> dict[str, Any]:
    grid = scene.scenario.grid
    own = {"sar": "1.0.0"} if scene.sensor == RADAR else {"eo": "1.1.0", "view": "1.0.0"}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{name}/v{version}/schema.json"
            for name, version in (_EXTENSIONS | own).items()
        ],
        "id": item_id(scene),
        "collection": COLLECTIONS[scene.sensor],
        **footprint(grid),
        "properties": {
            "datetime": f"{scene.time.isoformat()}Z",
            "description": "Simulated by canopywatch. Not an observation.",
            "proj:epsg": grid.epsg,
            "sat:relative_orbit": scene.orbit.number,
            **(_radar(scene) if scene.sensor == RADAR else _optical(scene, cloud_percent)),
        },
        "assets": {
            asset_key(scene, band): _asset(scene, band, grid.coarsen(step))
            for band, step in band_steps(scene).items()
        },
        "links": [],
    }


def _optical(scene: Overpass, cloud_percent: float) -> dict[str, Any]:
    azimuth, elevation = scene.sun
    common = {
        "eo:cloud_cover": round(cloud_percent, 3),
        "view:sun_azimuth": azimuth,
        "view:sun_elevation": elevation,
    }
    if scene.sensor == LANDSAT:
        return common | {
            "platform": "landsat-8",
            "instruments": ["oli", "tirs"],
            "landsat:wrs_path": f"{scene.orbit.number:03}",
            "landsat:wrs_row": "027",
            "landsat:collection_number": "02",
            "landsat:collection_category": "T1",
        }
    baseline = "04.00" if scene.time >= BASELINE_4 else "02.14"
    datatake = f"GS2A_{scene.time:%Y%m%dT%H%M%S}_{scene.season.day:06}_N{baseline}"
    return common | {
        "platform": "sentinel-2a",
        "constellation": "sentinel-2",
        "instruments": ["msi"],
        "grid:code": f"MGRS-{_TILES[scene.scenario.climate]}",
        "s2:processing_baseline": baseline,
        "s2:datatake_id": datatake,
    }


def _radar(scene: Overpass) -> dict[str, Any]:
    return {
        "platform": "sentinel-1a",
        "constellation": "sentinel-1",
        "s1:datatake_id": str(scene.season.day),
        "sat:orbit_state": "descending" if scene.orbit.side > 0 else "ascending",
        "sar:instrument_mode": "IW",
        "sar:frequency_band": "C",
        "sar:product_type": "GRD",
        "sar:polarizations": list(POLARISATIONS),
        "sar:looks_equivalent_number": LOOKS,
    }


def _asset(scene: Overpass, band: str, grid: Grid) -> dict[str, Any]:
    raster: dict[str, Any] = {"nodata": nodata(scene, band), "spatial_resolution": grid.resolution}
    if scene.sensor == RADAR:
        raster["data_type"] = "float32"
    elif band == QUALITY:
        raster["data_type"] = "uint16" if scene.sensor == LANDSAT else "uint8"
    else:
        scale, offset = encoding(scene)
        raster |= {"data_type": "uint16", "scale": scale, "offset": offset}
    return {
        "href": asset_href(scene, band),
        "type": "image/tiff; application=geotiff; profile=cloud-optimized",
        "roles": ["data"],
        "proj:shape": list(grid.shape),
        "proj:transform": list(grid.transform)[:6],
        "raster:bands": [raster],
    }
