"""Which [detector] keys each method takes, and their values when a job leaves them out."""

import math
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import entry_points
from typing import Any

from canopywatch.job.values import as_keyword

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
_CONTROLLED = {"cap": 2.4, "drift": 0.85, "threshold": 4.8, "q_trend": 1.5e-4, "q_season": 3e-4}
_WEIGHTED = {"cap": 2.2, "drift": 0.8, "threshold": 4.4, "q_trend": 1.5e-4, "q_season": 3e-4}

# A threshold means something else under each rule, so each rule brings its own settings.
BY_RULE: dict[str, dict[str, Any]] = {
    "weighted": _INDICES | {"rule": "weighted", **_WEIGHTED},
    "controlled": _INDICES | {"rule": "controlled", **_CONTROLLED},
    "joint": _INDICES | {"rule": "joint", **_JOINT},
    "cusum": _INDICES,
    "counter": _LEARNING | {"rule": "counter", "signals": ("B04", "B11", "B12"), "threshold": 3.0},
}
DEFAULT_RULE = "weighted"
RULES_WITH_CONTROL = ("weighted", "controlled")
"""The rules that judge a pixel against like forest on the same date."""
FIRST_DEFAULT_RULE = "joint"
"""The default of the first release. Its outputs keep it, and so do screens, which learned its
alerts."""
EARLIER_DEFAULT_RULES = (FIRST_DEFAULT_RULE, "controlled")
"""The defaults of the releases, oldest first."""


LARGEST_CUBE = 51

Densities = dict[str, tuple[float, float]]
"""A signal's mean and standard deviation under "forest" and under "cleared"."""
CLASSES = ("forest", "cleared")

ENTRY_POINT_GROUP = "canopywatch.detectors"
OWN_METHOD = "own"
"""The name of the method when `detect` is given a detector as an object."""

_SHARED_KEYS = {"method", "signals", "indices", "directions", "min_sigma", "normalise"}
_OWN_KEYS = {
    "kalman": {
        *("preset", "rule", "harmonics", "alpha", "cap", "drift", "threshold"),
        *("q_trend", "q_season", "relearn", "screen"),
    },
    "mosum": {"harmonics", "threshold", "bandwidth", "min_magnitude", "despike"},
    "extremes": {"window", "percentile", "screen"},
    "bayes": {"threshold", "densities"},
}
_SCREEN_KEYS = {"window", "percentile", "screen_probability"}

_OWN_DEFAULTS: dict[str, dict[str, Any]] = {
    "kalman": {"normalise": "none"},
    # The critical value for α = 0.05, a bandwidth of 0.25 and ten times the history's length.
    "mosum": {"normalise": "window", "threshold": 1.34182},
    "extremes": {"normalise": "window"},
    "bayes": {"normalise": "area", "threshold": 0.925},
}


def as_method(given: Any) -> str:
    """Return the name of a built-in method, or of one that an installed package registers."""
    if isinstance(given, str) and (name := as_keyword(given)) in (*_OWN_KEYS, OWN_METHOD):
        return name
    names = [*_OWN_KEYS, *sorted(entry_points(group=ENTRY_POINT_GROUP).names)]
    if given in names:
        return given
    raise ValueError(
        f"It must be {', '.join(map(repr, names[:-1]))} or {names[-1]!r}. For another package's "
        "detector, install that package"
    )


def kalman_defaults(preset: str | None, rule: str | None) -> dict[str, Any]:
    if preset and rule != "counter":
        return PUHM_2020
    return BY_RULE[rule or DEFAULT_RULE]


def is_tuned_for_controlled(given: Mapping[str, Any]) -> bool:
    """Tell whether a job's keys set cap or drift for a default rule that they do not name.

    Those two decide how many views confirm a change. Values that suit "controlled", for which the
    releases' jobs and calibrations chose them, would be far too eager or too slow under "weighted".
    """
    is_kalman = as_keyword(given.get("method", "kalman")) == "kalman"
    names_rule = any(given.get(key) for key in ("rule", "preset", "screen"))
    return is_kalman and not names_rule and ("cap" in given or "drift" in given)


def defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that follow from the keys read so far."""
    method = given.get("method", "kalman")
    has_screen = given.get("screen") and not given.get("preset")
    rule = given.get("rule") or (FIRST_DEFAULT_RULE if has_screen else None)
    values = kalman_defaults(given.get("preset"), rule) | _OWN_DEFAULTS.get(
        method, {"normalise": "none"}
    )
    if method == "mosum":
        # Normalising has cancelled the seasons already.
        values["harmonics"] = 2 if given.get("normalise") == "none" else 0
    # A screen discards false alarms, so its candidates can be many.
    window, percentile = (15, 5.0) if given.get("screen") else (25, 1.0)
    return values | {"window": window, "percentile": percentile}


def keys_of(method: str, *, normalise: str, screened: bool) -> set[str]:
    """Return the keys that have an effect under these settings."""
    keys = _SHARED_KEYS | _OWN_KEYS.get(method, {"options"})
    if screened and "screen" in keys:
        keys |= _SCREEN_KEYS
    return keys | {"window"} if normalise == "window" else keys


def misplaced(key: str, method: str) -> str:
    """Explain why `key` has no effect, and what would give it one."""
    remedies = [f'method = "{other}"' for other, keys in _OWN_KEYS.items() if key in keys]
    if key == "window":
        remedies = ['normalise = "window"']
    elif key == "options":
        remedies = ["a method that another package registers"]
    elif key in _SCREEN_KEYS and "screen" in _OWN_KEYS.get(method, ()):
        remedies = ["a screen"]
    remedy = " or ".join(remedies) or 'a screen, under method = "kalman" or "extremes"'
    return f'{key} has no effect here, with method = "{method}". It needs {remedy}. Remove it.'


def as_densities(given: Any) -> Densities:
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        pairs = {key.strip().lower(): pair for key, pair in given.items()}
        found = {key: (float(mean), float(sd)) for key, (mean, sd) in pairs.items()}
        sound = all(math.isfinite(mean) and 0 < sd < math.inf for mean, sd in found.values())
        if sound and len(found) == len(CLASSES) and found["forest"][0] != found["cleared"][0]:
            return {key: found[key] for key in CLASSES}
    raise ValueError(
        "Give each signal two different means, each with a standard deviation above 0, as in "
        "NDVI = { forest = [0, 0.1], cleared = [-0.5, 0.125] }"
    )
