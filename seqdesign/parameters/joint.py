"""A prior over several parameters at once: one of SciPy's, or a density fitted to a table of draws."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.edges import bounded, freed
from seqdesign.numerics.mixture import Mixture, best_mixtures
from seqdesign.numerics.streams import stream
from seqdesign.tables.table import Table

SCORES = np.linspace(-3.8, 3.8, 153)  # the normal scores at which a margin is tabulated
SAMPLE = 50_000


@dataclass(frozen=True)
class Margin:
    """One parameter's own distribution, from a large sample. It places runs and draws plots; no density rests on it."""

    values: Array  # at `SCORES`, and as far out again at each end
    low: float
    high: float

    @classmethod
    def of(cls, sample: Array, low: float, high: float) -> Margin:
        values = np.quantile(sample, special.ndtr(SCORES))
        middle = values[len(values) // 2]
        return cls(np.r_[2 * values[0] - middle, values, 2 * values[-1] - middle].clip(low, high), low, high)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def ppf(self, q: Array) -> Array:
        return np.interp(special.ndtri(q), np.r_[2 * SCORES[0], SCORES, 2 * SCORES[-1]], self.values)

    def cdf(self, x: Array) -> Array:
        return special.ndtr(np.interp(x, self.values, np.r_[2 * SCORES[0], SCORES, 2 * SCORES[-1]]))


@dataclass(frozen=True)
class Joint:
    title: str
    log_density: Callable[[Array], Array]  # of rows (N, d) within the bounds
    draw: Callable[[int, np.random.Generator], Array]
    low: Array
    high: Array
    is_integer: Any

    @classmethod
    def stated(cls, names: tuple[str, ...], stated: Any) -> Joint:
        if hasattr(type(stated), "estimate"):
            stated = stated.posterior
        if hasattr(type(stated), "to_arviz"):
            stated = stated.sample(4000, seed=0)
        if isinstance(stated, np.ndarray) and stated.ndim == 2 and stated.shape[1] == len(names):
            stated = pd.DataFrame(stated, columns=list(names))
        if isinstance(stated, pd.DataFrame | Mapping | str | os.PathLike):
            return _of_draws(names, Table.of(stated, "prior's").matching(names))
        if hasattr(stated, "logpdf") and hasattr(stated, "rvs") and not callable(stated):
            return _of_scipy(names, stated)
        raise InputError(
            f"The prior of {listed(names)} is a {type(stated).__name__}; give a frozen multivariate distribution, "
            "such as stats.multivariate_normal(mean, cov), or a table of draws."
        )

    def margins(self) -> list[Margin]:
        sample = self.draw(SAMPLE, stream(0, "margins"))
        return [Margin.of(*three) for three in zip(sample.T, self.low, self.high, strict=True)]


def _of_scipy(names: tuple[str, ...], stated: Any) -> Joint:
    d, title = len(names), type(stated).__name__.removesuffix("_frozen")
    simplex, sample = title == "dirichlet", np.asarray(stated.rvs(size=200, random_state=stream(0, "shape")), float)
    if sample.size != 200 * (d + simplex):
        last = " Shares that add up to one leave the last no freedom: name all the others." * simplex
        raise InputError(f"The prior of {listed(names)} is over {sample.size // 200} numbers, and not {d}.{last}")

    if not simplex:
        _check_density(names, stated, sample)

    def draw(n: int, rng: np.random.Generator) -> Array:
        return np.reshape(stated.rvs(size=n, random_state=rng), (n, d + simplex))[:, :d]

    def log_density(rows: Array) -> Array:
        inside = (rows > 0).all(1) & (rows.sum(1) < 1) if simplex else np.ones(len(rows), bool)
        density = np.full(len(rows), -np.inf)
        if inside.any():
            density[inside] = stated.logpdf(rows[inside].T if simplex else rows[inside])
        return density

    _check_rank(names, draw(200, stream(0, "shape")))
    low, high = np.repeat([[0.0], [1.0]] if simplex else [[-np.inf], [np.inf]], d, 1)
    return Joint(title, log_density, draw, low, high, np.zeros(d, bool))


def _check_density(names: tuple[str, ...], stated: Any, sample: Array) -> None:
    """Refuse a distribution that is not a density over rows of numbers, such as one over directions or matrices."""
    rows, density = sample.reshape(200, -1), np.empty(0)
    if sample.shape[:1] == (200,) and sample.ndim <= 2:
        _check_rank(names, rows)
        with contextlib.suppress(TypeError, ValueError):
            density = np.asarray(stated.logpdf((rows + rows[::-1]) / 2))  # between two directions there is none
    if density.size != 200 or not np.isfinite(density).any():
        raise InputError(
            f"The prior of {listed(names)} is a {type(stated).__name__.removesuffix('_frozen')}, which is not a "
            f"density over {len(names)} free numbers. Give a table of its draws, with a column for each number that "
            "is free; for a direction, those are its angles."
        )


def _of_draws(names: tuple[str, ...], table: Table) -> Joint:
    """A Gaussian mixture, in coordinates without edges."""
    rows, rng = table.matrix(names), stream(0, "prior")
    if len(rows) < (least := 20 * (len(names) + 1)):
        raise InputError(f"{table.title} has {len(rows)} draws; a prior takes {least}, and better some thousands.")
    is_integer = (rows == rows.round()).all(0)
    _check_rank(names, rows[:, ~is_integer | (np.ptp(rows, axis=0) == 0)])
    low, high = np.array([_edges(column) for column in rows.T]).T
    low, high = np.where(is_integer, rows.min(0) - 0.5, low), np.where(is_integer, rows.max(0) + 0.5, high)
    rows = rng.permutation(rows + is_integer * rng.uniform(-0.5, 0.5, rows.shape))[:10_000]
    free = freed(rows, low, high)[0]
    first, second = best_mixtures(free[::2], free[1::2], rng)
    mixture: Mixture = first.blended(second, 0.5)

    def log_density(rows: Array) -> Array:
        free, log_slope = freed(rows, low, high)
        return mixture.log_density(free) + log_slope

    def draw(n: int, rng: np.random.Generator) -> Array:
        return bounded(mixture.draw(n, rng), low, high)

    return Joint(f"{len(table.frame):,} draws", log_density, draw, low, high, is_integer)


def _check_rank(names: tuple[str, ...], rows: Array) -> None:
    spread = rows.std(0)
    if not spread.all() or np.linalg.matrix_rank((rows - rows.mean(0)) / spread, 1e-7) < len(spread):
        raise InputError(
            f"In the prior of {listed(names)}, one is constant or follows exactly from the others. Fix that one, or "
            "work it out inside the simulator."
        )


def _edges(column: Array) -> tuple[float, float]:
    """Where the draws stop dead, as at an earlier prior's bound; else zero, if they keep to one side of it."""
    edges = []
    for side in 1, -1:
        ordered, k = np.sort(side * column), max(10, len(column) // 200)
        near, far = ordered[k] - ordered[0], ordered[5 * k] - ordered[k]
        # Under a level density the first k draws span a quarter of what the next 4k do. In a normal tail, more than
        # all.
        edge = ordered[0] - near / k if 0 < near < 0.45 * far else -np.inf
        edges.append(side * (max(edge, 0.0) if ordered[0] > 0 else edge))
    return edges[0], edges[1]
