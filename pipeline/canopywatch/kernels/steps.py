"""The step that best explains a short history, besides its seasons.

z are a signal's observations, h the rows of the design A, r the residuals of a least-squares fit
and s a series that is 0 before some view and 1 from there on. Added to the fit, s gets the
coefficient sᵀr / m, where m = sᵀs − sᵀA (AᵀA)⁻¹ Aᵀs, and lowers rᵀr by (sᵀr)² / m.
"""

import numpy as np

from canopywatch.kernels.compile import allocation, kernel, step

FEWEST_VIEWS = 3
"""A step needs this many views on either side."""
SMALLEST_NORM = 1e-3
"""Below this squared length, a column cannot be told from those before it."""


@step
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for t in range(count):
        total += a[t] * b[t]
    return total


@step
def _remove(basis: np.ndarray, columns: int, values: np.ndarray, count: int) -> None:
    """Take from `values` what the first `columns` of an orthonormal `basis` explain."""
    for j in range(columns):
        share = _dot(basis[j], values, count)
        for t in range(count):
            values[t] -= share * basis[j, t]


@step
def _make_basis(design: np.ndarray, dates: np.ndarray, count: int, basis: np.ndarray) -> None:
    """Make the design's columns orthonormal over the first `count` of the `dates`."""
    for j in range(len(basis)):
        for t in range(count):
            basis[j, t] = design[dates[t], j]
        _remove(basis, j, basis[j], count)
        norm = _dot(basis[j], basis[j], count)
        scale = 1 / np.sqrt(norm) if norm > SMALLEST_NORM else 0.0
        for t in range(count):
            basis[j, t] *= scale


@step
def _smooth(z: np.ndarray, dates: np.ndarray, count: int, smooth: np.ndarray) -> None:
    """Take the median of every three views, which drops a missed cloud and keeps a step."""
    for t in range(count):
        middle = min(max(t, 1), count - 2)
        a, b, c = z[dates[middle - 1]], z[dates[middle]], z[dates[middle + 1]]
        smooth[t] = max(min(a, b), min(max(a, b), c))


@allocation
def _fit_step(basis: np.ndarray, r: np.ndarray, count: int, steps: np.ndarray) -> float:
    """Write each signal's best step, and return the mean share of their rᵀr that it explains."""
    squares = np.array([_dot(own, own, count) + SMALLEST_NORM**2 for own in r])
    along, sums, best = np.zeros(len(basis)), np.zeros(len(r)), 0.0
    for t in range(count - 1, FEWEST_VIEWS - 1, -1):
        m, share = float(count - t), 0.0
        for j in range(len(basis)):
            along[j] += basis[j, t]
            m -= along[j] * along[j]
        for i in range(len(r)):
            sums[i] += r[i, t]
            share += sums[i] * sums[i] / (squares[i] * len(r))
        if count - t >= FEWEST_VIEWS and m > SMALLEST_NORM and share > best * m:
            best = share / m
            for i in range(len(r)):
                steps[i] = sums[i] / m
    return best


@kernel("void(f4[:, :, :], f4[:, :], f4[:, :], f4[:])")
def find_steps(
    observed: np.ndarray, design: np.ndarray, steps: np.ndarray, shares: np.ndarray
) -> None:
    """Write the (pixel, signal) `steps` of (signal, date, pixel) series, and what they explain.

    All signals step at the same view. A pixel with too few views is left as it is.
    """
    signals, length, pixels = observed.shape
    dates, basis = np.empty(length, np.intp), np.empty((design.shape[1], length))
    r = np.empty((signals, length))
    for pixel in range(pixels):
        count = 0
        for t in range(length):
            total = 0.0
            for i in range(signals):
                total += observed[i, t, pixel]
            dates[count] = t
            count += np.isfinite(total)
        if count >= len(basis) + 2 * FEWEST_VIEWS:
            _make_basis(design, dates, count, basis)
            for i in range(signals):
                _smooth(observed[i, :, pixel], dates, count, r[i])
                _remove(basis, len(basis), r[i], count)
            shares[pixel] = _fit_step(basis, r, count, steps[pixel])
