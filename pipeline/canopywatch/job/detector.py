"""The [detector] table."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from statistics import NormalDist
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    JsonValue,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from canopywatch.core.signals import (
    BOUNDED,
    CANOPY_INDICES,
    DIRECTIONS,
    INDICES,
    OWN_MIN_SIGMA,
    RADAR_BANDS,
    RISES,
    SIGNALS,
    Signal,
    canonical_name,
    known_name,
)
from canopywatch.errors import InputError
from canopywatch.job.defaults import (
    DEFAULT_RULE,
    LARGEST_CUBE,
    Densities,
    as_densities,
    as_method,
    defaults,
    is_tuned_for_controlled,
    keys_of,
    misplaced,
)
from canopywatch.job.indices import as_signal, read_indices
from canopywatch.job.models import read_model
from canopywatch.job.table import Table
from canopywatch.job.values import Location, as_keyword, as_list, locate

_Keyword = BeforeValidator(as_keyword)
_Rule = Literal["weighted", "controlled", "joint", "cusum", "counter"]
_Direction = Annotated[Literal["rises", "falls"], _Keyword]
_LARGEST_FLOOR, _LARGEST_MEAN = 0.25, 2


def _preset_default(key: str, **limits: Any) -> Any:
    """Declare a key whose default follows the method, the preset and the rule."""
    return Field(default_factory=lambda given: defaults(given)[key], **limits)


class Detector(Table):
    """How change is found. Keys that are given override those of the preset."""

    method: Annotated[str, BeforeValidator(as_method)] = "kalman"
    """One of "kalman", "mosum", "extremes" and "bayes", or one that another package registers."""
    options: dict[str, JsonValue] | None = None
    """The keyword arguments of a registered detector."""
    preset: Annotated[Literal["puhm2020"] | None, _Keyword] = None
    screen: Location | None = None
    """The random forest that `train` wrote, or will write."""
    rule: Annotated[_Rule, _Keyword] = _preset_default("rule")
    directions: dict[str, _Direction] = Field(default_factory=dict)
    """How disturbance moves a signal. A cube's own variables become signals by being named here."""
    indices: Annotated[dict[str, dict[str, Any]], BeforeValidator(read_indices)] = Field(
        default_factory=dict
    )
    """Users' own indices for `signals`, each with a `formula`, a `direction` and a `min_sigma`."""
    signals: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    """None: those of the preset that the source has."""
    min_sigma: float | dict[str, float] | None = None
    """The noise floor of all signals, or of some by name. None: each signal's own."""
    normalise: Annotated[Literal["none", "window", "area"], _Keyword] = _preset_default("normalise")
    harmonics: int = _preset_default("harmonics", ge=0, le=3)
    alpha: float = _preset_default("alpha", gt=0, lt=1)
    cap: float | None = _preset_default("cap", gt=0)
    """Where standardised innovations are clipped. None: at the limit of the anomaly test."""
    drift: float = _preset_default("drift", ge=0)
    threshold: float = _preset_default("threshold", gt=0)
    q_trend: float = _preset_default("q_trend", ge=0, le=1)
    q_season: float = _preset_default("q_season", ge=0, le=1)
    relearn: bool = _preset_default("relearn")
    window: int = _preset_default("window", ge=5, le=151)
    """Pixels a side, of the normalising window and of local cubes."""
    percentile: float = _preset_default("percentile", gt=0, le=25)
    screen_probability: float = Field(default=0.5, gt=0, le=1)
    bandwidth: float = Field(default=0.25, gt=0, le=1)
    min_magnitude: float | dict[str, float] | None = None
    despike: bool = True
    densities: str | dict[str, Densities] | None = None
    """By signal, or the file that `train` wrote or will write."""

    def fingerprints(self) -> dict[str, str]:
        """Return a digest of each saved model's content, by the key that names it."""
        files = {"screen": self.screen, "densities": self.densities}
        return {
            key: hashlib.sha256(
                json.dumps(read_model(path, key), sort_keys=True).encode()
            ).hexdigest()
            for key, path in files.items()
            if isinstance(path, str)
        }

    @property
    def own_indices(self) -> dict[str, Signal]:
        """The records of those of `indices` that are watched."""
        watched = (name for name in self.signals or () if name in self.indices)
        return {name: as_signal(name, self.indices[name]) for name in watched}

    def signal(self, name: str) -> Signal:
        """Return the signal called `name`, with this detector's direction and noise floor."""
        signal = (SIGNALS | self.own_indices).get(name) or Signal(
            name, (name,), RISES, OWN_MIN_SIGMA
        )
        if name in self.directions:
            signal = replace(signal, direction=DIRECTIONS[self.directions[name]])
            # Earlier releases took such a name, like "ratio", for a variable of the user's own.
            if name in INDICES and name not in CANOPY_INDICES:
                signal = replace(signal, bands=(name,), min_sigma=OWN_MIN_SIGMA)
        floor = self.min_sigma.get(name) if isinstance(self.min_sigma, dict) else self.min_sigma
        return replace(signal, min_sigma=floor or signal.min_sigma)

    @field_validator("directions")
    @classmethod
    def _by_known_name(cls, directions: Mapping[str, str]) -> dict[str, str]:
        return {known_name(name) or name: direction for name, direction in directions.items()}

    @field_validator("signals")
    @classmethod
    def _known_signals(cls, names: Any, info: ValidationInfo) -> tuple[str, ...] | None:
        if names is not None and not names:
            raise ValueError("Name at least one signal, or remove the key")
        return names and tuple(dict.fromkeys(_signal_name(name, info) for name in names))

    @field_validator("min_sigma", mode="before")
    @classmethod
    def _positive_floors(cls, floors: Any, info: ValidationInfo) -> Any:
        if isinstance(floors, Mapping):
            return {_signal_name(name, info): _floor(floor) for name, floor in floors.items()}
        return floors if floors is None else _floor(floors)

    @field_validator("min_magnitude", mode="before")
    @classmethod
    def _magnitudes(cls, sizes: Any, info: ValidationInfo) -> Any:
        if isinstance(sizes, Mapping):
            return {_signal_name(name, info): _size(size) for name, size in sizes.items()}
        return sizes if sizes is None else _size(sizes)

    @field_validator("densities", mode="before")
    @classmethod
    def _file_or_table(cls, given: Any, info: ValidationInfo) -> Any:
        if isinstance(given, Mapping):
            return {
                _signal_name(name, info): as_densities(pair) for name, pair in given.items()
            } or None
        return given if given is None else locate(given)

    @field_validator("window")
    @classmethod
    def _has_centre(cls, size: int) -> int:
        if size % 2 == 0:
            raise ValueError("It must be odd, so that the window has a centre")
        return size

    @model_validator(mode="wrap")
    @classmethod
    def _with_implied_rule(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(values, Mapping) or not is_tuned_for_controlled(values):
            return validate(values)
        detector = validate({"rule": "controlled", **values})
        # The rule does not count as named, so that an output can still go on under its own.
        detector.model_fields_set.discard("rule")
        return detector

    @property
    def follows_default(self) -> bool:
        """Whether the rule is left to the release, since no rule, preset or screen is named."""
        is_named = "rule" in self.model_fields_set or self.preset or self.screen
        return self.method == "kalman" and not is_named

    @model_validator(mode="after")
    def _fits_method(self) -> Self:
        given = [key for key in sorted(self.model_fields_set) if getattr(self, key) is not None]
        for key in given:
            if key not in self._keys():
                raise ValueError(misplaced(key, self.method))
        if self.indices and not self.signals:
            raise ValueError(
                "indices has no effect without signals. Name the signals to watch, as in "
                f"signals = {json.dumps(list(self.indices))}."
            )
        if self.method == "kalman" and not self.harmonics:
            raise ValueError('harmonics = 0 is too few for method = "kalman". Give 1 to 3.')
        if self.method == "bayes" and not 0.5 <= self.threshold < 1:
            raise ValueError(
                f'threshold = {self.threshold} is a probability for method = "bayes". '
                "Give one from 0.5 to below 1."
            )
        if (self.screen or self.method == "extremes") and self.window > LARGEST_CUBE:
            raise ValueError(
                f"window = {self.window} is too wide for local cubes. Give {LARGEST_CUBE} or less."
            )
        return self

    @model_serializer(mode="wrap")
    def _without_idle_keys(self, serialise: Callable) -> dict[str, Any]:
        # A job without indices keeps the settings, and so the digests, of earlier releases.
        keys = self._keys() if self.indices else self._keys() - {"indices"}
        return {key: value for key, value in serialise(self).items() if key in keys}

    def _keys(self) -> set[str]:
        return keys_of(self.method, normalise=self.normalise, screened=self.screen is not None)

    @model_validator(mode="after")
    def _evidence_can_grow(self) -> Self:
        if self.method == "kalman" and self.rule != "counter" and self.drift >= self.clip:
            raise ValueError(
                f"drift = {self.drift} is not below {self.clip:.2f}, the most that one observation "
                "can count, so nothing would ever be detected. Lower drift, or raise cap."
            )
        return self

    @property
    def has_own_units(self) -> bool:
        """Whether any optical signal is given in the data's own unit, and not as reflectance."""
        # A user's index may have any size, so a large floor for it says nothing about the bands.
        names = set(BOUNDED).intersection(self.signals or ()) if self.indices else BOUNDED
        return any(map(self.is_own_unit, names))

    def is_own_unit(self, name: str) -> bool:
        """Tell whether a signal's noise floor or densities are too large for reflectance."""
        densities = self.densities.get(name, {}) if isinstance(self.densities, dict) else {}
        is_large = any(abs(mean) > _LARGEST_MEAN for mean, _ in densities.values())
        return name not in RADAR_BANDS and (
            is_large or self.signal(name).min_sigma >= _LARGEST_FLOOR
        )

    @property
    def gate(self) -> float:
        """The largest standardised innovation that passes the anomaly test."""
        return -NormalDist().inv_cdf(self.alpha / 2)

    @property
    def clip(self) -> float:
        return self.cap or self.gate


def rule_note(given: Detector, rule: str) -> str | None:
    """Say why `rule` is used and not the default, if the `given` settings do not name it."""
    if not given.follows_default or rule == DEFAULT_RULE:
        return None
    if given.rule == DEFAULT_RULE:
        return (
            f'This output goes on under rule = "{rule}", with which it was made. Run once with '
            "--restart to get the new default, which raises fewer false alerts."
        )
    return (
        f'cap or drift is set without a rule, so rule = "{rule}" is used, the earlier default. For '
        f'the new one, remove them or add rule = "{DEFAULT_RULE}". An output that exists then '
        "needs one run with --restart."
    )


def _signal_name(spelling: str, info: ValidationInfo) -> str:
    # Faulty indices have an error of their own, and their names need no second one.
    if "indices" not in info.data or spelling in info.data.get("directions", {}):
        return spelling
    own = {name.lower(): name for name in info.data["indices"]}
    try:
        return own.get(spelling.lower()) or canonical_name(spelling)
    except InputError as error:
        raise ValueError(
            f"{error} Define another index under [detector.indices], or name a cube's own variable "
            f'under directions, as in {{ {json.dumps(spelling)} = "falls" }}'
        ) from None


def _floor(value: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf:
            return float(value)
    raise ValueError("It must be a number above 0, or a table of them such as { NDVI = 0.02 }")


def _size(value: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 <= float(value) < math.inf:
            return float(value)
    raise ValueError("It must be a size of 0 or more, or a table of them such as { NDVI = 0.1 }")
