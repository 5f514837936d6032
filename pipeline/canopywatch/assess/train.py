"""Fit a detector's screen or densities to references."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from canopywatch.assess.pixels import gather_references, sample_references
from canopywatch.assess.training_samples import Sampler, TrainingSamples
from canopywatch.core.dates import days_since
from canopywatch.core.grid import Grid
from canopywatch.core.signals import Signal
from canopywatch.cube.adapter import grid_of, north_up
from canopywatch.detectors.detect import Detection, prepare
from canopywatch.detectors.models import check_direction, training_settings
from canopywatch.errors import InputError, printable
from canopywatch.io.references import ReferenceOptions, ReferencePixels, References, check_options
from canopywatch.io.storage import Folder
from canopywatch.job import Detector, Job, as_job
from canopywatch.job.defaults import Densities
from canopywatch.job.models import encode_model, model_path
from canopywatch.kernels.trees import LEAF
from canopywatch.products.publishing import save_files
from canopywatch.runner.points import PointReader
from canopywatch.state.output import explaining_storage

FEWEST_POINTS = 10
MOST_POINTS = 5_000
"""The most of each class that are used. Polygons and rasters hold far more than training needs."""
_MOST_IN_MEMORY = 1_000_000
TREES = 500
_MOST_LEAVES = 512
"""This keeps a forest to a few megabytes, since it is sent to every worker."""

DOUBT_DAYS = 30
"""A change may have begun this long before the date at which somebody saw it."""
FRESH_DAYS = 120
"""After this long, regrowth may hide a clearing."""


@dataclass(frozen=True)
class Training:
    """What `train` wrote, and how many references gave it samples."""

    path: Path
    changed_points: int
    stable_points: int
    samples: int
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        wrote = (
            f"Wrote {self.path} from {self.samples:,} samples at {self.changed_points:,} changed "
            f"and {self.stable_points:,} stable points. Measure its accuracy on other points."
        )
        return printable("\n".join((wrote, *self.notes)))


def train(
    source: Job | str | Path | xr.Dataset | xr.DataArray,
    references: str | Path | None = None,
    *,
    reviews: bool = False,
    detector: Detector | Mapping[str, Any] | None = None,
    monitor_start: str | date | np.datetime64 | None = None,
    overwrite: bool = False,
    **reading: Unpack[ReferenceOptions],
) -> Training:
    """Fit the `screen` or the `densities` that the detector names, and write that file.

    Args:
        source: A job, a job file, or a (time, y, x) cube with a CRS.
        references: A table, a vector file or a raster that says where the forest changed.
        reviews: Whether to use the review marks in the job's output, alone or beside
            `references`. They are no probability sample.
        detector: The keys of [detector]. A cube needs them, and for a job they replace its own.
        monitor_start: The first day of monitoring. A cube needs it too.
        overwrite: Whether to replace the model's file if it exists.
        **reading: How to read the references, as for `assess_accuracy`.
    """
    check_options(reading)
    job = None
    if isinstance(source, Job | str | Path):
        source = job = _job_with(as_job(source), detector, monitor_start)
        detector = job.detector
    elif detector is None or monitor_start is None:
        raise InputError("Training on a cube needs detector and monitor_start. Give both.")
    elif reviews:
        raise InputError("Review marks lie in a job's output. Give the job in place of a cube.")
    detector = Detector.of(detector)
    key, path = _target(detector, overwrite)
    known = gather_references(references, job if reviews else None, reading)
    if known is None:
        raise InputError("Training needs references. Give a file of them, or --reviews.")

    data: PointReader | Detection
    if isinstance(source, Job):
        data = PointReader.of_job(source)
        grid, start = data.spec.grid, np.datetime64(source.period.monitor_start)
        sampler = Sampler(detector, data.setup.signals, start, data.spec.speckle_window)
    else:
        data = prepare(source, monitor_start, detector)
        data = replace(data, source=north_up(data.source))
        grid, start = grid_of(data.source), np.datetime64(data.start)
        sampler = Sampler(detector, data.signals, start, data.speckle_window)
    points = _usable_points(known, grid, dated=key == "densities")
    samples = sampler.collect(data, points.rows, points.cols)
    samples, is_change = _labelled(samples, points, known, start)

    if key == "screen":
        model = {"trees": grow_forest(samples, is_change)}
    else:
        signals = tuple(map(detector.signal, sampler.signals))
        model = {"densities": fit_densities(samples, is_change, signals)}
    settings = training_settings(detector, sampler.signals, sampler.speckle_window)
    content = encode_model(key, {"settings": settings, **model})
    with explaining_storage(f"Cannot write {path}", "Check the folder."):
        save_files(Folder.at(path.parent), {path.name: content})
    used = points.changed[np.unique(samples.references)]
    return Training(path, int(used.sum()), int((~used).sum()), len(is_change), known.notes)


def _job_with(job: Job, detector: object, monitor_start: object) -> Job:
    if isinstance(monitor_start, np.datetime64):
        monitor_start = monitor_start.astype("datetime64[D]").item()
    period = job.period.replace(monitor_start=monitor_start or job.period.monitor_start)
    return job.replace(period=period, detector=job.detector if detector is None else detector)


def _target(detector: Detector, overwrite: bool) -> tuple[str, Path]:
    """Return the key under [detector] that names the model, and the file to write it to."""
    if detector.method == "mosum":
        raise InputError('method = "mosum" has nothing to train. It can run as it is.')
    key = "densities" if detector.method == "bayes" else "screen"
    if not isinstance(location := getattr(detector, key), str):
        raise InputError(
            f'The detector names no file to train. Set {key} = "{key}.json" under [detector].'
        )
    path = model_path(location, key)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists, and stored runs may depend on it. Name another file under "
            "[detector], or replace it with --overwrite."
        )
    if key == "screen" and find_spec("sklearn") is None:
        raise InputError(
            "Training a screen needs scikit-learn. Install canopywatch with its learn extra."
        )
    return key, path


def _usable_points(known: References, grid: Grid, *, dated: bool) -> ReferencePixels:
    """Choose the reference pixels to train on. With `dated`, a change must have its date."""
    points = sample_references(known, grid, most=_MOST_IN_MEMORY)
    changed = points.changed & ~np.isnat(points.dates) if dated else points.changed
    classes = np.flatnonzero(changed), np.flatnonzero(~points.changed)
    if min(map(len, classes)) < FEWEST_POINTS:
        raise InputError(
            f"{known.name} has {len(classes[0])} {'dated ' * dated}changed and {len(classes[1])} "
            f"stable points in the area, and training needs {FEWEST_POINTS} of each. Add points, "
            "or check their CRS."
        )
    random = np.random.default_rng(0)
    return points[np.concatenate([random.permutation(rows)[:MOST_POINTS] for rows in classes])]


def _labelled(
    samples: TrainingSamples, points: ReferencePixels, known: References, start: np.datetime64
) -> tuple[TrainingSamples, np.ndarray]:
    """Return the samples of days on which the ground's state is known, and which show change."""
    at = points[samples.references]
    days = start.astype("datetime64[D]") + samples.days.astype(int)
    age = np.where(np.isnat(at.dates), 0, samples.days - days_since(at.dates, start))
    is_change = at.changed & (age >= 0) & (age <= FRESH_DAYS)
    usable = is_change | ~at.changed | (age < -DOUBT_DAYS)
    # Forest that stood at a visit, or at the end of a sample's period, may have been felled since.
    last = np.fmin(at.visits, np.datetime64(known.last_day or "NaT", "D"))
    usable &= at.changed | ~(days > last)
    # A change without a date happened within the period, so it explains no earlier alert.
    first = np.datetime64(known.first_day or "NaT", "D")
    usable &= ~(at.changed & np.isnat(at.dates) & (days < first))
    return samples.select(usable), is_change[usable]


