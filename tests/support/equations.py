"""The method as its equations read: one pixel, float64, with the rotating state."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2


@dataclass
class Filtered:
    x0: np.ndarray
    R: float
    innovation: np.ndarray
    standardised: np.ndarray


def frequencies(harmonics):
    return 2 * np.pi * np.arange(1, harmonics + 1) / 365.25


def design(days, harmonics):
    waves = [f(w * days) for w in frequencies(harmonics) for f in (np.cos, np.sin)]
    return np.column_stack([np.ones(len(days)), *waves])


def irls(days, z, harmonics, min_sigma, huber_rounds=500):
    """x, P and R from the valid observations z."""
    A = design(days, harmonics)

    def fit(w):
        return np.linalg.solve(A.T @ (w[:, None] * A), A.T @ (w * z))

    def scaled(x):
        r = z - A @ x
        return r / max(np.median(np.abs(r)) / 0.6745, 1e-12)

    x = fit(np.ones(len(z)))
    for _ in range(huber_rounds):
        before, x = x, fit(np.minimum(1, 1.345 / np.maximum(np.abs(scaled(x)), 1e-12)))
        if np.abs(x - before).max() < 1e-9:
            break
    for _ in range(2):
        u = scaled(x)
        w = np.where(np.abs(u) < 4.685, (1 - (u / 4.685) ** 2) ** 2, 0)
        x = fit(w)
    R = max(np.sum(w * (z - A @ x) ** 2) / (len(z) - A.shape[1]), min_sigma**2)
    return x, R * np.linalg.inv(A.T @ (w[:, None] * A)), R


def kalman(days, z, *, harmonics, min_sigma, alpha, q_trend, q_season, accepted=None):
    """Fit the days before 0, then filter the rest. NaN in z is a masked observation.

    `accepted` replaces the anomaly test's verdict on each monitoring day, if it is given.
    """
    history = (days < 0) & np.isfinite(z)
    x, P, R = irls(days[history], z[history], harmonics, min_sigma)
    result = Filtered(x.copy(), R, *np.full((2, (days >= 0).sum()), np.nan))
    h = np.array([1.0, *[1.0, 0.0] * harmonics])
    g, now = np.sqrt(chi2.ppf(1 - alpha, 1)), 0.0
    for t, (day, value) in enumerate(zip(days[days >= 0], z[days >= 0], strict=True)):
        dt, now = day - now, day
        Phi = np.eye(len(x))
        for j, w in enumerate(frequencies(harmonics)):
            c, s = np.cos(w * dt), np.sin(w * dt)
            Phi[2 * j + 1 : 2 * j + 3, 2 * j + 1 : 2 * j + 3] = [[c, s], [-s, c]]
        x = Phi @ x
        P = Phi @ P @ Phi.T + dt * R * np.diag([q_trend, *[q_season] * (2 * harmonics)])
        if np.isfinite(value):
            y, C = value - h @ x, h @ P @ h + R
            result.innovation[t], result.standardised[t] = y, y / np.sqrt(C)
            if abs(y) / np.sqrt(C) <= g if accepted is None else accepted[t]:
                k = P @ h / C
                x, P = x + k * y, P - np.outer(k, h @ P)
    return result


def cusum_alerts(standardised, *, alpha, drift, threshold):
    """The indices of the alerts, for innovations (signal, time) that rise with disturbance."""
    g = np.sqrt(chi2.ppf(1 - alpha, 1))
    S, alerts = np.zeros(len(standardised)), []
    for t, e in enumerate(standardised.T):
        S = np.where(np.isfinite(e), np.maximum(0, S + np.clip(e, -g, g) - drift), S)
        if S.sum() > threshold * len(S):
            alerts.append(t)
            S[:] = 0
    return alerts


def joint_alerts(days, standardised, *, alpha, cap, drift, threshold):
    """Like `cusum_alerts`, for the joint rule."""
    g = np.sqrt(chi2.ppf(1 - alpha, 1))
    shares, previous, alerts = np.zeros(len(standardised)), np.full(len(standardised), -np.inf), []
    for t, (day, e) in enumerate(zip(days, standardised.T, strict=True)):
        seen = np.isfinite(e)
        if n := seen.sum():
            E = np.clip(e[seen], -cap, cap).sum() / np.sqrt(n * (n + 1) / 2)
            w = 1 if (e[seen] > g).all() else np.minimum((day - previous[seen]) / 15, 1).mean()
            shares[seen] = (
                max(0, np.clip(E / drift, 0, 1) * shares[seen].sum() + w * (E - drift)) / n
            )
            previous[seen] = day
        if shares.sum() > threshold:
            alerts.append(t)
            shares[:] = 0
    return alerts


def counter_crossing(standardised, *, alpha, threshold):
    """The index at which one signal's count reaches the threshold, or None."""
    g, count = np.sqrt(chi2.ppf(1 - alpha, 1)), 0
    for t in np.flatnonzero(np.isfinite(standardised)):
        count = count + 1 if abs(standardised[t]) > g else max(count - 1, 0)
        if count >= threshold:
            return t
    return None
