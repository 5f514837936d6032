"""Run many detectors on the same pixels, through the interface that a run uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from canopywatch.assess.visits import visit
from canopywatch.detectors.days import days_since
from canopywatch.detectors.method import Method
from canopywatch.job import Detector
from canopywatch.layers import CHANGE_DATE, ONSET_DATE, STATUS, Status
from canopywatch.observations import Observations
from canopywatch.products.dates import decode_dates
from canopywatch.runner.setup import Setup


def try_detectors(
    setup: Setup, detectors: Sequence[Detector], rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The days of confirmation and of onset since monitoring began, each as (detector, pixel).

    They are infinite where a detector confirms nothing, and NaN where it monitors nothing.
    """
    methods = tuple(replace(setup, job=setup.job.replace(detector=one)).method for one in detectors)
    trials = _Trials(methods, np.datetime64(setup.job.period.monitor_start))
    widest = max(methods, key=lambda method: method.halo)
    found = visit(setup, rows, cols, trials, 2 * len(methods), widest)
    return found[0::2], found[1::2]


@dataclass(frozen=True)
class _Trials:
    methods: tuple[Method, ...]
    start: np.datetime64

    def __call__(
        self, seen: Observations, rows: np.ndarray, cols: np.ndarray, numbers: np.ndarray
    ) -> np.ndarray:
        findings = []
        for method in self.methods:
            layers = method.read_layers(method.advance(seen, None))
            status = layers[STATUS.name][rows, cols]
            otherwise = np.where(status < Status.SHORT_HISTORY, np.inf, np.nan)
            for layer in (CHANGE_DATE, ONSET_DATE):
                days = days_since(decode_dates(layers[layer.name][rows, cols]), self.start)
                findings.append(np.where(status == Status.CONFIRMED, days, otherwise))
        return np.array(findings, np.float32)