def grow_forest(samples: TrainingSamples, is_change: np.ndarray) -> dict[str, list]:
    """Fit a screen's random forest, and return it as `as_lists` does."""
    from sklearn.ensemble import RandomForestClassifier

    true, false = _count_points(samples, is_change), _count_points(samples, ~is_change)
    if min(true, false) < FEWEST_POINTS:
        raise InputError(
            f"The detector raises true alerts at {true} of the points and false ones at {false}, "
            f"and the screen needs {FEWEST_POINTS} of each. Add points where an unscreened run "
            "shows change, or make the detector more sensitive."
        )
    # A point counts once in each class, however many candidates it raised.
    _, group, sizes = np.unique(
        2 * samples.references + is_change, return_inverse=True, return_counts=True
    )
    forest = RandomForestClassifier(TREES, max_leaf_nodes=_MOST_LEAVES, random_state=0)
    return as_lists(forest.fit(samples.values, is_change, sample_weight=1 / sizes[group]))


def as_lists(forest: Any) -> dict[str, list]:
    """Flatten a scikit-learn forest of two classes, with each left child after its parent."""
    lists: dict[str, list] = {"roots": [], "feature": [], "value": [], "right": []}
    for tree in (estimator.tree_ for estimator in forest.estimators_):
        lefts, rights, features = tree.children_left, tree.children_right, tree.feature
        values = np.where(lefts < 0, tree.value[:, 0, 1], tree.threshold).tolist()
        lists["roots"].append(len(lists["feature"]))
        waiting: list[tuple[int, int | None]] = [(0, None)]
        while waiting:
            node, right_of = waiting.pop()
            place = len(lists["feature"])
            if right_of is not None:
                lists["right"][right_of] = place
            lists["feature"].append(LEAF if lefts[node] < 0 else int(features[node]))
            lists["value"].append(values[node])
            lists["right"].append(0)
            if lefts[node] >= 0:
                waiting += [(rights[node], place), (lefts[node], None)]
    return lists


def fit_densities(
    samples: TrainingSamples, is_change: np.ndarray, signals: tuple[Signal, ...]
) -> dict:
    """Fit each signal's normal densities for standing and for cleared forest."""
    densities: dict[str, Densities] = {}
    for signal, values in zip(signals, samples.values.T.astype(np.float64), strict=True):
        densities[signal.name] = fitted = {}
        for name, member in (("forest", ~is_change), ("cleared", is_change)):
            rows = member & np.isfinite(values)
            if (count := _count_points(samples, rows)) < FEWEST_POINTS:
                raise InputError(
                    f"{signal.name} shows only {count} of the points while {name}, and its "
                    f"densities need {FEWEST_POINTS}. Add points inside the forest mask and the "
                    "period, or remove the signal."
                )
            sigma = max(values[rows].std(ddof=1), signal.min_sigma)
            fitted[name] = round(float(values[rows].mean()), 6), round(float(sigma), 6)
        check_direction(signal, fitted, "the points' labels and dates")
    return densities


def _count_points(samples: TrainingSamples, rows: np.ndarray) -> int:
    return len(np.unique(samples.references[rows]))
