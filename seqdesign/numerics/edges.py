"""Coordinates without edges, in which Gaussian mixtures fit best."""

from __future__ import annotations

import numpy as np
from scipy import special

from seqdesign.numerics.arrays import Array


def freed(rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The rows by a log from a single bound or a probit between two, and the log of that map's determinant."""
    free, log_slope = rows.copy(), np.zeros(len(rows))
    for j in np.flatnonzero(np.isfinite(low) | np.isfinite(high)):
        if np.isfinite(width := high[j] - low[j]):
            free[:, j] = special.ndtri(np.clip((rows[:, j] - low[j]) / width, 1e-15, 1 - 1e-15))
            log_slope += free[:, j] ** 2 / 2 + np.log(np.sqrt(2 * np.pi) / width)
        else:
            free[:, j] = np.log(np.maximum(np.abs(rows[:, j] - (low if np.isfinite(low[j]) else high)[j]), 1e-300))
            log_slope -= free[:, j]
    return free, log_slope


def bounded(free: Array, low: Array, high: Array) -> Array:
    """The way back from `freed`."""
    rows = free.copy()
    for j in np.flatnonzero(np.isfinite(low) | np.isfinite(high)):
        if np.isfinite(width := high[j] - low[j]):
            rows[:, j] = low[j] + width * special.ndtr(free[:, j])
        else:
            rows[:, j] = low[j] + np.exp(free[:, j]) if np.isfinite(low[j]) else high[j] - np.exp(free[:, j])
    return rows
