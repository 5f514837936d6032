"""The settings that calibration tries."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from canopywatch.errors import InputError
from canopywatch.job import Detector

MOST_CANDIDATES = 1000

Sweep = Mapping[str, Sequence[Any]]
"""Values to try, by their key under [detector]."""

_FEW_STEPS = 2.0 ** (np.arange(-3, 5) / 3)
_MANY_STEPS = 2.0 ** (np.arange(-8, 9) / 4)


def ladder(detector: Detector, *, fine: bool) -> tuple[str, list[float]]:
    """The key that trades alarms against misses, and values around its default, strictest last."""
    steps = _MANY_STEPS if fine else _FEW_STEPS

    def usual(key: str) -> float:
        given = {name: getattr(detector, name) for name in detector.model_fields_set - {key}}
        return float(getattr(Detector(**given), key))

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


def candidates(detector: Detector, sweep: Sweep | None) -> tuple[tuple[str, ...], list[Detector]]:
    """The keys that vary, and the detectors to try, of which the first is `detector`."""
    grid = _checked(sweep) if sweep else _usual_sweep(detector)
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
    for one in found:
        distinct.setdefault(tuple(getattr(one, key) for key in grid), one)
    return tuple(grid), [*distinct.values()]


def _usual_sweep(detector: Detector) -> dict[str, Sequence[Any]]:
    key, values = ladder(detector, fine=False)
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
