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

_LEARNING = PUHM_2020 | {"relearn": True}
_INDICES = _LEARNING | {"signals": (*PUHM_2020["signals"], "NDMI", "NDVI"), "harmonics": 2}
_JOINT = {"cap": 2.1, "drift": 0.7, "threshold": 4.7, "q_trend": 5e-4, "q_season": 6e-4}

# A threshold means something else under each rule, so each rule brings its own settings.
BY_RULE: dict[str, dict[str, Any]] = {
    "joint": _INDICES | {"rule": "joint", **_JOINT},
    "cusum": _INDICES,
    "counter": _LEARNING | {"rule": "counter", "signals": ("B04", "B11", "B12"), "threshold": 3.0},
}
DEFAULT_RULE = "joint"


def kalman_defaults(preset: str | None, rule: str | None) -> dict[str, Any]:
    if preset and rule != "counter":
        return PUHM_2020
    return BY_RULE[rule or DEFAULT_RULE]
