"""What a job's area and catalogues hold, found without reading a scene."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from canopywatch.catalog import find_scenes
from canopywatch.core.quality import MASK_BANDS
from canopywatch.core.scenes import Acquisition, Scene, SkipKind, SkippedScene
from canopywatch.core.signals import QUALITY
from canopywatch.cube.forest import Everywhere, Forest, open_forest
from canopywatch.cube.region import Region, load_region
from canopywatch.cube.specification import check_size
from canopywatch.cube.terrain import Terrain, open_terrain
from canopywatch.errors import InputError, ReadFailure, redact
from canopywatch.job import Job
from canopywatch.job.history import history_fault
from canopywatch.job.items import GIVEN_ITEMS


@dataclass(frozen=True)
class Site:
    """The checked files that describe the ground."""

    region: Region
    forest: Forest
    terrains: tuple[Terrain | None, ...]
    """The terrain model of each source, or None where it has none."""

    @property
    def local_paths(self) -> tuple[str, ...]:
        dems = (path for terrain in self.terrains if terrain for path in terrain.local_paths)
        return (*self.forest.local_paths, *dems)


def open_site(job: Job, *, masked: bool = True) -> Site:
    """Open and check a job's outline, terrain and, if `masked`, its forest mask."""
    region = load_region(job.area)
    if job.area.resolution:
        check_size(region, job.area.resolution)
    catalog = None if job.source.catalog == GIVEN_ITEMS else job.source.catalog
    return Site(
        region,
        open_forest(
            job.area,
            region,
            job.period.monitor_start.year,
            catalog,
            job.compute.piece_cache,
        )
        if masked
        else Everywhere(),
        tuple(open_terrain(source.dem, region) if source.dem else None for source in job.sources),
    )


def search(job: Job, region: Region) -> tuple[list[Scene], list[SkippedScene]]:
    """Return the scenes of all sources, and the items that are not used."""
    scenes: list[Scene] = []
    skipped: list[SkippedScene] = []
    first, last = job.period.history_start, job.period.last_day
    for number, source in enumerate(job.sources):
        found = find_scenes(
            source, region.lonlat, first, last, tile=region.tile, cache=job.compute.piece_cache
        )
        scenes += [replace(scene, source=number) for scene in found.scenes]
        skipped += found.skipped
    return scenes, skipped


def require_scenes(job: Job, scenes: Sequence[Scene], skipped: Sequence[SkippedScene]) -> None:
    """Refuse a job one of whose sources has nothing to give."""
    for number, source in enumerate(job.sources):
        if any(scene.source == number for scene in scenes):
            continue
        period = f"from {job.period.history_start} to {job.period.last_day}"
        remedy = (
            "The area may lie off its scenes: check [area] (longitude comes first), "
            "the dates, and the collection."
        )
        if skipped:
            # The reason of a malformed item holds its remedy.
            first = min(skipped, key=lambda item: item.kind is not SkipKind.MALFORMED)
            remedy = (
                f"{len(skipped)} items were left out, such as {first.id} "
                f"({first.reason}). Check the keys and filters under [source]."
            )
        name = f"The source, {source.items!r}," if source.items else redact(source.catalog)
        raise InputError(f"{name} has no scenes of the area {period}. {remedy}")


def require_overlap(acquisitions: Sequence[Acquisition], job: Job) -> None:
    if not acquisitions:
        raise InputError(
            f"The area lies off the usable scenes of {redact(job.source.catalog)}. Check [area] "
            "(longitude comes first), and that the scenes have the signals' bands."
        )


def has_history(job: Job, scenes: Sequence[Scene]) -> bool:
    """Tell whether `scenes` hold enough history for the job's detector."""
    return _history_fault(job, scenes) is None


def require_history(job: Job, scenes: Sequence[Scene]) -> None:
    if fault := _history_fault(job, scenes):
        raise InputError(fault)


def _history_fault(job: Job, scenes: Sequence[Scene]) -> str | None:
    days, only_radar = {s.day for s in scenes}, all(s.sensor == "radar" for s in scenes)
    return history_fault(job.detector, days, job.period.monitor_start, only_radar=only_radar)


def usual_bands(scenes: Iterable[Scene]) -> dict[int, frozenset[str]]:
    """Return for each source the bands that most scenes of one of its instruments have."""
    usual: dict[int, frozenset[str]] = {}
    for (source, _), bands in _usual_by_instrument(scenes).items():
        usual[source] = usual.get(source, frozenset()) | bands
    return usual


def _usual_by_instrument(scenes: Iterable[Scene]) -> dict[tuple[int, str], frozenset[str]]:
    counts: Counter[tuple[tuple[int, str], str | None]] = Counter(
        ((scene.source, scene.instrument), band)
        for scene in scenes
        for band in (None, *scene.assets)
    )
    return {
        kind: frozenset(
            band
            for (own, band), count in counts.items()
            if own == kind and band and band not in MASK_BANDS and 2 * count > total
        )
        for (kind, is_band), total in counts.items()
        if is_band is None
    }


def lacking_assets(job: Job, scenes: Sequence[Scene], bands: Sequence[str]) -> list[ReadFailure]:
    """Return a failure for each optical scene that lacks its mask, a usual band or sun angles.

    Radar scenes are passed over, since their modes differ in polarisations.
    """
    usual = _usual_by_instrument(scenes)
    failures = []
    for scene in scenes:
        if scene.sensor == "radar":
            continue
        mask = () if job.sources[scene.source].is_unmasked else (QUALITY,)
        wanted = (*mask, *filter(usual[scene.source, scene.instrument].__contains__, bands))
        if band := next((band for band in wanted if band not in scene.assets), None):
            failures.append(ReadFailure(scene.id, band, "the item lists no such asset", True))
        elif job.sources[scene.source].dem and None in (scene.sun_azimuth, scene.sun_elevation):
            failures.append(ReadFailure(scene.id, "dem", "the item gives no sun angles", True))
    return failures
