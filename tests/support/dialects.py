"""One series of Sentinel-2 pixels, written as each provider would list and store it."""

import json
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer

DIALECTS = ("earth-search", "earth-search-c1", "planetary-computer", "cdse")
RESOLUTIONS = {"B03": 10, "B04": 10, "B8A": 20, "B11": 20, "SCL": 20}
_COMMON = {"B03": "green", "B04": "red", "B8A": "nir08", "B11": "swir16", "SCL": "scl"}
_PREVIEW = "https://planetarycomputer.microsoft.com/api/data/v1/item/preview.png"
"""Marks an item as Planetary Computer's. Nothing opens it."""


@dataclass(frozen=True)
class Product:
    time: datetime = datetime(2022, 6, 1, 9, 50, 31)
    pixels: dict = field(default_factory=dict)
    """Reflectance × 10,000 with 0 for no data, and SCL. A band left out gets no file."""
    epsg: int = 32633
    west: float = 500_000.0
    north: float = 5_200_000.0
    tile: str = "33TWN"
    baseline: str = "03.01"
    days_to_process: int = 0
    flagged: bool = True
    """Whether Earth Search says that it has removed the offset."""
    removed: bool = True
    """Whether it has."""

    @property
    def extent_m(self):
        height, width = self.pixels["SCL"].shape if self.pixels else (16, 16)
        return 20 * height, 20 * width

    @property
    def bounds(self):
        height, width = self.extent_m
        return self.west, self.north - height, self.west + width, self.north

    @property
    def corners(self):
        """A closed ring in degrees, not split at the antimeridian."""
        west, south, east, north = self.bounds
        ring = _to_degrees(self.epsg)([west, east, east, west], [south, south, north, north])
        return [*map(list, zip(*ring, strict=True)), [ring[0][0], ring[1][0]]]

    def transform(self, band):
        return Affine(RESOLUTIONS[band], 0, self.west, 0, -RESOLUTIONS[band], self.north)


@cache
def _to_degrees(epsg):
    return Transformer.from_crs(epsg, 4326, always_xy=True).transform


def make_item(dialect, product=None, **properties):
    """The item of `product`, with relative hrefs. `properties` are added as they are."""
    product = product or Product()
    start = f"{product.time:%Y%m%dT%H%M%S}"
    made = f"{product.time + timedelta(days=product.days_to_process, hours=3):%Y%m%dT%H%M%S}"
    name = f"S2A_MSIL2A_{start}_N{product.baseline.replace('.', '')}_R079_T{product.tile}_{made}"
    datatake = f"GS2A_{start}_034396_N{product.baseline}"
    own = {"constellation": "sentinel-2", "platform": "sentinel-2a", "eo:cloud_cover": 10.0}
    own["datetime"] = f"{product.time:%Y-%m-%dT%H:%M:%S}.024000Z"
    if dialect == "cdse":
        own |= {"eopf:datatake_id": datatake, "processing:version": product.baseline}
    else:
        own |= {"s2:datatake_id": datatake, "s2:processing_baseline": product.baseline}
        own |= {"s2:product_uri": f"{name}.SAFE", "proj:epsg": product.epsg}
    if dialect == "planetary-computer":
        own |= {"s2:mgrs_tile": product.tile, "constellation": "Sentinel 2"}
        own |= {"s2:mean_solar_zenith": 30.0, "s2:mean_solar_azimuth": 150.0}
    else:
        own |= {"grid:code": f"MGRS-{product.tile.lstrip('0')}"}
        own |= {"view:sun_elevation": 60.0, "view:sun_azimuth": 150.0}
    if dialect.startswith("earth-search"):
        sensed = product.time + timedelta(minutes=7, seconds=ord(product.tile[-1]))
        own["datetime"] = f"{sensed:%Y-%m-%dT%H:%M:%S}Z"
        name = f"S2A_{product.tile}_{product.time:%Y%m%d}_{product.days_to_process}_L2A"
    else:
        own["sat:relative_orbit"] = 79
    if dialect == "earth-search":
        own["earthsearch:boa_offset_applied"] = product.flagged and _has_esa_offset(product)
    assets = dict(_asset(dialect, product, band, name) for band in RESOLUTIONS)
    if dialect == "planetary-computer":
        assets["rendered_preview"] = {"href": _PREVIEW}
    ring = np.array(product.corners)
    return {
        "type": "Feature",
        "stac_version": "1.1.0" if dialect == "cdse" else "1.0.0",
        "id": name,
        "collection": "sentinel-2-c1-l2a" if dialect.endswith("c1") else "sentinel-2-l2a",
        "bbox": [*ring.min(axis=0).tolist(), *ring.max(axis=0).tolist()],
        "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
        "properties": own | properties,
        "assets": assets,
        "links": [],
    }


