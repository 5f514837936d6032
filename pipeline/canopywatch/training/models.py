"""From labelled samples to a random forest or to densities, as plain numbers."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from canopywatch.detectors.trained import check_direction
from canopywatch.errors import InputError
from canopywatch.job.methods import Densities
from canopywatch.kernels.trees import LEAF
from canopywatch.signals import Signal
from canopywatch.training.samples import Samples

FEWEST_POINTS = 10
TREES = 500
_MOST_LEAVES = 512
"""Keeps a forest to a few megabytes, since it travels to every worker."""


def require_sklearn() -> None:
    if find_spec("sklearn") is None:
        raise InputError(
            "Training a screen needs scikit-learn. Install canopywatch with its learn extra."
        )


def grow_forest(samples: Samples, is_change: np.ndarray) -> dict[str, list]:
    from sklearn.ensemble import RandomForestClassifier

    true, false = _count_points(samples, is_change), _count_points(samples, ~is_change)
    if min(true, false) < FEWEST_POINTS:
        raise InputError(
            f"The detector raises true alerts at {true} of the points and false ones at {false}, "
            f"and the screen needs {FEWEST_POINTS} of each. Add points where an unscreened run "
            "shows change, or make the detector more sensitive."
        )
    # A point counts once in each class, however many candidates it raised.
    _, group, sizes = np.unique(
        2 * samples.references + is_change, return_inverse=True, return_counts=True
    )
    forest = RandomForestClassifier(TREES, max_leaf_nodes=_MOST_LEAVES, random_state=0)
    return as_lists(forest.fit(samples.values, is_change, sample_weight=1 / sizes[group]))


def as_lists(forest: Any) -> dict[str, list]:
    """A fitted scikit-learn forest of two classes, with each left child after its parent."""
    lists: dict[str, list] = {"roots": [], "feature": [], "value": [], "right": []}
    for tree in (estimator.tree_ for estimator in forest.estimators_):
        lefts, rights, features = tree.children_left, tree.children_right, tree.feature
        values = np.where(lefts < 0, tree.value[:, 0, 1], tree.threshold).tolist()
        lists["roots"].append(len(lists["feature"]))
        waiting: list[tuple[int, int | None]] = [(0, None)]
        while waiting:
            node, right_of = waiting.pop()
            place = len(lists["feature"])
            if right_of is not None:
                lists["right"][right_of] = place
            lists["feature"].append(LEAF if lefts[node] < 0 else int(features[node]))
            lists["value"].append(values[node])
            lists["right"].append(0)
            if lefts[node] >= 0:
                waiting += [(rights[node], place), (lefts[node], None)]
    return lists


def fit_densities(samples: Samples, is_change: np.ndarray, signals: tuple[Signal, ...]) -> dict:
    densities: dict[str, Densities] = {}
    for signal, values in zip(signals, samples.values.T.astype(np.float64), strict=True):
        densities[signal.name] = own = {}
        for name, member in (("forest", ~is_change), ("cleared", is_change)):
            rows = member & np.isfinite(values)
            if (count := _count_points(samples, rows)) < FEWEST_POINTS:
                raise InputError(
                    f"{signal.name} shows only {count} of the points while {name}, and its "
                    f"densities need {FEWEST_POINTS}. Add points inside the forest mask and the "
                    "period, or remove the signal."
                )
            spread = max(values[rows].std(ddof=1), signal.min_sigma)
            own[name] = round(float(values[rows].mean()), 6), round(float(spread), 6)
        check_direction(signal, own, "the points' labels and dates")
    return densities


def _count_points(samples: Samples, rows: np.ndarray) -> int:
    return len(np.unique(samples.references[rows]))
