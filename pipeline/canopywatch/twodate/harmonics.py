"""Level, amplitudes and phases of the seasons, with intervals, from the robust regression."""

import numpy as np
from scipy import special

from canopywatch.kernels import kalman
from canopywatch.kernels.irls import harmonic_design

CONFIDENCE = 0.9


def harmonic_names(harmonics: int) -> list[str]:
    terms = [f"{term}{n + 1}" for n in range(harmonics) for term in ("amplitude", "phase")]
    return [name + suffix for name in ("level", *terms) for suffix in ("", "_ci")]


def fit_harmonics(
    series: np.ndarray, days: np.ndarray, harmonics: int, min_sigma: float
) -> np.ndarray:
    """The values of `harmonic_names` for (date, pixel) series; NaN where too few dates fit.

    Intervals of amplitude and phase are linearised, so they hold where the season is clear.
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
    """In half an interval, for each number of observations up to `dates`.

    Robust weights favour what fits, so Student's t falls short. The widening is fitted to
    simulations with Gaussian noise.
    """
    freedom = np.maximum(np.arange(dates + 1) - coefficients, 1)
    return special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * (1.12 + 0.6 * coefficients / freedom)


def _regress(
    series: np.ndarray, days: np.ndarray, harmonics: int, min_sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the lower triangle of their covariance: the filter's first state."""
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
