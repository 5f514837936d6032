"""`check`: try a job on a few real scenes, its output and its cluster, before a long run."""

import uuid
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from canopywatch import cluster
from canopywatch.catalog import find_scenes
from canopywatch.catalog.api import Days
from canopywatch.cluster.workers import check_access
from canopywatch.core.grid import Window
from canopywatch.core.offset import FIRST_DAY_WITH_OFFSET
from canopywatch.core.plausibility import check_reflectance
from canopywatch.core.scenes import Acquisition, Scene, SkippedScene
from canopywatch.cube.loading import read_observations
from canopywatch.cube.search import Site, has_history, open_site, require_history
from canopywatch.cube.specification import CubeSpec
from canopywatch.display import Facts
from canopywatch.errors import (
    CanopywatchError,
    InputError,
    SourceError,
    UnreadableScenesError,
    redact,
)
from canopywatch.fieldwork.notify import Notifier
from canopywatch.io.storage import Folder
from canopywatch.job import Job, as_job
from canopywatch.products.stands import read_stands
from canopywatch.runner.setup import RunSetup, require_same_settings, set_up
from canopywatch.runner.trial_window import describe_unmasked_cloud, find_forest
from canopywatch.state.format import binding_settings
from canopywatch.state.lock import locked
from canopywatch.state.manifest import as_continued, load_manifest
from canopywatch.state.output import Output, explaining_storage

SEARCHED_DAYS = 45
WORKER_WAIT_S = 60
CLEAR_SCENES, TRIED_SCENES = 3, 8
"""Reading stops after so many clear scenes, or so many of any kind, for each source and side."""

FOREST_REFLECTANCE = {
    "B02": (-0.02, 0.10),
    "B03": (-0.01, 0.12),
    "B04": (-0.01, 0.10),
    "B05": (0.0, 0.22),
    "B08": (0.08, 0.65),
    "B8A": (0.08, 0.65),
    "B11": (0.02, 0.40),
    "B12": (0.0, 0.30),
}
"""The range within which the darker quarter of a forest lies on a clear date."""
LARGEST_STEP = 0.06
"""A mishandled offset moves every band by 0.1. No season moves them all alike by this much."""

_FEWEST_PIXELS = 20
_CHANGE = FIRST_DAY_WITH_OFFSET.date()


@dataclass(frozen=True)
class Finding:
    """The outcome of one step of `check`."""

    step: str
    text: str
    exit_code: int = 0
    """0 if the step passed, and otherwise the code with which a run would stop."""


@dataclass(frozen=True, repr=False)
class Check(Facts):
    """The result of `check`."""

    findings: tuple[Finding, ...]

    @property
    def exit_code(self) -> int:
        """0 if all is well, and otherwise that of the first fault."""
        return next((finding.exit_code for finding in self.findings if finding.exit_code), 0)

    def to_dict(self) -> dict[str, Any]:
        return {"passed": not self.exit_code, "findings": [*map(asdict, self.findings)]}

    def facts(self) -> tuple[str, dict[str, str]]:
        rows = {f.step: f"{'FAULT' if f.exit_code else 'ok'}: {f.text}" for f in self.findings}
        if self.exit_code:
            return "The job is not ready to run", rows
        return "Reflectance, masks and grid look right, and the job is ready to run", rows


def check(job: Job | str | Path) -> Check:
    """Search a few weeks, read a small window of some scenes, and try the output and the cluster.

    The scenes are from both sides of January 2022, when ESA began to add an offset to its values.
    Faults are reported in the result and not raised, and no map or state is changed.
    """
    trial = _Trial(as_job(job))
    steps = {
        "Area": trial.area,
        "Catalogue": trial.catalogue,
        "Grid": trial.grid,
        "Masks": trial.masks,
    }
    findings = []
    for name, step in (steps | {"Reflectance": trial.reflectance}).items():
        findings.append(_attempt(name, step))
        if findings[-1].exit_code:
            break  # each of these steps needs the one before
    findings += [_attempt("Output", trial.output), _attempt("Cluster", trial.workers)]
    if trial.job.notify.urls_env:
        findings.append(_attempt("Messages", trial.messages))
    return Check(tuple(findings))


def _attempt(name: str, step: Callable[[], str]) -> Finding:
    try:
        return Finding(name, step())
    except CanopywatchError as error:
        return Finding(name, redact(str(error)), error.exit_code)


@dataclass(frozen=True)
class _View:
    """One acquisition's clear forest in the window."""

    day: date
    source: int
    clear_share: float
    darker_quarter: dict[str, float]


