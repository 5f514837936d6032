"""Builds the method that a job's [detector] table describes."""

from datetime import date
from importlib.metadata import entry_points

import numpy as np

from canopywatch.detectors.base import Method
from canopywatch.detectors.bayes import Bayes
from canopywatch.detectors.controlled import START_TOLERANCE, ControlledCusum
from canopywatch.detectors.counter import KalmanCounter
from canopywatch.detectors.extremes import FEATURES, Extremes
from canopywatch.detectors.filters import Filters
from canopywatch.detectors.hidden import HiddenGround
from canopywatch.detectors.kalman import KalmanCusum
from canopywatch.detectors.models import load_densities, load_forest, training_settings
from canopywatch.detectors.mosum import Mosum
from canopywatch.detectors.own import OwnMethod, PixelDetector, registered_detector
from canopywatch.detectors.preprocessing import (
    DecibelCheck,
    Normalisation,
    OrbitOffsets,
    Prepared,
    SpeckleFilter,
    Step,
)
from canopywatch.detectors.screen import Judge, ScreenedAlerts, ScreenedExtremes
from canopywatch.job import Detector
from canopywatch.job.defaults import ENTRY_POINT_GROUP, RULES_WITH_CONTROL
from canopywatch.job.radar import with_radar_defaults
from canopywatch.job.signals import bands_of, leading_signals


def build_method(
    detector: Detector,
    signals: tuple[str, ...],
    monitor_start: date,
    *,
    speckle_window: int = 0,
    has_neighbours: bool = True,
    own: PixelDetector | None = None,
) -> Method:
    """Build the method for `signals`, with its preprocessing and its trained models.

    `speckle_window` is the side of the radar's speckle filter in pixels, or 0 for none.
    `has_neighbours` is false for separate points, which then take no part in each other's vote.
    `own` is the user's detector, if it was given as an object.
    """
    detector, start = with_radar_defaults(detector, signals), np.datetime64(monitor_start)
    settings = training_settings(detector, signals, speckle_window)
    watched = tuple(map(detector.signal, signals))
    method: Method
    if detector.screen:
        features = len(FEATURES) * len(screened_signals(detector, signals))
        forest = load_forest(detector.screen, settings, features)
        method = build_screened(detector, signals, start, forest)
    elif detector.method == "mosum":
        method = Mosum(watched, start, detector)
    elif detector.method == "extremes":
        local = detector.normalise == "window"
        method = Extremes(watched, start, detector.window, detector.percentile, local)
    elif detector.method == "bayes":
        method = Bayes(watched, start, load_densities(detector, settings), detector.threshold)
    elif detector.method == "kalman":
        method = _kalman(detector, signals, start, has_neighbours)
    else:
        own = registered_detector(detector) if own is None else own
        method = OwnMethod(watched, start, own).checked()
    method = with_steps(method, detector, start, speckle_window)
    optical = [signal.name for signal in watched if not signal.is_radar]
    if method.has_control and detector.rule == "weighted" and has_neighbours and optical:
        # Every optical sensor has B11, and Sentinel-2 has it in a quarter of the pixels.
        return HiddenGround(method, "B11" if "B11" in optical else optical[0], start)
    return method


def check_own_detector(detector: Detector, signals: tuple[str, ...], monitor_start: date) -> None:
    """Raise `InputError` if `detector` names a user's method that cannot be made or used."""
    if entry_points(group=ENTRY_POINT_GROUP, name=detector.method):
        build_method(detector, signals, monitor_start)


def build_screened(
    detector: Detector, signals: tuple[str, ...], start: np.datetime64, forest: Judge
) -> Method:
    """Build a Kalman or extremes method whose alerts `forest` screens, without preprocessing."""
    is_kalman = detector.method == "kalman"
    screen = ScreenedExtremes(
        tuple(map(detector.signal, screened_signals(detector, signals))),
        start,
        detector.window,
        detector.percentile,
        detector.normalise == ("none" if is_kalman else "window"),
        forest,
        detector.screen_probability,
    )
    return ScreenedAlerts(_kalman(detector, signals, start), screen) if is_kalman else screen


def with_steps(
    method: Method, detector: Detector, start: np.datetime64, speckle_window: int
) -> Method:
    """Return `method` behind the preprocessing that its signals and the detector call for."""
    radar = tuple(name for name in method.signals if detector.signal(name).is_radar)
    polarisations = bands_of(radar, own_indices=detector.own_indices)
    steps: list[Step] = [DecibelCheck(polarisations)] if radar else []
    if radar and speckle_window > 1:
        steps.append(SpeckleFilter(polarisations, speckle_window))
    # Local cubes normalise their own slices.
    by_window = detector.normalise == "window" and detector.method != "extremes"
    if by_window or detector.normalise == "area":
        watched = tuple(map(detector.signal, method.signals))
        window = detector.window if by_window else None
        steps.append(Normalisation(watched, window, subtracts_all=detector.method == "bayes"))
    if radar:
        steps.append(OrbitOffsets(radar, start))
    return Prepared(tuple(steps), method) if steps else method


def screened_signals(detector: Detector, signals: tuple[str, ...]) -> tuple[str, ...]:
    """Return the signals whose features a screen uses: for Kalman, only the leading ones."""
    return (leading_signals(signals) or signals[:1]) if detector.method == "kalman" else signals


def _kalman(
    detector: Detector, signals: tuple[str, ...], start: np.datetime64, has_neighbours: bool = True
) -> Method:
    if detector.rule in RULES_WITH_CONTROL:
        return ControlledCusum(Filters(detector, signals, start, START_TOLERANCE))
    filters = Filters(detector, signals, start)
    if detector.rule == "counter":
        return KalmanCounter(filters, halo=int(has_neighbours))
    return KalmanCusum(filters)
