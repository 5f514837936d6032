"""BFAST Monitor's moving sum of residuals, for a signal that disturbance lowers.

A pixel's n history values give a least-squares fit with the residual scale σ. MO is the sum of
the newest h residuals over σ √n, and k counts observations from the start of the history.
"""

import numpy as np

from canopywatch.kernels.compile import kernel, step

# A pixel's model is these slots, then its coefficients. SCALE is NaN where there is no fit.
SCALE = 0  # σ √n
HISTORY = 1  # n
SPAN = 2  # h
COUNT = 3  # k
TOTAL = 4  # of the newest h residuals
SLOTS = 5

_SPIKE = 0.01
_SINGULAR = 1e-7


@step
def _despike(z: np.ndarray, n: int) -> None:
    """Replace each value that lies 1% below both its neighbours by their mean."""
    before = z[0]
    for i in range(1, n - 1):
        lowest, mean = min(before, z[i + 1]), (before + z[i + 1]) / 2
        before = z[i]
        if z[i] < lowest - _SPIKE * abs(lowest):
            z[i] = mean


@step
def _solve(system: np.ndarray) -> bool:
    """Gauss–Jordan on normal equations, with the right side and then the result last."""
    size, least = len(system), _SINGULAR * system[0, 0]
    for i in range(size):
        pivot = system[i, i]
        if not pivot > least:
            return False
        for j in range(i, size + 1):
            system[i, j] /= pivot
        for row in range(size):
            factor = system[row, i] if row != i else 0
            for j in range(i, size + 1):
                system[row, j] -= factor * system[i, j]
    return True


@kernel("void(f4[:, :, :], f4[:, ::1], f8, f8, b1, f8[:, :, :], f4[:, :, :])")
def fit_history(
    history: np.ndarray,
    design: np.ndarray,
    bandwidth: float,
    min_sigma: float,
    despike: bool,
    model: np.ndarray,
    recent: np.ndarray,
) -> None:
    """Fit (time, y, x) values. Residual number i stays in `recent[i % h]` until it is replaced."""
    size = design.shape[1]
    z, dates = np.empty(len(history) + 1), np.empty(len(history) + 1, np.int64)
    system = np.empty((size, size + 1))
    for y, x in np.ndindex(history.shape[1:]):
        n = 0
        for t in range(len(history)):
            z[n], dates[n] = history[t, y, x], t
            n += np.isfinite(z[n])
        if n < max(6, 3 * size):
            continue
        if despike:
            _despike(z, n)
        for i in range(size):
            for j in range(i, size + 1):
                total = 0.0
                for t in range(n):
                    other = np.float64(design[dates[t], j]) if j < size else z[t]
                    total += design[dates[t], i] * other
                system[i, j] = total
                if j < size:
                    system[j, i] = total
        if not _solve(system):
            continue

        h, squares, total = max(int(bandwidth * n), 1), 0.0, 0.0
        for t in range(n):
            residual = z[t]
            for i in range(size):
                residual -= design[dates[t], i] * system[i, size]
            squares += residual * residual
            if t >= n - h:
                recent[t % h, y, x] = residual
                total += recent[t % h, y, x]
        model[SCALE, y, x] = max(np.sqrt(squares / (n - size)), min_sigma) * np.sqrt(n)
        model[HISTORY, y, x] = model[COUNT, y, x] = n
        model[SPAN, y, x], model[TOTAL, y, x] = h, total
        for i in range(size):
            model[SLOTS + i, y, x] = system[i, size]


@kernel("void(f4[:, :], f4[::1], f8, f8[:, :, :], f4[:, :, :], f4[:, :], b1[:, :])")
def observe(
    values: np.ndarray,
    design: np.ndarray,
    critical: float,
    model: np.ndarray,
    recent: np.ndarray,
    residuals: np.ndarray,
    broken: np.ndarray,
) -> None:
    """Take in one (y, x) date. `broken` is where MO has fallen through its boundary."""
    for y, x in np.ndindex(values.shape):
        residuals[y, x], broken[y, x] = np.nan, False
        if not (np.isfinite(values[y, x]) and np.isfinite(model[SCALE, y, x])):
            continue
        residual = np.float64(values[y, x])
        for i in range(len(design)):
            residual -= design[i] * model[SLOTS + i, y, x]
        oldest = np.uint32(model[COUNT, y, x]) % np.uint32(model[SPAN, y, x])
        model[TOTAL, y, x] -= recent[oldest, y, x]
        recent[oldest, y, x] = residuals[y, x] = residual
        model[TOTAL, y, x] += recent[oldest, y, x]
        model[COUNT, y, x] += 1

        elapsed = model[COUNT, y, x] / model[HISTORY, y, x]
        boundary = critical * np.sqrt(2 * np.log(elapsed) if elapsed > np.e else 2.0)
        broken[y, x] = model[TOTAL, y, x] < -boundary * model[SCALE, y, x]
