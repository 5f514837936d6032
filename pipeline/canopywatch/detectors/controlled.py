"""The default detector: the Kalman filter, judged against like forest on the same date."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from canopywatch.core.dates import as_yyyymmdd, days_since
from canopywatch.core.layers import (
    LAST_INTACT_DATE,
    LATEST_CHANGE_DATE,
    LIFE_LAYERS,
    PROVISIONAL_LAYERS,
    WORSENED_ONSET_DATE,
    Confidence,
    Layer,
    Status,
    monitoring_layers,
)
from canopywatch.core.observations import Observations
from canopywatch.core.signals import SIGNALS, Signal
from canopywatch.detectors import control, history, life, pooling, stress, weights
from canopywatch.detectors.base import NO_OBSERVER, Observer, State
from canopywatch.detectors.filters import Filters, by_row, filter_key, strip_height
from canopywatch.detectors.kalman import PROVISIONAL_SHARE, alert_layers, is_provisional
from canopywatch.job.signals import judges_colour
from canopywatch.kernels import cusum, kalman, onset, tracks
from canopywatch.kernels import life as slots
from canopywatch.kernels.control import (
    CLASSES,
    CONTROLLED,
    COURSE_STEPS,
    DEVIATION,
    EXCUSED,
    INNOVATION,
    STRESS,
    UNCONTROLLED,
    filter_with_control,
)
from canopywatch.kernels.irls import harmonic_design
from canopywatch.kernels.lanes import WIDTH
from canopywatch.kernels.pixels import adjacent, aligned, doubled
from canopywatch.kernels.weights import SLOTS as WEIGHT_SLOTS

TESTED_HISTORY_DAYS = 365
"""The end of the history is scanned too, so that forest felled then raises no new alert."""
START_TOLERANCE = 0.1
"""The fit's Huber rounds end at steps of this many sigmas. That is the standard error of a level
from a hundred observations, and the bisquare rounds follow."""

SECOND_TRACK = {"controlled": (0.2, 1.6), "weighted": (0.25, 1.75)}
"""The second track's drift is larger by the first number, and its threshold by the factor."""

_REPORTED = {
    "departure": INNOVATION,
    "deviation": DEVIATION,
    "control": EXCUSED,
    "standardised": CONTROLLED,
}


