"""Users' own detectors: their protocol, their checks, and the method that runs them."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any, Protocol

import cloudpickle
import numpy as np

from canopywatch.core.layers import Status
from canopywatch.detectors.base import State
from canopywatch.detectors.daily import STATUS_OF_VERDICT, DailyMethod, Day
from canopywatch.detectors.preprocessing import join_states, split_state
from canopywatch.errors import InputError
from canopywatch.job import Detector
from canopywatch.job.defaults import ENTRY_POINT_GROUP
from canopywatch.kernels import events

_PREFIX = "own_"
_TRIAL_DAYS = 8


class PixelDetector(Protocol):
    """A detector of your own, which judges each pixel by that pixel's series alone.

    Days count from the start of monitoring. Values are float32, and NaN where nothing was seen.
    """

    def fit(self, days: np.ndarray, history: np.ndarray) -> dict[str, np.ndarray]:
        """Return the state, given the (signal, time, y, x) history of one date or more.

        The state's arrays end in (y, x), and their shapes do not depend on the number of dates.
        """
        ...

    def update(
        self, day: float, values: np.ndarray, state: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take one day's (signal, y, x) values into `state`, and return a status and a departure.

        The status is (y, x): STABLE, PROVISIONAL, CONFIRMED, or SHORT_HISTORY where the pixel
        cannot be judged. The departure is (signal, y, x): the values less what was expected.
        """
        ...


@dataclass(frozen=True)
class OwnMethod(DailyMethod):
    """Runs a `PixelDetector`. A pixel that a day did not see keeps its state and its status."""

    detector: PixelDetector

    def learn(self, history: list[Day], forest: np.ndarray) -> State:
        history = [day for day in history if day.images] or [Day(-1, {})]
        values = np.stack([self._values(day, forest.shape) for day in history], axis=1)
        has_history = np.isfinite(values).any(axis=(0, 1))
        fitted = self.detector.fit(np.array([day.number for day in history]), values)
        if not isinstance(fitted, Mapping) or not all(
            np.shape(a)[-2:] == forest.shape and a.dtype.kind in "biuf" for a in fitted.values()
        ):
            raise self._fault("fit must return a dictionary of numeric arrays that end in (y, x)")
        own = {key: np.array(array) for key, array in fitted.items()}
        verdict = np.where(has_history, events.CALM, events.UNFIT).astype(np.uint8)
        return join_states(own, _PREFIX, {"has_history": has_history, "verdict": verdict})

    def judge(self, day: Day, state: State, departures: np.ndarray) -> np.ndarray:
        if not day.images:
            return state["verdict"]
        values, own = self._values(day, state["verdict"].shape), split_state(state, _PREFIX)[0]
        seen = np.isfinite(values).any(axis=0) & state["has_history"]
        updated = {key: array.copy() for key, array in own.items()}
        result = self.detector.update(day.number, values, updated)
        shapes = [*map(np.shape, result)] if isinstance(result, tuple) else None
        if shapes != [seen.shape, values.shape]:
            raise self._fault("update must return a (y, x) status and a (signal, y, x) departure")
        status, departure = map(np.asarray, result)
        if status.dtype == bool or not np.isin(status[seen], STATUS_OF_VERDICT).all():
            names = ", ".join(Status(code).name for code in STATUS_OF_VERDICT)
            raise self._fault(f"the status from update must be one of Status.{names}")
        if _layout(updated) != _layout(own):
            raise self._fault("update must keep the names, shapes and kinds of the state's arrays")
        for key, array in own.items():
            np.copyto(array, updated[key], where=seen, casting="unsafe")
        state["verdict"][seen] = (status[seen, np.newaxis] == STATUS_OF_VERDICT).argmax(axis=1)
        departures[:] = np.where(seen, departure * self._signs, np.nan)
        return state["verdict"]

    def bytes_per_pixel(self, dates: int) -> float:
        return super().bytes_per_pixel(dates) + 16 * dates * len(self.watched)

    def checked(self) -> "OwnMethod":
        """Try the detector on a few made-up pixels, and raise `InputError` if it does not serve.

        The method that is returned holds a copy, so that later changes to the user's object do
        not reach a lazy result.
        """
        if isinstance(self.detector, type):
            raise self._fault("it is a class, so call it to make an object")
        for name in ("fit", "update"):
            if not callable(getattr(self.detector, name, None)):
                raise self._fault(f"it has no method {name}")
        images = np.random.default_rng(0).random((56, len(self.signals), 3, 5), np.float32)
        try:
            cloudpickle.dumps(self.detector)
            state, whole = self._trial(images)
            short = self._trial(images[-_TRIAL_DAYS - 1 :])[0]
        except InputError:
            raise
        except Exception as error:
            raise self._fault(
                f"pickling it and trying it on a few pixels raised {error!r}"
            ) from error
        if _layout(short) != _layout(state):
            raise self._fault("the state from fit must not depend on the number of dates in shape")
        for cause, part, anew in (
            (
                "it must keep what it learns in the state, and draw no random numbers",
                np.s_[:],
                True,
            ),
            ("it must judge a pixel alone as it does in a block", np.s_[..., :1, :1], False),
        ):
            try:
                found = self._trial(images[part], anew=anew)[1]
            except Exception as error:
                raise self._fault(f"{cause}, but a trial of that raised {error!r}") from error
            if not np.allclose(found, whole[part], rtol=0.01, atol=0.001, equal_nan=True):
                raise self._fault(cause)
        return deepcopy(self)

    def _trial(self, images: np.ndarray, anew: bool = False) -> tuple[State, np.ndarray]:
        """Run a copy on (time, signal, y, x) images, or with `anew` a fresh copy for each day.

        Return the state, and for each monitored day the departures followed by the verdict.
        """
        days = [
            Day(15.0 * n, {name: [a] for name, a in zip(self.signals, image, strict=True)})
            for n, image in enumerate(images, _TRIAL_DAYS - len(images))
        ]
        method, shape = deepcopy(self), images.shape[2:]
        found = np.empty((_TRIAL_DAYS, len(self.signals) + 1, *shape))
        with warnings.catch_warnings(action="ignore"):
            state = method.learn(days[:-_TRIAL_DAYS], np.ones(shape, bool))
            for day, row in zip(days[-_TRIAL_DAYS:], found, strict=True):
                row[-1] = (deepcopy(self) if anew else method).judge(day, state, row[:-1])
        return state, found

    def _values(self, day: Day, shape: tuple[int, ...]) -> np.ndarray:
        """Return a day's signals as they were observed, as (signal, y, x)."""
        unseen = np.full(shape, np.nan, np.float32)
        images = [day.image(name) if name in day.images else unseen for name in self.signals]
        return np.array(images) * self._signs

    def _fault(self, cause: str) -> InputError:
        name = getattr(self.detector, "__name__", type(self.detector).__name__)
        return InputError(
            f"The detector {name} does not follow canopywatch.PixelDetector: {cause}."
        )


def _layout(state: State) -> dict[str, tuple]:
    return {
        key: (np.shape(a), np.asarray(a).dtype.kind.replace("u", "i")) for key, a in state.items()
    }


def registered_detector(detector: Detector) -> Any:
    """Make the detector that an installed package registers as `method`, with its `options`."""
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=detector.method):
        try:
            return entry.load()(**detector.options or {})
        except Exception as error:
            raise InputError(
                f'method = "{entry.name}" could not be made from {entry.value}: {error!r}. Check '
                "options under [detector], and that its package is installed whole."
            ) from error
    raise InputError(
        f'No package registers method = "{detector.method}". Install the one that does.'
    )
