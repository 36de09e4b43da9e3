"""Splitting a sample into the modes that empty stretches separate."""

from __future__ import annotations

import numpy as np

from seqdesign.numerics.arrays import Array, Index

WINDOW = 0.005  # the share of the draws over which the density in a gap is measured
SIDE = 8  # windows, over which the density is measured on each side of a gap
DEPTH = 12.0  # the density in a gap must be this many times lower than on each side


def separate(draws: Array) -> list[Index]:
    """The rows of `draws` (N, p) that belong to each mode, from the largest.

    The sample is cut wherever a coordinate or a principal axis has a gap, and each part is then tried again. A mode
    needs about 2% of the draws to be seen.
    """
    window, parts, modes = max(2, round(WINDOW * len(draws))), [np.arange(len(draws))], []
    while parts:
        rows = parts.pop()
        if (below := _cut(draws[rows], window)) is None:
            modes.append(rows)
        else:
            parts += [rows[below], np.delete(rows, below)]
    return sorted(modes, key=len, reverse=True)


def _cut(draws: Array, window: int) -> Index | None:
    """The rows on one side of the deepest gap, or None if there is no gap."""
    size, least = len(draws), SIDE * window // 2
    if size <= 2 * least + window:
        return None
    standard = (draws - draws.mean(0)) / np.maximum(draws.std(0), 1e-300)
    projections = np.hstack([standard, standard @ np.linalg.eigh(standard.T @ standard)[1][:, -2:]])
    order = projections.argsort(0)
    values = np.take_along_axis(projections, order, 0)

    start = np.arange(least, size - least - window)
    end = start + window
    before, after = np.maximum(start - SIDE * window, 0), np.minimum(end + SIDE * window, size - 1)

    def spacing(low: Index, high: Index) -> Array:
        return (values[high] - values[low]) / (high - low)[:, None]

    sides = np.maximum(spacing(before, start), spacing(end, after))
    depth = spacing(start, end) / np.maximum(sides, 1e-300)
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    if depth[row, column] < DEPTH:
        return None
    widest = start[row] + np.diff(values[start[row] : end[row] + 1, column]).argmax()
    return order[: widest + 1, column]