@dataclass(frozen=True)
class ControlledCusum:
    """Confirms a change that like forest does not share, or that is too strong to be weather."""

    filters: Filters
    halo = 0
    has_control = True
    area_percentile = None

    @property
    def is_weighted(self) -> bool:
        """Whether the rule is "weighted". Otherwise it is "controlled", whose results are fixed."""
        return self.filters.detector.rule == "weighted"

    @property
    def signals(self) -> tuple[str, ...]:
        return self.filters.signals

    @property
    def layers(self) -> tuple[Layer, ...]:
        dates = (
            (LAST_INTACT_DATE, WORSENED_ONSET_DATE, *PROVISIONAL_LAYERS) if self.is_weighted else ()
        )
        return (*monitoring_layers(self.signals), LATEST_CHANGE_DATE, *LIFE_LAYERS, *dates)

    @cached_property
    def watched(self) -> tuple[Signal, ...]:
        return tuple(map(self.filters.detector.signal, self.signals))

    @cached_property
    def sensors(self) -> np.ndarray:
        """A number for each signal, shared by those that are observed together."""
        kinds = [
            (s.is_radar, "" if s.formula or s.name in SIGNALS else s.name) for s in self.watched
        ]
        return np.array([sorted(set(kinds)).index(kind) for kind in kinds])

    @cached_property
    def judges_colour(self) -> bool:
        """Whether it tests views for haze and for loss that darkens."""
        return judges_colour(self.filters.detector, self.signals)

    def all_filters(self, observations: Observations) -> Filters:
        """Return the watched signals' filters, and steady ones for bands that only tell haze."""
        bands = weights.haze_bands(observations, self.signals) if self.judges_colour else ()
        return replace(self.filters, signals=(*self.signals, *bands), steady=bands)

    @property
    def _weights_length(self) -> int:
        return WEIGHT_SLOTS * (self.sensors.max() + 1) if self.is_weighted else 0

    @property
    def _scan_length(self) -> int:
        return self._onset_slot + (onset.SLOTS if self.is_weighted else 0)

    @property
    def _onset_slot(self) -> int:
        return tracks.sensor_slot(0, self.sensors.max() + 1, len(self.signals))

    @property
    def _life_length(self) -> int:
        return slots.WEIGHTED_SLOTS if self.is_weighted else slots.SLOTS

    def _sensor_slots(self, slot: int) -> list[int]:
        return [tracks.sensor_slot(slot, n, len(self.signals)) for n in np.unique(self.sensors)]

    def bytes_per_pixel(self, dates: int) -> float:
        blue = self.judges_colour * kalman.state_length(self.filters.detector.harmonics, True)
        rows = self._scan_length + self._life_length + self._weights_length
        tiles = pooling.bytes_per_pixel(len(self.signals), dates) if self.is_weighted else 0
        return 1.25 * (self.filters.bytes_per_pixel + 4 * blue) + 4 * rows + tiles

    def start(self, observations: Observations) -> State:
        """Fit the history, and choose the control's sample and classes from it."""
        filters, shape = self.all_filters(observations), observations.forest.shape
        state = filters.fit(observations)
        if self.is_weighted:
            history.forget_cleared(filters, self.watched, observations, state)
        is_seen = self.filters.coverage(state, shape)[0] != Status.NO_DATA
        state["sample"] = control.choose_sample(observations.forest & is_seen, observations.cells)
        for signal in map(filters.detector.signal, filters.signals):
            fitted = state[filter_key(signal.name)]
            x = fitted[kalman.SLOTS :][: 2 * self.filters.detector.harmonics + 1]
            course = np.rint(x * np.float32(COURSE_STEPS / signal.min_sigma))
            since = np.full_like(course[:1], -TESTED_HISTORY_DAYS - 1)
            course = np.concatenate([course, since])
            course[:, fitted[kalman.JOIN_DAY] != kalman.JOINED] = np.nan
            factor = observations.series(signal.name).factor
            classes = control.classify(course, factor, state["sample"], observations.cells)
            state[control.class_key(signal.name)] = classes
            if signal in self.watched:
                state[_course_key(signal)] = course

        state["scan"] = np.zeros((self._scan_length, *shape), np.float32)
        state["scan"][self._sensor_slots(tracks.RESTED_DAY)] = -TESTED_HISTORY_DAYS
        state["life"] = np.zeros((self._life_length, *shape), np.float32)
        leading, greenness = stress.stressed_signal(self.signals), life.greenness_of(self.watched)
        seasons = state[_course_key(greenness)] if greenness else None
        if self.is_weighted:
            state["scan"][self._onset_slot + onset.CLEAR_DAY] = np.nan
            state[weights.WEIGHTS] = np.zeros((self._weights_length, *shape), np.float32)
            state |= pooling.start(observations, self.watched, seasons)
        return state | stress.start(
            state["sample"], shape, state[control.class_key(leading)], seasons
        )

    def advance(
        self, observations: Observations, state: State | None, observer: Observer = NO_OBSERVER
    ) -> State:
        observer.tested(observations)
        if self.is_weighted:
            observations = weights.recent(observations, self.filters.monitor_start)
        state = state or self.start(observations)
        days = days_since(observations.times, self.filters.monitor_start)
        design = harmonic_design(days, self.filters.detector.harmonics)
        # The weighted rule learns the seasons' noise from the whole history.
        first = 0 if self.is_weighted else np.searchsorted(days, -TESTED_HISTORY_DAYS)
        dates = slice(int(first), None)
        if days[dates].size:
            _Scan(self, observations, state, dates, days[dates], design[dates], observer).run()
            self._follow_alerts(observations, state, days, design)
        return state

    def _follow_alerts(
        self, observations: Observations, state: State, days: np.ndarray, design: np.ndarray
    ) -> None:
        lives, courses = state["life"], {s: state[_course_key(s)] for s in self.watched}
        with pooling.merged_scan(state, len(self.signals)) as scan:
            is_new = (scan[cusum.ALERTS] > 0) & (lives[slots.KIND] == 0)
            new = np.nonzero(is_new & observations.forest)
            lives[slots.KIND][new] = self._first_kinds(scan, new)
            life.follow(observations, days, design, courses, scan[cusum.CHANGE_DAY], lives)

    def _first_kinds(self, scan: np.ndarray, pixels: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the kind at confirmation of the alerted `pixels`, given as rows and columns."""
        means, steps = self._magnitudes(scan)[:, pixels[0], pixels[1]], scan[tracks.STEP][pixels]
        return life.first_kind(self.watched, means, steps, self.is_weighted)

    def _magnitudes(self, scan: np.ndarray) -> np.ndarray:
        count = len(self.signals)
        return scan[tracks.RUN + 2 * count :][:count]

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        with pooling.merged_scan(state, len(self.signals)) as scan:
            layers = self._layers_of(state, scan)
        if self.is_weighted:
            pooling.enter_dates(state, self.filters.monitor_start, layers)
        return layers

    def _layers_of(self, state: State, scan: np.ndarray) -> dict[str, np.ndarray]:
        lives, start = state["life"], self.filters.monitor_start
        status, last_observed = self.filters.coverage(state, scan.shape[1:])
        is_watched = status == Status.STABLE
        detector = self.filters.detector
        second = sum(scan[slot] for slot in self._sensor_slots(tracks.SECOND_SUM))
        factor = SECOND_TRACK[detector.rule][1] if self.is_weighted else 1
        is_early = second > tracks.PROVISIONAL_SECOND * factor * detector.threshold
        if self.is_weighted:
            is_near = is_early | (scan[cusum.SCORE] > PROVISIONAL_SHARE * detector.threshold)
            is_suspected = weights.is_suspected(state[weights.WEIGHTS], is_near)
            is_suspected &= scan[cusum.RUN_LENGTH] > 0
        else:
            is_suspected = is_early | is_provisional(scan, detector)
        status[is_watched & is_suspected] = Status.PROVISIONAL
        status[is_watched & (scan[tracks.WAITING] > 0)] = Status.SHORT_HISTORY
        layers = alert_layers(scan, status, self._magnitudes(scan), start)

        provisional, count = np.nonzero(status == Status.PROVISIONAL), len(self.signals)
        run = scan[tracks.RUN : tracks.RUN + 2 * count][:, provisional[0], provisional[1]]
        means = run[:count] / np.where(run[count:] > 0, run[count:], np.nan)
        kind = lives[slots.KIND].astype(np.uint8)
        steps = scan[tracks.RUN_STEP][provisional]
        kind[provisional] = life.first_kind(self.watched, means, steps, self.is_weighted)
        confidence = np.zeros(status.shape, np.uint8)
        confidence[provisional] = Confidence.LOW
        confidence[status == Status.CONFIRMED] = Confidence.HIGH
        confidence[scan[tracks.RECONFIRMED] > 0] = Confidence.HIGHEST
        confirmed, first_kind = np.nonzero(status == Status.CONFIRMED), np.zeros_like(kind)
        first_kind[confirmed] = self._first_kinds(scan, confirmed)
        worsened, recovered = lives[slots.WORSENED_DAY], lives[slots.RECOVERED_DAY]
        if self.is_weighted:
            intact = np.where(
                scan[cusum.ALERTS] > 0, scan[self._onset_slot + onset.INTACT_DAY], np.nan
            )
            layers[LAST_INTACT_DATE.name] = as_yyyymmdd(intact, start)
            began = lives[slots.WORSENED_ONSET_DAY]
            layers[WORSENED_ONSET_DATE.name] = as_yyyymmdd(began, start, worsened > 0)
            is_open = status == Status.PROVISIONAL
            layers |= weights.provisional_layers(state[weights.WEIGHTS], is_open, start)
        return layers | {
            "last_observed": last_observed,
            "confidence": confidence,
            "change_kind": kind,
            "first_kind": first_kind,
            "worsened_date": as_yyyymmdd(worsened, start, worsened > 0),
            "recovered_date": as_yyyymmdd(recovered, start, recovered > 0),
        }


def _course_key(signal: Signal) -> str:
    return f"course_{signal.name}"


@dataclass
class _Scan:
    """Takes a block's state through some dates: first the control, then strip by strip."""

    method: ControlledCusum
    observations: Observations
    state: State
    dates: slice
    days: np.ndarray
    design: np.ndarray
    observer: Observer

    def __post_init__(self) -> None:
        shape, filters = self.observations.forest.shape, self.method.all_filters(self.observations)
        filtered = tuple(map(filters.detector.signal, filters.signals))
        self.series = {signal: self.observations.series(signal.name) for signal in filtered}
        self.bands, columns = self.observations.cells.spans(shape)
        self.cell_columns = np.arange(len(columns)).repeat([c.stop - c.start for c in columns])
        self.by_factor = [[s for s in filtered if self.series[s].factor == n] for n in (1, 2)]
        last = EXCUSED if self.method.judges_colour else INNOVATION
        self.quantities = 1 + (last if self.observer is NO_OBSERVER else DEVIATION)
        # The early dates, before those that are tested, only tell the watched signals' noise.
        self.early = int(np.searchsorted(self.days, -TESTED_HISTORY_DAYS))
        self.tested = self.days[self.early :]
        self.skipped = {s: self.early if s.name in filters.steady else 0 for s in filtered}
        self.settings = {s: filters.settings(s.name) for s in filtered}
        # The weighted rule has more results for each pixel, and reads them more often.
        share = 0.5 if self.method.is_weighted else 1
        self.height = strip_height(shape, len(self.days), share)
        self.is_pooled = pooling.TILES in self.state
        if self.is_pooled:
            self.height += -self.height % pooling.SIDE
        self.order = [*self.by_factor[0], *self.by_factor[1]]
        self.places = np.array([self.order.index(signal) for signal in self.method.watched])
        self.per_group = self.early + len(self.tested) * self.quantities
        # By resolution, the filters' results as (y, signal, …), in the order that the scan reads.
        self.buffers = [
            aligned(
                (self.height // n, len(group), -(-shape[1] // n // WIDTH) * self.per_group, WIDTH)
            )
            for n, group in enumerate(self.by_factor, 1)
        ]

    def run(self) -> None:
        controls = {signal: self._measure_control(signal) for signal in self.series}
        name = stress.stressed_signal(self.method.signals)
        leading = controls[self.method.watched[self.method.signals.index(name)]]
        stress.extend(self.state, self.tested, leading[self.early :, ..., STRESS])
        columns = self.cell_columns[-1] + 1
        for number, band in enumerate(self.bands):
            cells = slice(number * columns, (number + 1) * columns)
            tables = {
                signal: table[:, cells].reshape(len(table), columns * CLASSES, table.shape[-1])
                for signal, table in controls.items()
            }
            self._run_band(band, tables)

    def _run_band(self, band: slice, tables: dict[Signal, np.ndarray]) -> None:
        """Filter, scan and pool the rows of one row of cells, whose controls are `tables`."""
        pool = self.is_pooled and pooling.Pool(self.state, self.observations, band, self.tested)
        for rows in self._strips(band):
            results = {s: self._filter(s, rows, table) for s, table in tables.items()}
            reports = self._scan(rows)
            if pool:
                pool.add(rows, self.buffers, self.places, self.quantities)
            if self.observer is not NO_OBSERVER:
                self._report(results, reports, rows)
        if pool:
            pool.scan(self.observer)

    def _strips(self, band: slice) -> Iterator[slice]:
        for top in range(band.start, band.stop, self.height):
            rows = slice(top, min(top + self.height, band.stop))
            if self.observations.forest[rows].any():
                yield rows

    def _dates(self, signal: Signal) -> slice:
        return slice(self.dates.start + self.skipped[signal], None)

    def _arguments(self, signal: Signal) -> tuple:
        own, direction = slice(self.skipped[signal], None), np.float32(signal.direction)
        return self.design[own], self.days[own], self.settings[signal], direction

    def _measure_control(self, signal: Signal) -> np.ndarray:
        filters, classes = (
            self.state[filter_key(signal.name)],
            self.state[control.class_key(signal.name)],
        )
        cells, arguments = len(self.bands) * (self.cell_columns[-1] + 1), self._arguments(signal)
        series, sample = self.series[signal], self.state["sample"]
        dates = self._dates(signal)
        return control.measure(series, dates, arguments, filters, classes, sample, cells)

    def _filter(self, signal: Signal, rows: slice, table: np.ndarray) -> np.ndarray:
        """Filter one signal in a strip. Returns a view of the results on the tested dates, as
        (y, group of lanes, date, quantity, lane)."""
        series, state = self.series[signal], self.state
        factor = series.factor
        own = slice(rows.start // factor, rows.stop // factor)
        place = self.by_factor[factor - 1].index(signal)
        results = self.buffers[factor - 1][: own.stop - own.start, place]
        classes = state[control.class_key(signal.name)][own] + CLASSES * self.cell_columns[::factor]
        filters = state[filter_key(signal.name)]
        course = state.get(_course_key(signal), filters[:0])
        filter_with_control(
            by_row(adjacent(series.read(own, self._dates(signal)))),
            *self._arguments(signal),
            table,
            classes[:, np.newaxis].astype(np.float32),
            by_row(filters[:, own]),
            by_row(course[:, own]),
            self.early - self.skipped[signal],
            self.quantities,
            results,
        )
        results = results.reshape(len(results), -1, self.per_group, WIDTH)[:, :, self.early :]
        results = results.reshape(*results.shape[:2], len(self.tested), self.quantities, WIDTH)
        if self.method.is_weighted and signal.is_radar:
            # Frost darkens all forest as much as a felling does, so radar never evades the control.
            whole = results[..., UNCONTROLLED, :]
            np.minimum(whole, results[..., CONTROLLED, :], out=whole)
        return results

    def _scan(self, rows: slice) -> np.ndarray:
        """Scan a filtered strip. An observer gets its reports, as (quantity, time, y, x)."""
        detector, scan = self.method.filters.detector, self.state["scan"][:, rows]
        extra_drift, factor = SECOND_TRACK[detector.rule]
        settings = tracks.TrackSettings(
            detector.clip,
            detector.drift,
            detector.threshold,
            detector.gate,
            detector.drift + extra_drift,
            detector.threshold * factor,
            self.method.is_weighted,
            detector.clip * weights.BLUE_CAP,
            weights.BLUE_DISCOUNT,
            weights.BLUE_DRIFT,
        )
        named = {s.name: n for n, s in enumerate(self.order) if self.method.judges_colour}
        roles = np.array([named.get(name, -1) for name in weights.ROLES])
        weighed = self.state[weights.WEIGHTS][:, rows] if self.method.is_weighted else scan[:0]
        kinds = 0 if self.observer is NO_OBSERVER else tracks.REPORTS
        reported = kinds * len(self.tested)
        reports, greenness = np.empty((reported, *scan.shape[1:]), "f4"), self._greenness(rows)
        fine, coarse = (buffer.transpose(1, 2, 0, 3) for buffer in self.buffers)
        # Even rows and odd rows take turns, since they share their coarse rows.
        step = 2 if len(coarse) else 1
        for part in (np.s_[..., first : scan.shape[1] : step, :] for first in range(step)):
            height = scan[part].shape[1]
            shared = coarse[..., :height, :] if step == 2 else fine[:0][part]
            tracks.scan_tracks(
                by_row(fine[part]),
                by_row(shared),
                self.early,
                self.places,
                self.method.sensors,
                roles,
                by_row(greenness[part]),
                self.design,
                self.days,
                np.array(settings, np.float32),
                by_row(scan[part]),
                by_row(weighed[part]),
                np.arange(reported),
                out=by_row(reports[part]),
            )
        return reports.reshape(kinds, len(self.tested), *scan.shape[1:])

    def _greenness(self, rows: slice) -> np.ndarray:
        """Return the course that tells when pixels are in leaf, or else one without seasons."""
        signal = life.greenness_of(self.method.watched)
        if signal is None:
            return np.zeros((self.design.shape[1] + 1, *self.observations.forest[rows].shape), "f4")
        course = self.state[_course_key(signal)]
        if self.series[signal].factor == 1:
            return course[:, rows]
        return doubled(course[:, rows.start // 2 : rows.stop // 2])

    def _as_images(self, signal: Signal, results: np.ndarray) -> list[np.ndarray]:
        """Rearrange what `_filter` returns into a (time, y, x) array for each quantity."""
        factor, images = self.series[signal].factor, results.transpose(3, 2, 0, 1, 4)
        images = images.reshape(*images.shape[:3], images.shape[3] * WIDTH)
        images = images[..., : self.observations.forest.shape[1] // factor]
        return list(images if factor == 1 else map(doubled, images))

    def _report(self, results: dict[Signal, np.ndarray], reports: np.ndarray, rows: slice) -> None:
        monitored = self.tested >= 0
        by_signal = [self._as_images(signal, results[signal]) for signal in self.method.watched]
        for name, quantity in _REPORTED.items():
            images = [values[quantity] for values in by_signal]
            self.observer.by_acquisition(name, np.array(images)[:, monitored], rows)
        self.observer.by_acquisition("cusum", reports[tracks.REPORTED_SCORE, monitored], rows)
        if self.method.judges_colour and {weights.BLUE, weights.RED} <= {s.name for s in results}:
            haze = reports[tracks.REPORTED_HAZE, monitored]
            self.observer.by_acquisition("haze_weight", haze, rows)
