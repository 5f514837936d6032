"""Trained models, loaded from their files and checked against the job."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from canopywatch.core.signals import Signal
from canopywatch.errors import InputError
from canopywatch.job import Detector
from canopywatch.job.defaults import Densities, as_densities
from canopywatch.job.models import damaged, read_model
from canopywatch.kernels.trees import LEAF, mean_vote

_DTYPES = {"roots": np.int32, "feature": np.int8, "value": np.float64, "right": np.int32}


@dataclass(frozen=True, eq=False)
class RandomForest:
    """The nodes of all trees, as `mean_vote` takes them."""

    roots: np.ndarray
    feature: np.ndarray
    value: np.ndarray
    right: np.ndarray

    @classmethod
    def from_lists(cls, lists: dict[str, list], features: int) -> Self:
        """Build the forest from a model file's lists, for a given number of `features`.

        Raises ValueError unless every path ends at a leaf, since the kernel checks nothing.
        """
        forest = cls(**{name: np.array(lists[name], dtype) for name, dtype in _DTYPES.items()})
        nodes, splits = np.arange(forest.feature.size), forest.feature != LEAF
        if not (
            forest.feature.shape == forest.value.shape == forest.right.shape == nodes.shape
            and forest.roots.ndim == 1
            and forest.roots.size
            and np.isin(forest.roots, nodes).all()
            and ((forest.feature >= LEAF) & (forest.feature < features)).all()
            and ((forest.right > nodes) & (forest.right < nodes.size))[splits].all()
            and ((forest.value >= 0) & (forest.value <= 1))[~splits].all()
        ):
            raise ValueError("its trees are broken")
        return forest

    def probability(self, features: np.ndarray, pixels: np.ndarray, day: float) -> np.ndarray:
        return mean_vote(features, self.roots, self.feature, self.value, self.right)


def training_settings(
    detector: Detector, signals: tuple[str, ...], speckle_window: int
) -> dict[str, Any]:
    """Return the settings that a model records in training, and must meet again when used."""
    keys = detector.model_dump(mode="json", include={"method", "normalise", "window", "percentile"})
    if any(detector.signal(name).is_radar for name in signals):
        keys["speckle_window"] = speckle_window
    formulas = {f"indices.{n}": detector.indices[n]["formula"] for n in detector.own_indices}
    return keys | formulas | {"signals": list(signals)}


def load_forest(location: str, settings: dict[str, Any], features: int) -> RandomForest:
    """Read a screen's file, and refuse one that was trained with other `settings`."""
    model = _read_for(location, "screen", settings)
    try:
        return RandomForest.from_lists(model["trees"], features)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise damaged(location, "screen", "its trees are broken") from None


def load_densities(detector: Detector, settings: dict[str, Any]) -> dict[str, Densities]:
    """Return each signal's densities, from the detector's table or the file that it names."""
    given = detector.densities or {}
    if isinstance(given, str):
        # Each signal's densities stand alone, so a job may watch only some of them.
        model = _read_for(given, "densities", {k: settings[k] for k in settings if k != "signals"})
        try:
            given = {name: as_densities(pair) for name, pair in model["densities"].items()}
        except (AttributeError, KeyError, ValueError):
            raise damaged(str(detector.densities), "densities", "its numbers are broken") from None
    if lacking := [name for name in settings["signals"] if name not in given]:
        raise InputError(
            f'[detector] method = "bayes" has no densities for {", ".join(lacking)}. Set '
            'densities = "densities.json" and fit them with `canopywatch train JOB POINTS`, or '
            f"give them: densities.{lacking[0]} = {{ forest = [mean, sd], cleared = [mean, sd] }}."
        )
    for name in settings["signals"]:
        check_direction(detector.signal(name), given[name], "the densities")
    return given


def check_direction(signal: Signal, densities: Densities, suspect: str) -> None:
    """Refuse densities whose classes look swapped, which would turn stable forest into change.

    `suspect` names what the user should check.
    """
    forest, cleared = densities["forest"][0], densities["cleared"][0]
    if (cleared - forest) * signal.direction <= 0:
        raise InputError(
            f"{signal.name} is {forest:.3g} in forest and {cleared:.3g} after change, which is "
            f"the wrong way round. Check {suspect}, or set directions under [detector]."
        )


def _read_for(location: str, key: str, settings: dict[str, Any]) -> dict[str, Any]:
    model = read_model(location, key)
    trained = model.get("settings")
    if not isinstance(trained, dict):
        raise damaged(location, key, "it lacks its settings")
    for name, value in settings.items():
        if trained.get(name, value) != value:
            raise InputError(
                f"{location} was trained with {name} = {trained[name]!r}, but the job has "
                f"{value!r}. Set it back, or train again."
            )
    return model
