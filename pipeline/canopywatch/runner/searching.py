"""Searching again only what can have changed since the last run.

A rerun asks an API for the latest days, and for one slice of the older ones. The slices take
turns, so that the whole period is listed again every `CYCLE_DAYS`. The rest of the listing comes
from the state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

from canopywatch.catalog import Found, find_scenes
from canopywatch.catalog.api import PAGE_SIZE, Days, Narrowing
from canopywatch.core.dates import today
from canopywatch.core.scenes import Scene, SkippedScene
from canopywatch.cube.region import Region
from canopywatch.display import get_logger
from canopywatch.job import Job
from canopywatch.job.signals import bands_of
from canopywatch.state.manifest import Manifest, SearchRecord, public_address

logger = get_logger(__name__)

RECENT_DAYS = 14
"""Scenes of this many days before the end of the last search are looked for in every run."""
CYCLE_DAYS = 60
"""An older scene that comes late is found within this many days, or runs if those are sooner."""


@dataclass(frozen=True)
class Searched:
    """What all sources of a job list."""

    scenes: list[Scene]
    skipped: list[SkippedScene]
    records: tuple[SearchRecord, ...]
    """For the next run. A source without a record is then searched in full."""


def search_sources(job: Job, region: Region, earlier: Manifest | None) -> Searched:
    """List the scenes of all sources, building on the search of the `earlier` run if given."""
    scenes: list[Scene] = []
    skipped: list[SkippedScene] = []
    records, is_partial = [], False
    for number, source in enumerate(job.sources):
        updated = _update(job, region, number, earlier) if earlier else None
        if updated:
            found, record = updated
            records.append(record)
            is_partial = True
        else:
            days = job.period.history_start, job.period.last_day
            found = find_scenes(
                source, region.lonlat, *days, tile=region.tile, cache=job.compute.piece_cache
            )
            records += _first_record(job, number, found)
        scenes += [replace(scene, source=number) for scene in found.scenes]
        skipped += found.skipped
    if earlier and is_partial:
        seen = {item.id for group in (scenes, skipped, earlier.scenes) for item in group}
        skipped += [item for item in earlier.record.scenes.skipped if item.id not in seen]
    return Searched(scenes, skipped, tuple(records))


def _first_record(job: Job, number: int, found: Found) -> list[SearchRecord]:
    """Return the record of a full search, or nothing if the next search must be full too."""
    hrefs = (asset.href for scene in found.scenes for asset in scene.assets.values())
    # Files cannot be asked for a period, one page is cheap, and tokens in URLs are not stored.
    if (
        not found.narrowing
        or found.item_count <= PAGE_SIZE
        or any(href != public_address(href) for href in hrefs)
    ):
        return []
    record = SearchRecord(
        source=number,
        catalog=public_address(job.sources[number].catalog),
        collection=found.narrowing.collection,
        parameters=found.narrowing.parameters,
        searched_on=today(),
        last_day=job.period.last_day,
        next_slice=job.period.history_start,
    )
    return [record]


def _update(
    job: Job, region: Region, number: int, earlier: Manifest
) -> tuple[Found, SearchRecord] | None:
    """Search a part of the period, or return None if a full search is due."""
    source, first, last = job.sources[number], job.period.history_start, job.period.last_day
    record = next((record for record in earlier.searches if record.source == number), None)
    if not record or record.catalog != public_address(source.catalog) or last < record.last_day:
        return None
    turns = max(1, (today() - record.searched_on).days)
    if turns >= CYCLE_DAYS:
        return None
    # An end in the future does not make the days until then searched.
    recent = max(first, min(record.last_day, record.searched_on) - timedelta(RECENT_DAYS))
    slices, next_slice = _slices(first, recent, record.next_slice, turns)
    periods = [*slices, (recent, last)]
    narrowing = Narrowing(record.collection, record.parameters)
    found = find_scenes(
        source,
        region.lonlat,
        first,
        last,
        tile=region.tile,
        periods=periods,
        narrowing=narrowing,
        cache=job.compute.piece_cache,
    )

    vanished = set(earlier.record.scenes.vanished)
    stored = {s.id: s for s in earlier.scenes if s.source == number and s.id not in vanished}
    listed = {scene.id for scene in found.scenes}
    unlisted = [scene for scene in stored.values() if scene.id not in listed]
    # Reprocessings and moves come in batches, and a server may have stopped applying our filter.
    if any(_lies_in(scene, periods) for scene in unlisted) or any(
        _has_moved(stored[scene.id], scene) if scene.id in stored else scene.day < recent
        for scene in found.scenes
        if scene.id in stored or _has_watched_band(scene, earlier, job)
    ):
        logger.info("The catalogue has changed for earlier dates, so all of it is searched.")
        return None
    record = replace(record, searched_on=today(), last_day=last, next_slice=next_slice)
    return replace(found, scenes=(*unlisted, *found.scenes)), record


def _slices(first: date, stop: date, start: date, turns: int) -> tuple[list[Days], date]:
    """Return the periods of `turns` slices of the days from `first` to before `stop`.

    They begin at `start` and wrap around. The second value is where the next slice begins.
    """
    if not (total := (stop - first).days):
        return [], first
    # The period grows by a day at each turn, which the slices must make up for.
    length = min(total, turns * (math.ceil(total / CYCLE_DAYS) + 1))
    begin = (start - first).days % total
    spans = [(0, begin + length - total), (begin, min(begin + length, total))]
    periods = [(first + timedelta(a), first + timedelta(b - 1)) for a, b in spans if a < b]
    return periods, first + timedelta((begin + length) % total)


def _lies_in(scene: Scene, periods: Sequence[Days]) -> bool:
    return any(first <= scene.day <= last for first, last in periods)


def _has_moved(stored: Scene, listed: Scene) -> bool:
    addresses = {band: asset.href for band, asset in listed.assets.items()}
    return any(addresses.get(band) != asset.href for band, asset in stored.assets.items())


def _has_watched_band(scene: Scene, earlier: Manifest, job: Job) -> bool:
    """Tell whether a scene has any band that is watched. Others are never stored."""
    bands = bands_of(earlier.signals, own_indices=job.detector.own_indices)
    return not scene.assets.keys().isdisjoint(bands)
