"""Reduce each pixel's series to a composite, to statistics or to harmonic coefficients."""

from collections.abc import Callable, Sequence

import dask.array as da
import numpy as np
import xarray as xr
from scipy import special

from canopywatch.cube.images import FLOATS
from canopywatch.cube.indices import INDICES, bands_for, signal_name, signal_series
from canopywatch.cube.rasters import open_imagery
from canopywatch.errors import InputError
from canopywatch.kernels import kalman
from canopywatch.kernels.irls import harmonic_design

STATISTICS = ("min", "p10", "p50", "p90", "max", "mean", "sd")
OBSERVATIONS = "observations"
MAX_HARMONICS = 3
_QUANTILES = {"min": 0.0, "p10": 0.1, "p50": 0.5, "p90": 0.9, "max": 1.0}
_LEAST_NOISE = 1e-4
_MAX_CHUNK_VALUES = 2**25

CONFIDENCE = 0.9


def time_features(
    cube: xr.Dataset | xr.DataArray,
    *,
    signals: Sequence[str] | None = None,
    statistics: Sequence[str] = STATISTICS,
    harmonics: int = 0,
) -> xr.Dataset:
    """Describe each pixel's series by its statistics and its seasonal cycle.

    Args:
        cube: Bands of (time, y, x), in any form that `detect` takes.
        signals: Bands and indices. The default is every band, and every index that the bands allow.
        statistics: Any of min, p10, p50, p90, max, mean and sd, taken over the clear observations.
        harmonics: The number of harmonics to fit, from 0 to 3.

    Returns:
        A lazy Dataset of float32 (y, x) variables in the signals' units, such as `B04_p50`.
        Harmonics add `_level`, and `_amplitude1` and `_phase1` (radians after 1 January) and so on,
        each with a `_ci` that is half of its 90% interval. `observations` counts the clear dates.
    """
    return describe_series(open_imagery(cube, "the cube"), signals, as_names(statistics), harmonics)


def describe_series(
    bands: xr.Dataset,
    signals: Sequence[str] | None = None,
    statistics: Sequence[str] = STATISTICS,
    harmonics: int = 0,
) -> xr.Dataset:
    """Return the `time_features` of a cube that is adapted already."""
    _check(bands, statistics, harmonics)
    bands = bands.drop_vars([name for name, band in bands.items() if "time" not in band.dims])
    series = {name: signal_series(bands, name) for name in _signal_names(bands, signals)}
    features: dict[str, da.Array] = {}
    for name, values in series.items():
        features |= _reduce(values, f"{name}_", statistics, _statistics, statistics)
        if harmonics:
            days = (bands["time"].values - np.datetime64("2000-01-01")) / np.timedelta64(1, "D")
            terms = harmonic_names(harmonics)
            features |= _reduce(
                values, f"{name}_", terms, fit_harmonics, days, harmonics, _LEAST_NOISE
            )
    clear = da.stack([da.isfinite(values) for values in series.values()]).all(axis=0)
    features[OBSERVATIONS] = clear.sum(axis=0, dtype=np.uint16)
    return _like(bands, features)


def composite(bands: xr.Dataset, statistic: str = "p50") -> xr.Dataset:
    """Replace each (time, y, x) band by one of its `STATISTICS`, which is the median by default."""
    for name, band in bands.items():
        if "time" in band.dims:
            reduced = _reduce(band.data, "", [statistic], _statistics, [statistic])
            bands = bands.assign({name: (("y", "x"), reduced[statistic])})
    return bands.drop_dims("time", errors="ignore")


def is_feature(name: str) -> bool:
    """Tell whether a variable describes the ground, and not how well the ground was observed."""
    return name != OBSERVATIONS and not name.endswith("_ci")


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """Return the names in a list, or in text that has commas between them."""
    parts = names.split(",") if isinstance(names, str) else names
    return tuple(str(part).strip() for part in parts if str(part).strip())


def _signal_names(bands: xr.Dataset, signals: Sequence[str] | None) -> list[str]:
    if not signals:
        # The hue is an angle, so its mean and percentiles mean little.
        indices = (name for name in INDICES if name != "hue" and bands_for(name, bands))
        return [*map(str, bands), *indices]
    return [signal_name(name) for name in as_names(signals)]


def _check(bands: xr.Dataset, statistics: Sequence[str], harmonics: int) -> None:
    if "time" not in bands.dims:
        raise InputError(
            f"Time features need a series, and {bands.attrs['name']} has no time dimension. Give "
            "a (time, y, x) cube, or date windows of a job."
        )
    if unknown := [name for name in statistics if name not in STATISTICS]:
        raise InputError(f"Unknown statistic {unknown[0]!r}. Known: {', '.join(STATISTICS)}.")
    if harmonics not in range(MAX_HARMONICS + 1):
        raise InputError(f"harmonics = {harmonics!r}. Give a whole number, 0 to {MAX_HARMONICS}.")
    if harmonics and bands["time"].dtype.kind != "M":
        raise InputError("Harmonics need dates. Give the cube a time coordinate of datetime64.")


