"""What the [detector] keys are when a job leaves them out."""

from typing import Any

PUHM_2020: dict[str, Any] = {
    "rule": "cusum",
    "signals": ("B04", "B05", "B11", "B12"),
    "harmonics": 1,
    "alpha": 0.01,
    "cap": None,
    "drift": 1.0,
    "threshold": 6.0,
    "q_trend": 1e-4,
    "q_season": 1e-3,
    "relearn": False,
}

_INDICES = {"signals": (*PUHM_2020["signals"], "NDMI", "NDVI"), "harmonics": 2, "relearn": True}

# A threshold means something else under each rule, so each rule brings its own settings.
BY_RULE: dict[str, dict[str, Any]] = {
    "joint": PUHM_2020
    | _INDICES
    | {"rule": "joint", "drift": 0.75, "threshold": 9.0, "q_trend": 1e-5, "q_season": 1e-4},
    "cusum": PUHM_2020 | _INDICES,
    "counter": PUHM_2020 | {"rule": "counter", "signals": ("B04", "B11", "B12"), "threshold": 3.0},
}
DEFAULT_RULE = "joint"


def kalman_defaults(preset: str | None, rule: str | None) -> dict[str, Any]:
    if preset and rule != "counter":
        return PUHM_2020
    return BY_RULE[rule or DEFAULT_RULE]
