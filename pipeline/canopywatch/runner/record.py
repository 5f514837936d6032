"""Describing a run in its record."""

import platform
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from importlib.metadata import version

import rasterio

import canopywatch
from canopywatch.core.plausibility import map_warnings
from canopywatch.core.record import Rewind, RunRecord, SceneLists
from canopywatch.core.scenes import Scene, SkipKind
from canopywatch.runner.setup import RunSetup
from canopywatch.state.format import scene_identity
from canopywatch.state.manifest import FORMAT, Manifest

_LIBRARIES = ("numpy", "numba", "xarray", "dask", "distributed", "stackstac", "rasterio")


def _now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass
class Stopwatch:
    """Times a run and its steps for run.json."""

    started: str = field(default_factory=_now)
    origin: float = field(default_factory=time.monotonic)
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        before = time.monotonic()
        yield
        self.seconds[step] = round(time.monotonic() - before, 2)

    def stamp(self, record: RunRecord) -> RunRecord:
        """Return `record` with the times up to now."""
        seconds = self.seconds | {"total": round(time.monotonic() - self.origin, 2)}
        return replace(record, started=self.started, finished=_now(), timings_s=seconds)


def new_scenes(setup: RunSetup, earlier: Manifest | None) -> list[Scene]:
    """Return the scenes that the last run did not use, or used in another form."""
    if not earlier:
        return list(setup.spec.scenes)
    used = set(earlier.record.scenes.used)
    before = {str(scene_identity(scene)) for scene in earlier.scenes if scene.id in used}
    return [scene for scene in setup.spec.scenes if str(scene_identity(scene)) not in before]


def describe_run(
    setup: RunSetup,
    earlier: Manifest | None,
    run: int,
    first_day_read: date | None,
    notes: Sequence[str],
) -> RunRecord:
    """Return the record of a run, apart from the products' figures and the timings."""
    scenes, new = setup.spec.scenes, new_scenes(setup, earlier)
    rewind = _rewind(setup, earlier, new, first_day_read) if earlier else None
    given, notes = tuple(notes), list(notes)
    if setup.dropped_signals:
        notes.append(f"Left out for lack of their bands: {', '.join(setup.dropped_signals)}.")
    if rewind:
        notes.append(_rewind_note(rewind))
    if earlier and setup.job.period.last_day < earlier.last_scene:
        notes.append(f"The maps had reached {earlier.last_scene}, and are now set back.")
    versions = {"canopywatch": canopywatch.__version__, "python": platform.python_version()}
    versions |= {"gdal": rasterio.__gdal_version__} | {name: version(name) for name in _LIBRARIES}
    return RunRecord(
        run=run,
        state_format=FORMAT,
        versions=versions,
        settings=setup.job.settings(),
        grid=setup.spec.grid,
        signals=setup.signals,
        dropped_signals=setup.dropped_signals,
        last_scene=max(scene.day for scene in scenes),
        scenes=SceneLists(
            used=_ids(scenes),
            new=_ids(new),
            vanished=tuple(sorted(setup.vanished)),
            skipped=tuple(sorted(setup.skipped, key=lambda one: one.id)),
        ),
        rewind=rewind,
        notes=tuple(notes),
        given_notes=given,
        warnings=tuple(_broken_scene_warnings(setup, earlier)),
    ).with_staleness()


def _ids(scenes: Sequence[Scene]) -> tuple[str, ...]:
    return tuple(sorted(scene.id for scene in scenes))


def _broken_scene_warnings(setup: RunSetup, earlier: Manifest | None) -> list[str]:
    """Warn of the scenes that this run is the first to leave out as unreadable."""
    known = {item.id for item in earlier.record.scenes.skipped} if earlier else set()
    unreadable = (item for item in setup.skipped if item.kind is SkipKind.UNREADABLE)
    if not (ids := sorted(item.id for item in unreadable if item.id not in known)):
        return []
    return [
        f"Scenes left out as unreadable: {len(ids):,}, such as {ids[0]}. Where the catalogue has "
        "another item of the same overflight, that one is used. run.json lists each cause."
    ]


def with_map_warnings(record: RunRecord) -> RunRecord:
    """Return a run's record with the warnings that its areas call for, each only once."""
    doubts = map_warnings(record.areas_ha, record.monthly_ha, record.grid.pixel_ha)
    return replace(record, warnings=tuple(dict.fromkeys([*doubts, *record.warnings])))


def _rewind(
    setup: RunSetup, earlier: Manifest, new: Sequence[Scene], first_day_read: date | None
) -> Rewind | None:
    late = [scene for scene in new if scene.day <= earlier.last_scene]
    if not first_day_read or first_day_read > earlier.last_scene:
        if not late:
            return None
        # A run that crashed did the reading, which leaves only the late scenes to tell.
        first_day_read = min(scene.day for scene in late)
    is_history = first_day_read < setup.job.period.monitor_start
    return Rewind("start" if is_history else "checkpoint", first_day_read, _ids(late))


def _rewind_note(rewind: Rewind) -> str:
    target = "the start" if rewind.to == "start" else "a checkpoint"
    note = f"Went back to {target}, and read again from {rewind.read_from}."
    if late := len(rewind.late_scenes):
        note += f" Scenes that were late, replaced or formerly unreadable: {late}."
    return note
