"""The weighted rule as docs/method.md states it, in float64, for a cell with one class of forest.

Arrays are (date, pixel). Nothing relearns, and no forest was disturbed in the history.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from support.equations import design, irls

GATE = norm.ppf(0.995)
CAP, DRIFT, THRESHOLD = 2.2, 0.8, 4.4
Q = np.diag([1.5e-4, *[3e-4] * 4])
STEADY_P = np.sqrt(10 * Q * [1, 2, 2, 2, 2])
SIGNALS = ("B04", "B11", "B12", "NDMI", "NDVI")


class Innovations(NamedTuple):
    y: np.ndarray
    controlled_y: np.ndarray
    e: np.ndarray
    whole_e: np.ndarray
    season: np.ndarray


def innovations(days, z, min_sigma, is_steady=False):
    """Filter a signal that rises with disturbance, against the median of all its pixels."""
    seen, A = np.isfinite(z), design(days, 2)
    histories = (days < 0) & seen.T
    fits = [
        irls(days[own], one[own], 2, min_sigma, 1 if is_steady else 500)
        for one, own in zip(z.T, histories, strict=True)
    ]
    x, P, R = map(np.array, zip(*fits, strict=True))
    course = np.rint(x * 8 / min_sigma)
    found, last = Innovations(*np.full((4, *z.shape), np.nan), A[:, 1:] @ course[:, 1:].T), 0 * R
    for t, (day, h) in enumerate(zip(days, A, strict=True)):
        C = R
        if day >= 0:
            P = P + (seen[t] * (day - last) * R)[:, None, None] * Q
            P = R[:, None, None] * STEADY_P if is_steady else P
            last, C = np.where(seen[t], day, last), P @ h @ h + R
        y = z[t] - x @ h
        clear = np.sort(y[seen[t]])
        c = clear[(len(clear) - 1) // 2] if len(clear) >= 15 else 0
        rest, widened = y - np.clip(y, min(c, 0), max(c, 0)), C + (0.3 * c) ** 2
        found.y[t], found.controlled_y[t] = y, rest
        found.e[t], found.whole_e[t] = rest / np.sqrt(widened), y / np.sqrt(C + min_sigma**2)
        for p in np.flatnonzero((day >= 0) & (abs(found.e[t]) <= GATE)):
            k = P[p] @ h / widened[p]
            x[p], P[p] = x[p] + k * rest[p], P[p] - np.outer(k, h @ P[p])
    return found


def seasonal_noise(days, mean_e):
    distance = (days[:, None] / 365.25 * 8 - np.arange(8) + 4) % 8 - 4
    K = np.maximum(1 - abs(distance), 0)
    used = np.isfinite(mean_e) & (days < 0)[:, None]
    F = (K.T @ np.where(used, np.minimum(mean_e**2, 16), 0) + 2) / (K.T @ used + 2)
    return np.where(days[:, None] < 0, 1, K @ (np.rint(4 * np.sqrt(np.maximum(F, 1))) / 4))


def evidence(e, cap):
    return np.clip(e, -cap, cap).sum() / np.sqrt(len(e) * (len(e) + 1) / 2)


def added(S, E, w, drift):
    return max(0, (1 - w * (1 - np.clip(E / drift, 0, 1))) * S + min(w * (E - drift), THRESHOLD))


def scores(days, bands):
    """Return the score before any alert resets it, and the haze weight, of each clear view."""
    red, near, short = bands["B04"], bands["B8A"], bands["B11"]
    found = {name: innovations(days, bands[name], 0.01) for name in SIGNALS[:3]}
    found["B02"] = innovations(days, bands["B02"], 0.01, is_steady=True)
    for name, other in (("NDMI", short), ("NDVI", red)):
        found[name] = innovations(days, (other - near) / (other + near), 0.02)
    e, whole_e = (np.array([getattr(found[s], key) for s in SIGNALS]) for key in ("e", "whole_e"))
    noise = seasonal_noise(days, e.mean(axis=0))
    e, whole_e = e / noise, whole_e / noise

    blue, red, ndvi = found["B02"], found["B04"], found["NDVI"]
    dark = ndvi.controlled_y > 0.3 + 4 * np.maximum(red.controlled_y, 0)
    e = np.where(dark, np.maximum(e, CAP), e)
    whole_e = np.where(ndvi.y > 0.3 + 4 * np.maximum(red.y, 0), np.maximum(whole_e, CAP), whole_e)
    haze = blue.controlled_y - 0.6 * np.maximum(red.controlled_y, 0)
    clarity = np.where(dark, 1, np.clip(1 - haze / 0.012, 0, 1))

    score = np.full(clarity.shape, np.nan)
    for p in range(score.shape[1]):
        first, second, last = 0, 0, -np.inf
        for t in np.flatnonzero(np.isfinite(e[0, :, p]) & (days >= -365)):
            spacing, last = min((days[t] - last) / 15, 1), days[t]
            own, whole = e[:, t, p], whole_e[:, t, p]
            E = evidence(own, CAP)
            if not dark[t, p]:
                E = (max(E, evidence(own, 2 * CAP) - 0.7) if E > DRIFT else E) - 0.2
            w = max(clarity[t, p], 0.1) * (1 if own.min() > GATE else spacing)
            first = added(first, E, w, DRIFT)
            if ndvi.season[t, p] <= 0:
                w = 1 if whole.min() > GATE else spacing
                second = added(second, evidence(whole, CAP), w, DRIFT + 0.25)
            score[t, p] = max(first, second / 1.75)
            if score[t, p] > THRESHOLD:
                first = second = 0
    return score, clarity
