"""Choosing the scenes, grid and bands of a job, and opening them as a lazy cube."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import xarray as xr

from canopywatch.core.scenes import Scene, SkipKind, SkippedScene
from canopywatch.core.signals import canonical_name
from canopywatch.cube.imagery import imagery_job
from canopywatch.cube.lazy import lazy_cube
from canopywatch.cube.search import (
    Site,
    lacking_assets,
    open_site,
    require_overlap,
    require_scenes,
    search,
    usual_bands,
)
from canopywatch.cube.specification import CubeSpec, Placement, place, with_only_bands
from canopywatch.display import get_logger
from canopywatch.errors import InputError, SourceError, UnreadableScenesError
from canopywatch.job import Job, as_job
from canopywatch.job.signals import auxiliary_bands, bands_of, choose_signals

logger = get_logger(__name__)

TOLERATED_SHARE, TOLERATED_COUNT = 0.25, 5
"""More unreadable scenes than both are an outage, and maps made without them would mislead."""


def open_cube(
    job: Job | str | Path | None = None,
    *,
    bands: Sequence[str] | None = None,
    preview_m: float | None = None,
    area: Any = None,
    source: Any = None,
    start: date | str | None = None,
    end: date | str | None = None,
    cache: str | Path | None = None,
) -> xr.Dataset:
    """Search the catalogues, and return a lazy float32 (time, y, x) variable for each band.

    Values are reflectance, or backscatter in dB, and NaN under cloud, outside the area, and outside
    a job's forest. Give either a job, or `area`, `source` and `start` for imagery alone, which
    needs no history and has no forest mask.

    Args:
        job: A `Job`, or the path of a job file.
        bands: By default, those that the job's detector reads, or without a job all of them.
        preview_m: The pixel size of a quick look, which is picked from the files' overviews.
        area: An `Area`, a geometry, four edges in degrees, a file or a tile's code.
        source: A `Source`, a provider's name, a path or URL, a pystac-client search or items.
        start: The first day. A month such as "2021-06" counts whole. Items need none.
        end: The last day, month or year. By default, today.
        cache: A folder that keeps the fetched pieces of scenes, as `cache` under [compute] does.
    """
    is_imagery = job is None
    if job is None:
        job = imagery_job(area, source, start, end)
    elif any(given is not None for given in (area, source, start, end)):
        raise InputError(
            "Give either a job, or area, source, start and end. To change a job, use job.replace."
        )
    job = as_job(job)
    if cache is not None:
        job = job.model_copy(update={"compute": job.compute.replace(cache=cache)})
    own = job.detector.own_indices
    if bands is not None:
        names = [bands] if isinstance(bands, str) else bands
        bands = bands_of((n if n in own else canonical_name(n) for n in names), own_indices=own)
    if preview_m is not None:
        job = job.model_copy(update={"area": job.area.replace(resolution=preview_m)})
    site = open_site(job, masked=not is_imagery)
    scenes, skipped = search(job, site.region)
    require_scenes(job, scenes, skipped)
    auxiliary: tuple[str, ...] = ()
    if is_imagery:
        bands = bands or sorted(available_bands(job, scenes))
    elif not bands:
        available = available_bands(job, scenes)
        signals, _ = choose_signals(job.detector, available)
        bands = bands_of(signals, own_indices=own)
        auxiliary = auxiliary_bands(job.detector, signals, available)
    spec, skipped = specify(job, site, scenes, skipped, bands, auxiliary=auxiliary)
    for item in skipped:
        if item.kind is SkipKind.UNREADABLE:
            logger.warning("Left out, as on_unreadable allows: item %s, %s", item.id, item.detail)
    spec = replace(spec, preview=preview_m is not None)
    return lazy_cube(spec, chunk_size=job.compute.block_size, job=None if is_imagery else job)


def specify(
    job: Job,
    site: Site,
    scenes: Sequence[Scene],
    skipped: Sequence[SkippedScene],
    bands: Sequence[str],
    placement: Placement | None = None,
    *,
    auxiliary: Sequence[str] = (),
) -> tuple[CubeSpec, list[SkippedScene]]:
    """Return the cube of those `scenes` that can supply `bands`, and all items that it leaves out.

    `skipped` holds the items that the search left out. Without the `placement` of an earlier run,
    the grid is laid on the scenes, which must then have the bands and reach the area. The
    `auxiliary` bands are read too, from the scenes that have them.
    """
    is_new = placement is None
    placement = placement or place(job, site.region, scenes)
    if is_new and (lacking := set(bands) - (available := available_bands(job, scenes))):
        choice = ", ".join(sorted(available))
        raise InputError(f"The source lacks {', '.join(sorted(lacking))}. Choose from {choice}.")

    in_period = [scene for scene in scenes if scene.day <= job.period.last_day]
    usable, unusable = _usable(job, in_period, bands, auxiliary)
    used = {scene.id for scene in usable}
    skipped = [one for one in skipped if one.id not in used] + unusable
    broken = [item for item in skipped if item.kind is SkipKind.UNREADABLE]
    if broken and any(source.on_unreadable == "skip-broken" for source in job.sources):
        example = f"item {broken[0].id}, {broken[0].detail}"
        refuse_outage(len(broken), len(broken) + len(usable), example)

    outline = site.region.in_crs(placement.grid.epsg)
    spec = CubeSpec(
        placement,
        outline,
        site.forest,
        job.sources,
        site.terrains,
        (*bands, *auxiliary),
        usable,
        own_indices=job.detector.own_indices,
        auxiliary_bands=tuple(auxiliary),
        cache=job.compute.piece_cache,
    )
    if is_new:
        require_overlap(spec.acquisitions(), job)
    return spec, skipped


def refuse_outage(unreadable: int, total: int, example: str) -> None:
    """Raise `SourceError` if too many of `total` scenes are unreadable to go on without them."""
    if unreadable > min(max(TOLERATED_COUNT, TOLERATED_SHARE * total), total - 1):
        raise SourceError(
            f"{unreadable} of {total} scenes cannot be read, too many to skip. One is "
            f"{example.rstrip('.')}. Check the source, and run again once it is back."
        )


def available_bands(job: Job, scenes: Sequence[Scene]) -> set[str]:
    """Return the sources' usual bands, judged by the history so later scenes change nothing."""
    history = (scene for scene in scenes if scene.day < job.period.monitor_start)
    return set().union(*(usual_bands(scenes) | usual_bands(history)).values())


def _usable(
    job: Job, scenes: Sequence[Scene], bands: Sequence[str], auxiliary: Sequence[str]
) -> tuple[tuple[Scene, ...], list[SkippedScene]]:
    """Split `scenes` into those that can supply `bands` and those that are left out."""
    failures = {failure.scene: failure for failure in lacking_assets(job, scenes, bands)}
    strict = (s for s in scenes if job.sources[s.source].on_unreadable == "stop")
    if fatal := tuple(failures[scene.id] for scene in strict if scene.id in failures):
        raise UnreadableScenesError(fatal)
    usable = with_only_bands([s for s in scenes if s.id not in failures], bands, auxiliary)
    accounted = {scene.id for scene in usable} | set(failures)
    unwatched = (scene.id for scene in scenes if scene.id not in accounted)
    return usable, [
        *map(SkippedScene.unreadable, failures.values()),
        *(SkipKind.BANDS.of(name, "it has none that is watched") for name in unwatched),
    ]