class _Trial:
    """The steps of `check`. Each returns what it saw, or raises what is wrong."""

    site: Site | None = None
    setup: RunSetup | None = None
    window: Window
    forest: np.ndarray

    def __init__(self, job: Job) -> None:
        self.job = job
        self.views: list[_View] = []

    @property
    def spec(self) -> CubeSpec:
        assert self.setup is not None
        return self.setup.spec

    def area(self) -> str:
        self.site = open_site(self.job)
        width, height = self.site.region.extent_km
        mask = "a forest mask" if self.job.area.forest_mask else "no forest mask, so all is watched"
        return f"{width:,.1f} × {height:,.1f} km, with {mask}."

    def catalogue(self) -> str:
        assert self.site is not None
        job, region, period = self.job, self.site.region, self.job.period
        scenes: list[Scene] = []
        skipped: list[SkippedScene] = []
        for number, source in enumerate(job.sources):
            days = period.history_start, period.last_day
            for periods in (_sample_periods(job, region.lonlat), ()):
                found = find_scenes(source, region.lonlat, *days, tile=region.tile, periods=periods)
                if found.scenes and has_history(job, found.scenes):
                    break
            scenes += [replace(scene, source=number) for scene in found.scenes]
            skipped += found.skipped
        self.setup = set_up(job, self.site, listing=(scenes, skipped))
        require_history(job, self.spec.scenes)
        found_days = [scene.day for scene in self.spec.scenes]
        return (
            f"{len(found_days):,} scenes were listed, from {min(found_days)} to {max(found_days)}, "
            f"with the bands for {', '.join(self.setup.signals)}."
        )

    def grid(self) -> str:
        if not (found := find_forest(self.spec)):
            raise InputError(
                "No part of the area has both forest and scenes. Check forest_mask and its "
                "classes under [area], and that the scenes cover the area."
            )
        self.window, self.forest = found
        stands = read_stands(self.job.products, self.spec.grid)
        return f"{self.spec.grid}{f', with {len(stands.names):,} stands' if stands else ''}."

    def masks(self) -> str:
        groups: dict[tuple[int, bool], list[Acquisition]] = {}
        for acquisition in self.spec.acquisitions(self.window):
            groups.setdefault((acquisition.lead.source, acquisition.day >= _CHANGE), []).append(
                acquisition
            )
        broken = 0
        for (source, is_later), group in sorted(groups.items()):
            views, faults = self._read_some(group)
            side = f"{'since' if is_later else 'before'} {_CHANGE}"
            if faults and (not views or self.job.sources[source].on_unreadable == "stop"):
                raise SourceError(f"Scenes {side} fail. {faults[0]}")
            self.views += views
            broken += len(faults)
        if not (clear := [view for view in self.views if view.darker_quarter]):
            raise InputError(
                f"None of the {len(self.views)} least cloudy scenes shows clear forest. Check "
                "mask, clear_classes and clear_values under [source]."
            )
        if not self.job.detector.has_own_units and (cloud := describe_unmasked_cloud(self.spec)):
            raise InputError(cloud)
        shares = [view.clear_share for view in self.views]
        return (
            f"{len(clear)} of {len(shares)} scenes that were read show clear forest, on up to "
            f"{max(shares):.0%} of the window." + f" {broken} more cannot be read." * bool(broken)
        )

    def _read_some(
        self, group: list[Acquisition]
    ) -> tuple[list[_View], list[UnreadableScenesError]]:
        # Where a catalogue tells no cloud cover, the dates are spread over the period.
        spread = group[:: max(1, len(group) // TRIED_SCENES)]
        has_cover = all(one.lead.cloud_percent is not None for one in group)
        chosen = sorted(group, key=lambda one: one.lead.cloud_percent or 0) if has_cover else spread
        views, faults = [], []
        for acquisition in chosen[:TRIED_SCENES]:
            try:
                views.append(self._read(acquisition))
            except UnreadableScenesError as error:
                faults.append(error)
                if not error.failures[0].permanent:
                    raise
            if has_cover and sum(bool(view.darker_quarter) for view in views) == CLEAR_SCENES:
                break
        return views, faults

    def _read(self, acquisition: Acquisition) -> _View:
        observations = read_observations(self.spec, self.window, [acquisition], self.forest)
        if not self.job.detector.has_own_units:
            check_reflectance(observations)
        values = {band: observations.signal(band)[0] for band in self.spec.watched_bands}
        clear = {band: image[np.isfinite(image)] for band, image in values.items()}
        fewest = min(_FEWEST_PIXELS, self.forest.sum())
        quarters = {b: float(np.quantile(v, 0.25)) for b, v in clear.items() if v.size >= fewest}
        share = max(v.size for v in clear.values()) / self.forest.sum()
        return _View(acquisition.day, acquisition.lead.source, share, quarters)

    def reflectance(self) -> str:
        texts = []
        for number in range(len(self.job.sources)):
            own = [view for view in self.views if view.source == number and view.darker_quarter]
            views = {
                f"before {_CHANGE}": [view for view in own if view.day < _CHANGE],
                f"since {_CHANGE}": [view for view in own if view.day >= _CHANGE],
            }
            views = {side: some for side, some in views.items() if some}
            sides = {side: _by_band(some) for side, some in views.items()}
            wintry = {side for side, some in views.items() if all(map(self._is_wintry, some))}
            if not self.job.detector.has_own_units:
                _judge_reflectance(sides, wintry if len(wintry) < len(sides) else ())
            texts += [f"{name}, {_listed(bands)}" for name, bands in sides.items()]
        return f"The darker quarter of the forest: {'; '.join(texts)}."

    def _is_wintry(self, view: _View) -> bool:
        assert self.site is not None
        return 4 <= (view.day.month - _summer_month(self.site.region.lonlat)) % 12 <= 8

    def output(self) -> str:
        job, output = self.job, Output(Folder(self.job.output))
        probe = f".probe-{uuid.uuid4().hex}"
        with explaining_storage(f"Cannot write to {job.output}", "Check the path and its rights."):
            folder = _nearest_existing(output.root)
            try:
                with locked(folder / probe):
                    (folder / probe).write("file", b"canopywatch")
            finally:
                with suppress(OSError):
                    folder.remove(probe)
            manifest = load_manifest(output.state)
        if manifest and self.site:
            settings = binding_settings(as_continued(job, manifest), self.site)
            require_same_settings(job, settings, manifest)
        earlier = f" The next run will go on from run {manifest.run}." if manifest else ""
        return f"{job.output} can be locked and written.{earlier}"

    def workers(self) -> str:
        paths = self.site.local_paths if self.site else ()
        with (
            explaining_storage(
                f"Cannot write to {self.job.output}", "Check the path and its rights."
            ),
            cluster.connect(self.job.compute, worker_wait_s=WORKER_WAIT_S) as client,
        ):
            check_access(client, _nearest_existing(Folder(self.job.output)), paths)
            tasks, memory = cluster.capacity(client, self.job.compute)
        each = f"{memory / 2**30:.1f} GiB each"
        return f"The workers see the output. Tasks at once: {tasks}, with {each}."

    def messages(self) -> str:
        return (
            f"Addresses that Apprise knows: {len(Notifier.of(self.job).addresses)}. None was tried."
        )


def _nearest_existing(folder: Folder) -> Folder:
    """Return the folder, or for a local one that is yet to be made, the nearest above it."""
    path = Path(folder.url)
    return (
        Folder(str(next(p for p in (path, *path.parents) if p.exists())))
        if folder.is_local
        else folder
    )


def _sample_periods(job: Job, lonlat: shapely.Geometry) -> list[Days]:
    """Return some weeks of the first and the last summer, those around the change, and the last."""
    first, last, span = job.period.history_start, job.period.last_day, timedelta(SEARCHED_DAYS)
    month = _summer_month(lonlat)
    summers = [
        day
        for year in range(first.year, last.year + 1)
        if first <= (day := date(year, month, 1)) <= last - span
    ]
    before, since = ([day for day in summers if (day >= _CHANGE) == side] for side in (False, True))
    starts = {*summers[:1], *before[-1:], *since[:1], last - span}
    if not before and first < _CHANGE:
        starts.add(first)
    return [(start, start + span) for start in sorted(starts)]


def _summer_month(lonlat: shapely.Geometry) -> int:
    return 7 if lonlat.centroid.y > -23 else 1


def _by_band(views: Sequence[_View]) -> dict[str, list[float]]:
    """Return each band's darker quarter on each of the dates that show it."""
    bands = dict.fromkeys(band for view in views for band in view.darker_quarter)
    return {b: [v.darker_quarter[b] for v in views if b in v.darker_quarter] for b in bands}


def _judge_reflectance(sides: dict[str, dict[str, list[float]]], wintry: Collection[str]) -> None:
    """Raise `InputError` for values that no forest has. `wintry` sides may be bright with snow.

    Haze brightens many dates and shadow darkens a few, so too bright means on every date, and too
    dark on most.
    """
    remedy = (
        "Check scale, offset and assets under [source], and that the area or its mask is forest."
    )
    for side, bands in sides.items():
        for band in filter(FOREST_REFLECTANCE.__contains__, bands):
            (low, high), usual = FOREST_REFLECTANCE[band], np.median(bands[band])
            if usual < low or (min(bands[band]) > high and side not in wintry):
                raise InputError(
                    f"{band} is {usual:.3f} in the scenes {side}, and forest has {low:g} "
                    f"to {high:g}. {remedy}"
                )
    if len(sides) == 2 and not wintry:
        before, since = sides.values()
        shared = before.keys() & since.keys() & (FOREST_REFLECTANCE.keys() - {"B08", "B8A"})
        steps = np.array(
            [np.percentile(since[b], (0, 50)) - np.percentile(before[b], (0, 50)) for b in shared]
        )
        if steps.size and max(steps.min(), -steps.max()) > LARGEST_STEP:
            raise InputError(
                f"All bands move by about {np.median(steps):+.2f} at {_CHANGE}, when ESA began to "
                f"add an offset. {remedy}"
            )


def _listed(bands: dict[str, list[float]]) -> str:
    return ", ".join(f"{band} {np.median(values):.3f}" for band, values in bands.items())