def _asset(dialect, product, band, folder):
    resolution = RESOLUTIONS[band]
    asset = {
        "href": f"{folder}/{band}.{'jp2' if dialect == 'cdse' else 'tif'}",
        "proj:shape": [side // resolution for side in product.extent_m],
        "proj:transform": list(product.transform(band)[:6]),
    }
    stored = {"nodata": 0, "data_type": "uint8" if band == "SCL" else "uint16"}
    offset = -0.1 if _has_esa_offset(product) else 0
    scaling = {} if band == "SCL" else {"scale": 0.0001, "offset": offset}
    if dialect == "planetary-computer":
        return band, asset
    if dialect == "cdse":
        asset |= {f"raster:{name}": value for name, value in scaling.items()}
        return f"{band}_{resolution}m", asset | stored | {"proj:code": f"EPSG:{product.epsg}"}
    return _COMMON[band], asset | {"raster:bands": [stored | scaling]}


def _has_esa_offset(product):
    return product.baseline >= "04.00"


def write_product(folder, dialect, product):
    """Write the files of `product`, and return its item."""
    item = make_item(dialect, product)
    is_shifted = _has_esa_offset(product) and not (dialect == "earth-search" and product.removed)
    for band, asset in zip(RESOLUTIONS, item["assets"].values(), strict=False):
        if (values := product.pixels.get(band)) is None:
            continue
        if is_shifted and band != "SCL":
            values = np.where(values > 0, values + 1000, values)
        # Like the real ones, only Earth Search's files are sure to have a nodata tag.
        nodata = 0 if dialect.startswith("earth-search") else None
        grid = {"crs": f"EPSG:{product.epsg}", "transform": product.transform(band)}
        write_raster(Path(folder) / asset["href"], values, nodata=nodata, **grid)
    return item


def write_raster(path, values, **profile):
    """A lossless GeoTIFF or JP2, by default at the corner of `Product()`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".jp2":
        usual = {"driver": "JP2OpenJPEG", "quality": 100, "reversible": True}
    else:
        usual = {"driver": "GTiff", "compress": "deflate"}
    usual |= {"crs": "EPSG:32633", "transform": Product().transform("B04"), "dtype": values.dtype}
    height, width = values.shape
    with rasterio.open(path, "w", height=height, width=width, count=1, **usual | profile) as file:
        file.write(values, 1)
    return str(path)


def write_items(folder, items, name="items.json"):
    path = Path(folder) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"type": "FeatureCollection", "features": list(items)}))
    return str(path)


def write_series(folder, dialect, products):
    """Write the files and `items.json`, and return the items."""
    with rasterio.Env():
        items = [write_product(folder, dialect, product) for product in products]
    write_items(folder, items)
    return items


def rebased(items, url):
    """Items whose relative hrefs start at `url`."""
    moved = json.loads(json.dumps(items))
    for asset in (asset for item in moved for asset in item["assets"].values()):
        if "://" not in asset["href"]:
            asset["href"] = f"{url}/{asset['href']}"
    return moved


def as_in_archives(products, switch):
    """The same pixels with what real archives add. None of it may change a map.

    The baseline becomes 04.00 at `switch`, and some earlier scenes are reprocessed to 05.00. Some
    passes come as two tiles, some as two pieces of a tile, and some with a superseded twin.
    """
    listed = []
    for number, product in enumerate(products):
        if product.time >= switch or number % 9 == 4:
            product = replace(product, baseline="04.00" if product.time >= switch else "05.00")
        if number % 2 and np.mean(product.pixels["SCL"] == 4) > 0.8:
            product = replace(product, flagged=False, removed=number % 4 == 1)
        if number % 8 == 0:
            listed += _as_two_tiles(product)
        elif number % 8 == 2:
            listed += _as_two_pieces(product)
        elif number % 8 == 5:
            listed += [replace(product, days_to_process=400), _superseded(product)]
        else:
            listed.append(product)
    return listed[::-1]


def with_only(products, *bands):
    """Without the pixels of other bands, whose files would only take time to write."""
    kept = (*bands, "SCL")
    return [replace(one, pixels={band: one.pixels[band] for band in kept}) for one in products]


def _each_band(product, change, **fields):
    pixels = {band: change(band, values.copy()) for band, values in product.pixels.items()}
    return replace(product, pixels=pixels, **fields)


def _as_two_tiles(product):
    cut_m = product.extent_m[1] // 40 * 20
    return [
        _each_band(product, lambda band, values: values[:, : (cut_m + 40) // RESOLUTIONS[band]]),
        _each_band(
            product,
            lambda band, values: values[:, cut_m // RESOLUTIONS[band] :],
            west=product.west + cut_m,
            tile="33TXN",
        ),
    ]


def _as_two_pieces(product):
    def piece(is_north):
        def blank(band, values):
            cut = product.extent_m[0] // 60 * 20 // RESOLUTIONS[band]
            values[slice(cut, None) if is_north else slice(cut)] = 0
            return values

        return _each_band(product, blank, days_to_process=int(is_north))

    return [piece(True), piece(False)]


def _superseded(product):
    def spoil(band, values):
        return values if band == "SCL" else np.where(values > 0, values // 2 + 900, values)

    return _each_band(product, spoil, baseline="02.12")


BUILT_PERIOD = {"history_start": "2020-01-01", "monitor_start": "2021-09-01", "end": "2022-07-31"}
BUILT_CUT = np.s_[8:20, 12:24]
"""The 10 m pixels of `built_series` that are felled in February 2022."""


def built_series(**place):
    """Forest of 320 m a side on 38 dates, with a season, noise, clouds and one clear-cut."""
    random = np.random.default_rng(3)
    levels = {"B03": (500, 400), "B04": (300, 900), "B8A": (3200, -1200), "B11": (1400, 1400)}
    products = []
    for number in range(38):
        time = datetime(2020, 1, 5, 9, 50, 31) + timedelta(days=25 * number)
        felled = np.zeros((32, 32))
        felled[BUILT_CUT] = time > datetime(2022, 2, 1)
        season = 1 + 0.1 * np.sin(2 * np.pi * 25 * number / 365)
        pixels = {"SCL": np.full((16, 16), 4, "uint8")}
        if number % 3 == 0:
            pixels["SCL"][number % 13 : number % 13 + 3] = 9
        for band, (level, jump) in levels.items():
            step = RESOLUTIONS[band] // 10
            clean = level * season + jump * felled[::step, ::step]
            pixels[band] = random.normal(clean, 25).astype("uint16")
        products.append(Product(time, pixels, **place))
    return products


def romania_series(real_data):
    folder = real_data / "romania"
    products = []
    with rasterio.Env():
        for item in json.loads((folder / "items.json").read_text())["features"]:
            pixels = {}
            for band in RESOLUTIONS:
                with rasterio.open(folder / item["assets"][band]["href"]) as file:
                    pixels[band], corner = file.read(1), file.transform
            day = datetime.fromisoformat(item["properties"]["datetime"][:10])
            products.append(Product(day, pixels, 3035, corner.c, corner.f))
    return products
