"""Finding the scenes of one of a job's sources."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain

import shapely

from canopywatch.catalog import fields
from canopywatch.catalog.api import Days, Narrowing
from canopywatch.catalog.folders import FolderListing, is_folder_of_scenes
from canopywatch.catalog.items import ItemParser, SkippedItemError
from canopywatch.catalog.listing import Listed, Listing, Query
from canopywatch.catalog.overlap import Overlap
from canopywatch.catalog.providers import locate_catalog
from canopywatch.core.scenes import Scene, SkipKind, SkippedScene
from canopywatch.display import get_logger
from canopywatch.errors import InputError, redact
from canopywatch.io.remote import Cache, RetryPolicy
from canopywatch.job import Source
from canopywatch.job.area import WORLDCOVER
from canopywatch.job.items import Items
from canopywatch.job.values import as_list

logger = get_logger(__name__)

MAX_SCENES = 100_000


@dataclass(frozen=True)
class Found:
    """The result of a search."""

    scenes: tuple[Scene, ...]
    """In time order."""
    skipped: tuple[SkippedScene, ...]
    """Items of the area and period that are not used."""
    item_count: int = field(default=0, compare=False)
    """The number of items that the catalogue sent."""
    narrowing: Narrowing | None = field(default=None, compare=False)
    """How the catalogue was searched, if it is an API."""


def find_scenes(
    source: Source,
    lonlat: shapely.Geometry,
    first: date,
    last: date,
    *,
    tile: str | None = None,
    periods: Sequence[Days] = (),
    narrowing: Narrowing | None = None,
    cache: Cache | None = None,
) -> Found:
    """Find the scenes over `lonlat`, an area in degrees, from `first` to `last` inclusive.

    With `tile`, Sentinel-2 scenes of other tiles are left out. With `periods`, an API is asked
    only for those parts of the time. `narrowing` is that of an earlier search of the same API.
    `cache` keeps the headers that are read where an item does not describe its files.
    The result does not depend on the order in which items come.
    """
    parser = ItemParser(source, Overlap(lonlat), first, last, tile, cache)
    if source.items:
        found = _parse_all(_given_items(source.items, source), parser)
        _check(found, source.catalog)
        return replace(found, item_count=source.items.count)
    sensor = source.sensor or "sentinel-2"
    location, collection = locate_catalog(source.catalog, source.collection, sensor)
    if is_folder_of_scenes(location):
        folder = FolderListing(location, source, first, last)
        found = _parse_all(folder, parser)
        _check(found, location)
        return replace(found, skipped=(*found.skipped, *folder.passed_over))
    periods = tuple(periods) or ((first, last),)
    queries = (
        Query(name, lonlat, periods, tile, parser.needed_assets, narrowing)
        for name in as_list(collection) or [None]
    )
    listings = [Listing(location, query, RetryPolicy.of(source)) for query in queries]
    found = _parse_all(chain(*listings), parser)
    _check(found, location)
    # A narrowing names one collection, so several are searched in full each time.
    narrowing = listings[0].narrowing if len(listings) == 1 else None
    return replace(found, item_count=sum(one.count for one in listings), narrowing=narrowing)


def _given_items(items: Items, source: Source) -> list[Listed]:
    """Return those of a user's items that are of the source's collections, or that name none."""
    wanted = as_list(source.collection)
    return [
        (item, source.catalog)
        for item in items.as_dicts()
        if not wanted or item.get("collection") in (None, *wanted)
    ]


def _parse_all(items: Iterable[Listed], parser: ItemParser) -> Found:
    scenes: dict[str, Scene] = {}
    skipped: dict[str, SkippedScene] = {}
    for item, base in items:
        if isinstance(item, dict) and item.get("collection") == WORLDCOVER:
            continue
        try:
            scene = parser.parse(item, base)
        except InputError:
            raise
        except SkippedItemError as skip:
            name = str(item["id"])
            skipped[name] = skip.kind.of(name, redact(skip.detail))
        except fields.MALFORMED as error:
            given = item.get("id") if isinstance(item, dict) else None
            name = redact(str(given or f"{base} #{len(skipped) + 1}"))
            skipped[name] = SkipKind.MALFORMED.of(name, redact(fields.describe_fault(error)))
        else:
            if scene:
                _add(scenes, scene)
    return Found(
        tuple(sorted(scenes.values(), key=lambda scene: (scene.time, scene.id))),
        tuple(skipped[name] for name in sorted(skipped.keys() - scenes.keys())),
    )


def _add(scenes: dict[str, Scene], scene: Scene) -> None:
    """Add a scene by its id. An item that is listed twice counts once, in its newest form."""
    twin = scenes.setdefault(scene.id, scene)
    if twin != scene:
        if (twin.pass_id, twin.tile) != (scene.pass_id, scene.tile):
            raise InputError(f"Two different items have the id {scene.id}. Give each its own.")
        scenes[scene.id] = max(twin, scene, key=lambda form: (form.processing, repr(form)))
    if len(scenes) > MAX_SCENES:
        raise InputError(
            f"The job has over {MAX_SCENES:,} scenes, which is the limit. Split the area into "
            "several jobs, or shorten the period."
        )


def _check(found: Found, location: str) -> None:
    if len(names := {scene.sensor for scene in found.scenes}) > 1:
        raise InputError(
            f"{redact(location)} holds scenes of {' and '.join(sorted(names))}. Choose with "
            "collection or sensor under [source], and write one [[source]] for each."
        )
    if broken := [item for item in found.skipped if item.kind is SkipKind.MALFORMED]:
        logger.warning(
            "Items left out as malformed: %d. The first is %s (%s).",
            len(broken),
            broken[0].id,
            broken[0].detail,
        )
    if any(scene.access == "requester-pays" for scene in found.scenes):
        logger.warning("These files are requester-pays: AWS bills your account for reading them.")
