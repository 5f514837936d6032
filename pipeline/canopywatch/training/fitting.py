"""`train`: from reference points to the file that a detector names."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from canopywatch.assess.references import ReferencePixels, read_references
from canopywatch.detectors.choice import choose_signals
from canopywatch.detectors.days import days_since
from canopywatch.detectors.inputs import as_dataset, monitoring_day
from canopywatch.detectors.trained import training_settings
from canopywatch.errors import InputError
from canopywatch.job import Detector, Job, as_job
from canopywatch.job.models import model_path, write_model
from canopywatch.runner.opening import open_cube
from canopywatch.training.models import FEWEST_POINTS, fit_densities, grow_forest, require_sklearn
from canopywatch.training.plots import Plots, grid_of, north_up
from canopywatch.training.samples import Sampler, Samples

MOST_POINTS = 5_000
"""Of each class, since polygons and rasters hold far more pixels than training needs."""
DOUBT_DAYS = 30
"""A change may have begun this long before the date at which somebody saw it."""
FRESH_DAYS = 120
"""After this long, regrowth may hide a clearing."""


@dataclass(frozen=True)
class Training:
    """What `train` wrote, and how many references had something to teach."""

    path: Path
    changed_points: int
    stable_points: int
    samples: int

    def __str__(self) -> str:
        return (
            f"Wrote {self.path} from {self.samples:,} samples at {self.changed_points:,} changed "
            f"and {self.stable_points:,} stable points. Measure its accuracy on other points."
        )


def train(
    source: Job | str | Path | xr.Dataset | xr.DataArray,
    references: str | Path,
    *,
    detector: Detector | None = None,
    monitor_start: str | date | np.datetime64 | None = None,
    column: str | None = None,
    changed: Sequence[str | float] = (),
    crs: str | None = None,
    layer: str | None = None,
    day_first: bool | None = None,
    overwrite: bool = False,
) -> Training:
    """Fit the `screen` or the `densities` that the detector names, and write that file.

    `source` is a job, or a cube with a CRS together with `detector` and `monitor_start`.
    `references` and the options from `column` on are those of `assess_accuracy`.
    """
    if isinstance(source, Job | str | Path):
        source = as_job(source)
        detector = detector or source.detector
        monitor_start = monitor_start or source.period.monitor_start
    if detector is None or monitor_start is None:
        raise InputError("Training on a cube needs detector and monitor_start. Give both.")
    key, path = _target(detector, overwrite)
    labels = read_references(
        references, column=column, changed=changed, crs=crs, layer=layer, day_first=day_first
    )
    if isinstance(source, Job):
        source = open_cube(source.replace(detector=detector))
    cube = north_up(as_dataset(source))
    points = _usable_points(labels.pixels(grid_of(cube)), labels.name, dated=key == "densities")

    start = np.datetime64(monitoring_day(monitor_start, cube["time"].values))
    signals, _ = choose_signals(detector, [str(name) for name in cube.data_vars])
    sampler = Sampler(detector, signals, start, cube.attrs.get("speckle_window", 0))
    parts = Plots(cube, sampler.method()).map(sampler.sample, points.rows, points.cols)
    samples, is_change = _labelled(Samples.joined(parts, sampler.columns), points, start)

    content: dict[str, Any] = {
        "settings": training_settings(detector, signals, sampler.speckle_window)
    }
    if key == "screen":
        content["trees"] = grow_forest(samples, is_change)
    else:
        content["densities"] = fit_densities(
            samples, is_change, tuple(map(detector.signal, signals))
        )
    write_model(str(path), key, content)
    used = points.changed[np.unique(samples.references)]
    return Training(path, int(used.sum()), int((~used).sum()), len(is_change))


def _target(detector: Detector, overwrite: bool) -> tuple[str, Path]:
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
    if key == "screen":
        require_sklearn()
    return key, path


def _usable_points(points: ReferencePixels, name: str, *, dated: bool) -> ReferencePixels:
    changed = points.changed & ~np.isnat(points.dates) if dated else points.changed
    classes = np.flatnonzero(changed), np.flatnonzero(~points.changed)
    if min(map(len, classes)) < FEWEST_POINTS:
        raise InputError(
            f"{name} has {len(classes[0])} {'dated ' * dated}changed and {len(classes[1])} stable "
            f"points in the area, and training needs {FEWEST_POINTS} of each. Add points, or "
            "check their CRS."
        )
    # In the grid's order, so that the order of the file's rows changes nothing.
    order = np.lexsort((points.dates, points.changed, points.cols, points.rows))
    random = np.random.default_rng(0)
    kept = np.concatenate(
        [random.permutation(order[np.isin(order, one)])[:MOST_POINTS] for one in classes]
    )
    return ReferencePixels(**{field: values[kept] for field, values in vars(points).items()})


def _labelled(
    samples: Samples, points: ReferencePixels, start: np.datetime64
) -> tuple[Samples, np.ndarray]:
    """The samples whose state is known, and which of them show change."""
    changed, dates = points.changed[samples.references], points.dates[samples.references]
    age = np.where(np.isnat(dates), 0, samples.days - days_since(dates, start))
    is_change = changed & (age >= 0) & (age <= FRESH_DAYS)
    known = is_change | ~changed | (age < -DOUBT_DAYS)
    return Samples(*(values[known] for values in samples)), is_change[known]
