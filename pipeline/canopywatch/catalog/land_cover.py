"""Finding the files of a land-cover map that is published as a STAC collection."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import shapely

from canopywatch.catalog import fields
from canopywatch.catalog.documents import Json
from canopywatch.catalog.folders import is_folder_of_scenes
from canopywatch.catalog.listing import Listed, Listing, Query, UnknownCollectionError
from canopywatch.catalog.overlap import Overlap
from canopywatch.catalog.providers import PROVIDERS, locate_catalog, provider_at
from canopywatch.core.scenes import Asset
from canopywatch.display import get_logger
from canopywatch.errors import InputError, SourceError, redact
from canopywatch.io.rasters import Header, read_raster
from canopywatch.io.remote import RetryPolicy, UnreadableFileError
from canopywatch.job import LandCover
from canopywatch.job.area import WORLDCOVER

logger = get_logger(__name__)

Files = tuple[tuple[Asset, str], ...]
"""The files of one map in the order of their items' ids, each with its key in `remote.ACCESS`."""


def find_assets(land_cover: LandCover, lonlat: shapely.Geometry, year: int) -> Files:
    """Return the files over `lonlat`, an area in degrees.

    They are of `land_cover.year` if that is set, or else of the newest map not after `year`.
    """
    location, collection = locate_catalog(land_cover.catalog, land_cover.collection, "")
    name = f"Collection {collection} of {redact(location)}"
    items = Listing(location, Query(collection, lonlat), RetryPolicy())
    if not (maps := _maps_by_year(items, land_cover.asset, lonlat, name)):
        raise InputError(f"{name} does not cover the area. Choose another forest mask.")
    chosen = land_cover.year or max((made for made in maps if made <= year), default=year)
    if chosen not in maps:
        wanted = f"of {chosen}" if land_cover.year else f"of {year} or before"
        raise InputError(
            f"{name} has no map {wanted}. Set year under [area.forest_mask] to one of: "
            f"{', '.join(map(str, sorted(maps)))}."
        )
    return maps[chosen]


def find_worldcover(lonlat: shapely.Geometry, year: int, catalog: str | None) -> Files:
    """Return the WorldCover files over `lonlat`, of the newest map before `year` or else the first.

    They come from `catalog`, the job's own, if it has them, and else from Planetary Computer.
    """
    maps: dict[int, Files] = {}
    own = locate_catalog(catalog, WORLDCOVER, "")[0] if catalog else None
    if own and not provider_at(own) and not is_folder_of_scenes(own):
        with suppress(UnknownCollectionError):
            maps = _worldcover_maps(own, lonlat, is_guess=True)
    try:
        maps = maps or _worldcover_maps(PROVIDERS["planetary-computer"].api, lonlat)
    except SourceError as error:
        raise SourceError(
            f'forest_mask = "{WORLDCOVER}" comes from Planetary Computer. {error} A mask file of '
            "your own needs no such request."
        ) from None
    if not maps:
        raise InputError("ESA WorldCover does not cover the area. Choose another forest mask.")
    chosen = max((made for made in maps if made < year), default=min(maps))
    if chosen >= year:
        logger.warning(
            "The first WorldCover map is of %d, so forest that was lost from monitor_start until "
            "then is not monitored. To see that too, give an older forest_mask.",
            chosen,
        )
    return maps[chosen]


def _worldcover_maps(
    location: str, lonlat: shapely.Geometry, *, is_guess: bool = False
) -> dict[int, Files]:
    listed = Listing(location, Query(WORLDCOVER, lonlat, is_guess=is_guess), RetryPolicy())
    # A listing also passes the items that name no collection.
    items = (e for e in listed if isinstance(e[0], dict) and e[0].get("collection") == WORLDCOVER)
    return _maps_by_year(items, "map", lonlat, f"Collection {WORLDCOVER} of {redact(location)}")


def _maps_by_year(
    items: Iterable[Listed], key: str, lonlat: shapely.Geometry, name: str
) -> dict[int, Files]:
    """Return the assets called `key` that touch the area. Messages call their collection `name`."""
    overlap = Overlap(lonlat)
    by_year: dict[int, dict[str, tuple[Asset, str]]] = defaultdict(dict)
    for item, base in items:
        if not overlap.with_footprint(item):
            continue
        try:
            asset, access = _file_of(item, key, base)
            if overlap.with_pixels(asset):
                start = fields.time_of(item["properties"], names=("start_datetime", "datetime"))
                by_year[start.year][item["id"]] = asset, access
        except UnreadableFileError as error:
            raise SourceError(f"Cannot read the forest mask: {error}. Try again later.") from None
        except fields.MALFORMED as error:
            raise InputError(
                f"{name} has an item that cannot serve as a forest mask: "
                f"{redact(fields.describe_fault(error))}. Check [area.forest_mask]."
            ) from None
    return {year: tuple(files[id_] for id_ in sorted(files)) for year, files in by_year.items()}


def _file_of(item: Json, key: str, base: str) -> tuple[Asset, str]:
    if key not in item["assets"]:
        raise ValueError(f"it has no asset {key!r}, only {', '.join(item['assets'])}")
    href, access = fields.locate_asset(item, key, base)
    asset = fields.declared_asset(item, key, href, None)
    if asset is None:
        asset = fields.inspected_asset(item, key, href, read_raster(href, Header.of, access=access))
    return replace(asset, version=fields.stated_version(item, key, href)), access