def _reduce(
    series: da.Array, prefix: str, names: Sequence[str], function: Callable, *arguments: object
) -> dict[str, da.Array]:
    """Map `function`, which turns (date, pixel) values into a row for each name, over blocks."""
    if not names:
        return {}
    is_large = len(series) * series.chunksize[1] * series.chunksize[2] > _MAX_CHUNK_VALUES
    series = series.rechunk((-1, "auto", "auto") if is_large else {0: -1})
    chunks = ((len(names),), *series.chunks[1:])
    rows = series.map_blocks(_by_pixel, function, *arguments, chunks=chunks, meta=FLOATS)
    return {prefix + name: rows[number] for number, name in enumerate(names)}


def _by_pixel(block: np.ndarray, function: Callable, *arguments: object) -> np.ndarray:
    return function(block.reshape(len(block), -1), *arguments).reshape(-1, *block.shape[1:])


def _statistics(series: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the named statistics of (date, pixel) values, whatever the order of the dates."""
    seen = np.isfinite(series)
    ordered, count = np.sort(np.where(seen, series, np.nan), axis=0), seen.sum(axis=0)
    found = {
        name: _quantile(ordered, count, _QUANTILES[name]) for name in names if name in _QUANTILES
    }
    if {"mean", "sd"} & set(names):
        total, squares = np.zeros((2, len(count)))
        for values in ordered[: count.max()]:
            above = np.fmax(values - ordered[0], 0).astype(float)
            total += above
            squares += above * above
        size = np.where(count > 0, count, np.nan)
        found["mean"] = ordered[0] + total / size
        found["sd"] = np.sqrt(np.maximum(squares / size - (total / size) ** 2, 0))
    return np.array([found[name] for name in names], np.float32)


def _quantile(ordered: np.ndarray, count: np.ndarray, share: float) -> np.ndarray:
    place, pixels = np.maximum(count - 1, 0) * share, np.arange(len(count))
    low, high = (ordered[side(place).astype(np.intp), pixels] for side in (np.floor, np.ceil))
    return low + (high - low) * (place % 1)


def _like(bands: xr.Dataset, arrays: dict[str, da.Array]) -> xr.Dataset:
    coords = {name: coord for name, coord in bands.coords.items() if "time" not in coord.dims}
    dataset = xr.Dataset({name: (("y", "x"), array) for name, array in arrays.items()}, coords)
    return dataset.rio.write_crs(bands.rio.crs) if bands.rio.crs else dataset


def harmonic_names(harmonics: int) -> list[str]:
    """Name the rows that `fit_harmonics` returns."""
    terms = [f"{term}{n + 1}" for n in range(harmonics) for term in ("amplitude", "phase")]
    return [name + suffix for name in ("level", *terms) for suffix in ("", "_ci")]


def fit_harmonics(
    series: np.ndarray, days: np.ndarray, harmonics: int, min_sigma: float
) -> np.ndarray:
    """Fit harmonics robustly to (date, pixel) values, and return a row for each coefficient.

    `harmonic_names` names the rows, which are NaN where too few dates are clear. The intervals of
    amplitude and phase are linearised, so they hold where the season is distinct.
    """
    x, covariance = _regress(series, days, harmonics, min_sigma)
    t = _standard_errors_needed(len(days), len(x))[np.isfinite(series).sum(axis=0)]
    values = [x[0], t * np.sqrt(covariance[0, 0])]
    for i in range(1, len(x), 2):
        cos, sin = x[i], x[i + 1]
        cc, cs, ss = covariance[i, i], covariance[i + 1, i], covariance[i + 1, i + 1]
        amplitude = np.hypot(cos, sin)
        with np.errstate(all="ignore"):
            along = np.sqrt(cos * cos * cc + 2 * cos * sin * cs + sin * sin * ss) / amplitude
            across = np.sqrt(sin * sin * cc - 2 * cos * sin * cs + cos * cos * ss) / amplitude**2
        values += [amplitude, t * along, np.arctan2(sin, cos), np.minimum(t * across, np.pi)]
    return np.array(values, np.float32)


def _standard_errors_needed(dates: int, coefficients: int) -> np.ndarray:
    """Return the standard errors in half an interval, for 0 to `dates` observations.

    Robust weights favour what fits, so Student's t falls short. The widening is fitted to
    simulations with Gaussian noise.
    """
    freedom = np.maximum(np.arange(dates + 1) - coefficients, 1)
    return special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * (1.12 + 0.6 * coefficients / freedom)


def _regress(
    series: np.ndarray, days: np.ndarray, harmonics: int, min_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the lower triangle of their covariance, for each pixel."""
    design, days = harmonic_design(days, harmonics), days.astype(np.float32)
    series, n = np.ascontiguousarray(series, np.float32), design.shape[1]
    settings = np.array(kalman.FilterSettings(min_sigma, np.inf, 0, 0, 0), np.float32)
    blank = np.full((kalman.state_length(harmonics), series.shape[1]), np.nan, np.float32)
    state, _, _ = kalman.filter_pixels(
        series, design, days, series[:0], design[:0], days[:0], settings, blank
    )
    fitted = np.where(state[kalman.JOIN_DAY] == kalman.JOINED, state[kalman.SLOTS :], np.nan)
    covariance = np.zeros((n, n, series.shape[1]))
    covariance[np.tril_indices(n)] = fitted[n:]
    return fitted[:n].astype(float), covariance
