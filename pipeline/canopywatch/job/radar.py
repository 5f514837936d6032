"""The defaults of the rule "weighted" where every signal is radar."""

from collections.abc import Collection
from typing import Any

from canopywatch.job.detector import Detector

RADAR_DEFAULTS: dict[str, Any] = {
    # Backscatter has weak seasons, and each further coefficient adds speckle to the forecast.
    "harmonics": 1,
    # Loss lowers VH by only a few deviations, which a nimble filter would learn as the new level.
    "q_trend": 3e-5,
    "q_season": 3e-5,
    # Radar has no missed cloud, so a view may count for more. Loss can fade within months, so two
    # clear falls confirm it. One view of two polarisations adds at most 2 cap / √3 − drift = 2.6.
    "cap": 3.0,
    "drift": 0.85,
    "threshold": 3.0,
}
ONE_SIGNAL_DEFAULTS = RADAR_DEFAULTS | {"drift": 1.05, "threshold": 3.7}
"""Two polarisations have independent speckle, so one alone gives evidence √1.5 times as noisy."""


def with_radar_defaults(detector: Detector, signals: Collection[str]) -> Detector:
    """Return `detector` with radar's defaults for the keys that it was not given.

    It is returned as it is under any other rule, or unless all `signals` are radar.
    """
    is_radar = bool(signals) and all(detector.signal(name).is_radar for name in signals)
    if not is_radar or detector.method != "kalman" or detector.rule != "weighted":
        return detector
    # A preset has values for these keys, and a screen was trained with the usual ones.
    if detector.preset or detector.screen:
        return detector
    given = detector.model_fields_set
    defaults = RADAR_DEFAULTS if len(signals) > 1 else ONE_SIGNAL_DEFAULTS
    unset = {key: value for key, value in defaults.items() if key not in given}
    checked = detector.replace(rule=detector.rule, **unset)
    # The keys still count as not given, so that they do not follow a copy to another rule.
    return Detector.model_construct(set(given), **dict(checked))
