"""Try many detector settings on the same pixels, score them, and validate the choice."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from canopywatch.assess.estimators import weighted_quantile
from canopywatch.assess.maps import is_monitored
from canopywatch.assess.scoring import outcomes_of, score_outcomes
from canopywatch.core.dates import days_since, decode_dates
from canopywatch.core.layers import CHANGE_DATE, STATUS, Status
from canopywatch.core.observations import Observations
from canopywatch.detectors.base import Method
from canopywatch.errors import InputError
from canopywatch.job import Detector
from canopywatch.job.radar import with_radar_defaults
from canopywatch.runner.points import PointReader, Points

MOST_CANDIDATES = 1000
FOLDS = 5
F1_TOLERANCE = 0.005
"""Settings this near the best F1 count as equally good, so the earliest of them is taken."""

Sweep = Mapping[str, Sequence[Any]]
"""Values to try, by their key under [detector]."""

_FEW_STEPS = 2.0 ** (np.arange(-3, 5) / 3)
_MANY_STEPS = 2.0 ** (np.arange(-8, 9) / 4)


def threshold_grid(
    detector: Detector, signals: Sequence[str] = (), *, fine: bool
) -> tuple[str, list[float]]:
    """Return the key that trades false alarms against misses, and values around its default.

    The most sensitive value comes first. The default may depend on the watched `signals`.
    """
    steps = _MANY_STEPS if fine else _FEW_STEPS

    def usual(key: str) -> float:
        given = {name: getattr(detector, name) for name in detector.model_fields_set - {key}}
        return float(getattr(with_radar_defaults(Detector(**given), signals), key))

    if detector.screen:
        key, values = "screen_probability", np.linspace(0.1, 0.9, len(steps))
    elif detector.method == "extremes":
        key, values = "percentile", usual("percentile") / steps**2
    elif detector.method == "bayes":
        key, values = "threshold", 1 - np.minimum((1 - usual("threshold")) / steps**3, 0.5)
    elif detector.method == "kalman" and detector.rule == "counter":
        key, values = "threshold", np.arange(2.0, 13 if fine else 7)
    else:
        key, values = "threshold", usual("threshold") * steps
    digits = 4 if detector.method == "bayes" else 2 + fine
    return key, [*dict.fromkeys(float(f"{value:.{digits}g}") for value in values)]


def candidates(
    detector: Detector, sweep: Sweep | None, signals: Sequence[str] = ()
) -> tuple[tuple[str, ...], list[Detector]]:
    """Return the keys that vary and the detectors to try, of which the first is `detector`."""
    grid = _checked(sweep) if sweep else _usual_sweep(detector, signals)
    found = [detector]
    for values in itertools.product(*grid.values()):
        changes = dict(zip(grid, values, strict=True))
        if sweep:
            found.append(detector.replace(**changes))
        else:
            # Our own guesses may clash with a job's other keys.
            with suppress(InputError):
                found.append(detector.replace(**changes))
    distinct: dict[tuple, Detector] = {}
    for candidate in found:
        distinct.setdefault(tuple(getattr(candidate, key) for key in grid), candidate)
    return tuple(grid), [*distinct.values()]


def _usual_sweep(detector: Detector, signals: Sequence[str]) -> dict[str, Sequence[Any]]:
    key, values = threshold_grid(detector, signals, fine=False)
    grid: dict[str, Sequence[Any]] = {key: values}
    # A screen was trained on the alerts of the other settings as they are.
    if detector.method == "kalman" and not detector.screen:
        if detector.rule == "counter":
            grid["alpha"] = (0.001, 0.01, 0.05)
        else:
            grid["drift"] = [max(0, round(detector.drift + step, 2)) for step in (-0.25, 0, 0.25)]
        grid["harmonics"] = (1, 2)
    return grid


def _checked(sweep: Sweep) -> dict[str, Sequence[Any]]:
    grid = {key.strip().lower(): np.ravel(values).tolist() for key, values in sweep.items()}
    for key, values in grid.items():
        if not values or not all(isinstance(value, int | float) for value in values):
            raise InputError(
                f"Cannot sweep {key} over {values}: a sweep takes numbers, or true and false. To "
                "compare methods, rules or signals, calibrate a job for each."
            )
    if (count := math.prod(map(len, grid.values()))) > MOST_CANDIDATES:
        raise InputError(f"The sweep has {count:,} settings. Give {MOST_CANDIDATES:,} at most.")
    return grid


def try_detectors(
    reader: PointReader,
    detectors: Sequence[Detector],
    rows: np.ndarray,
    cols: np.ndarray,
    *,
    left_out: Callable[[Observations], np.ndarray] | None = None,
    halo: int = 0,
) -> np.ndarray:
    """Run every detector at the pixels, on one reading of the scenes.

    Args:
        left_out: Finds the pixels to leave out, as a boolean mask of the observations.
        halo: How many pixels `left_out` looks at on each side.

    Returns:
        The days from the start of monitoring to confirmation, as (detector, pixel). They are ∞
        where nothing is confirmed, NaN where nothing is monitored, and −∞ where left out.
    """
    setup = reader.setup
    methods = tuple(replace(setup, job=setup.job.replace(detector=d)).method for d in detectors)
    task = _Trials(methods, np.datetime64(setup.job.period.monitor_start), left_out)
    halo = max(halo, *(method.halo for method in methods))
    return reader.gather(task, rows, cols, len(methods), method=methods[0], halo=halo)


@dataclass(frozen=True)
class _Trials:
    methods: tuple[Method, ...]
    start: np.datetime64
    left_out: Callable[[Observations], np.ndarray] | None

    def __call__(self, points: Points) -> np.ndarray:
        where = points.rows, points.cols
        found = np.full((len(self.methods), len(points.rows)), np.nan, np.float32)
        for days, method in zip(found, self.methods, strict=True):
            layers = method.read_layers(method.advance(points.observations, None))
            status, dates = (layers[layer.name][where] for layer in (STATUS, CHANGE_DATE))
            confirmed = status == Status.CONFIRMED
            days[is_monitored(status)] = np.inf
            days[confirmed] = days_since(decode_dates(dates[confirmed]), self.start)
        if self.left_out:
            found[self.left_out(points.observations)[where] & ~np.isnan(found)] = -np.inf
        return found


@dataclass(frozen=True)
class TrialScore:
    """Shares from 0 to 1, weighted by the area that each reference stands for, or else NaN."""

    f1: float
    users: float
    producers: float
    stable_flagged: float
    delay_days: float
    """The median over the changes found: since their date, or if undated since monitoring began."""


@dataclass(frozen=True, eq=False)
class LabelledPixels:
    """The references that trials are scored against, with one entry in each array for a pixel."""

    rows: np.ndarray
    cols: np.ndarray
    changed: np.ndarray
    days: np.ndarray
    """From the start of monitoring to each change, or NaN. All are 0 if no change is dated."""
    weights: np.ndarray

    def __getitem__(self, which: np.ndarray) -> LabelledPixels:
        return LabelledPixels(**{name: values[which] for name, values in vars(self).items()})

    def score(self, confirmed: np.ndarray) -> TrialScore:
        """Score one row of `try_detectors`. An early confirmation is a false alarm and a miss."""
        flagged = np.isfinite(confirmed)
        outcomes = outcomes_of(flagged, self.changed, confirmed < self.days)
        figures = score_outcomes(outcomes, self.weights)
        timed = flagged & self.changed & (confirmed >= self.days)
        return TrialScore(
            **{name: figures[name] for name in ("f1", "users", "producers", "stable_flagged")},
            delay_days=weighted_quantile((confirmed - self.days)[timed], self.weights[timed]),
        )


def choose(scores: list[TrialScore], false_alarms: float | None) -> int:
    """Return the position of the score with the least delay among the most accurate.

    Only scores within `false_alarms` compete, or else those nearest to it. Of equals the first
    wins, so that a job's settings stay unless others do better.
    """
    f1, flagged, delay = np.array([(s.f1, s.stable_flagged, s.delay_days) for s in scores]).T
    f1, flagged = np.nan_to_num(f1), np.nan_to_num(flagged)
    allowed = flagged <= (1 if false_alarms is None else max(false_alarms, flagged.min()))
    good = allowed & (f1 >= f1[allowed].max() - F1_TOLERANCE)
    return int(np.lexsort((-f1, np.nan_to_num(delay, nan=np.inf), ~good))[0])


def spatial_folds(truth: LabelledPixels, side: float) -> np.ndarray:
    """Give each reference a fold, the same for all in a square of `side` pixels.

    Squares are dealt out so that each fold gets its share of the change, then of the rest.
    """
    corners = [(axis - axis.min()) // side for axis in (truth.rows, truth.cols)]
    squares = np.unique(corners, axis=1, return_inverse=True)[1].ravel()
    changes, sizes = np.bincount(squares, truth.changed), np.bincount(squares)
    folds, held = np.empty(len(sizes), int), np.zeros((2, FOLDS))
    for square in np.lexsort((-sizes, -changes)):
        folds[square] = held[0 if changes[square] else 1].argmin()
        held[:, folds[square]] += changes[square], sizes[square]
    return folds[squares]


def validate(
    truth: LabelledPixels, confirmed: np.ndarray, folds: np.ndarray, false_alarms: float | None
) -> TrialScore | None:
    """Score all folds together, each under the settings that the other folds choose.

    `confirmed` is as `try_detectors` returns it. The result is None if one fold holds all the
    change or all the stable ground.
    """
    held_out = np.empty(len(folds), confirmed.dtype)
    for fold in np.unique(folds):
        others = truth[folds != fold]
        if others.changed.all() or not others.changed.any():
            return None
        best = choose([others.score(days) for days in confirmed[:, folds != fold]], false_alarms)
        held_out[folds == fold] = confirmed[best, folds == fold]
    return truth.score(held_out)
