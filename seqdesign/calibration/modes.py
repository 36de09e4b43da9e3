"""The posterior's modes, found by descent.

A narrow mode is a needle to a sampler, which must land in it, but has a wide basin for an optimiser. What is found
here only ever serves as a proposal, so its errors cost efficiency and not accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import Mixture, spread
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.surrogate.surrogate import Source

MOST_MODES = 8
# Modes whose mass is below the greatest by more than this, on a log scale, are left out.
DEPTH = 12.0
# The precision of a uniform distribution on the unit interval: no mode is wider than the prior.
PRIOR_PRECISION = 12.0


@dataclass(frozen=True)
class LeastSquares:
    """rᵀΣ⁻¹r as a function of θ's unit coordinates, for one Σ and with the source taken at its word."""

    source: Source
    instruments: dict[str, ErrorDistribution]

    @classmethod
    def under(cls, source: Source, particle: Array) -> LeastSquares:
        pinned = source.certain().posed(source.problem.pinned(particle))
        forecast = next(pinned.forecasts(source.problem.parameters_of(particle[None]), compact=True))
        return cls(pinned, {name: forecast.instrument(name) for name in forecast.outputs})

    def expansion(self, u: Array) -> tuple[Array, Array, Array]:
        """The sum at u (N, p), with half its gradient and half its Gauss–Newton Hessian."""
        (size, p), problem = u.shape, self.source.problem
        prior = problem.prior
        step = np.where(u + 1e-4 < prior.scale.to_unit(prior.inner[1]), 1e-4, -1e-4)
        if prior.is_integer.any():
            theta = UnitPosterior(self.source).natural(u)
            step = np.where(
                prior.is_integer,
                prior.scale.to_unit(theta + prior.is_integer * np.where(theta + 1 < prior.high, 1, -1)) - u,
                step,
            )
        stencil = np.concatenate([u[:, None], u[:, None] + step[:, None] * np.eye(p)], 1).reshape(-1, p)
        parts = []
        for forecast in self.source.forecasts(UnitPosterior(self.source).natural(stencil), compact=True):
            parts.append(
                -torch.cat([self.instruments[y].compare(m).white for y, (m, _) in forecast.outputs.items()], 1)
            )
        residual = torch.cat(parts).numpy().reshape(size, p + 1, -1)
        usable = (np.abs(residual) < 1e100).all((1, 2)) & prior.allows(UnitPosterior(self.source).natural(u))
        residual[~usable] = 0
        jacobian = (residual[:, 1:] - residual[:, :1]) / step[..., None]
        curvature = jacobian @ jacobian.transpose(0, 2, 1) * (1 + 1e-12 * np.eye(p)) + PRIOR_PRECISION * np.eye(p)
        squares = np.where(usable, (residual[:, 0] ** 2).sum(1), np.inf)
        return squares, np.einsum("npi,ni->np", jacobian, residual[:, 0]), curvature

    def descend(self, starts: Array, steps: int) -> tuple[Array, Array, Array]:
        """Where Levenberg–Marquardt gets from `starts` (N, p), with the sum and the curvature there."""
        path, squares, curvature = self.path(starts, steps)
        return path[-1], squares, curvature

    def path(self, starts: Array, steps: int, cautious: bool = False) -> tuple[Array, Array, Array]:
        """The same, with where it was after each step. If `cautious`, the first steps are short."""
        prior = self.source.problem.prior
        low, high = prior.scale.to_unit(prior.inner)
        u, path = self._snapped(np.clip(starts, low, high)), []
        squares, slope, curvature = self.expansion(u)
        damping = np.nan_to_num(squares, posinf=1.0) * (30.0 if cautious else 1.0)
        for _ in range(steps):
            free = ~((u <= low) & (slope > 0) | (u >= high) & (slope < 0))  # a bound holds what presses on it
            trial = np.clip(u - _newton(curvature, damping, slope, free), low, high)
            if prior.is_integer.any():  # the others follow the whole numbers to where they have gone
                jump = (self._snapped(trial) - u) * prior.is_integer
                there = slope + (curvature @ jump[..., None])[..., 0]
                trial = np.clip(u + jump - _newton(curvature, damping, there, free & ~prior.is_integer), low, high)
            found = self.expansion(trial)
            better = found[0] < squares
            u[better], squares[better], slope[better], curvature[better] = (new[better] for new in (trial, *found))
            damping = np.where(better, damping / (5 if cautious else 10), np.maximum(damping, 1.0) * 8)
            path.append(u.copy())
        return np.array(path), squares, curvature

    def _snapped(self, u: Array) -> Array:
        prior = self.source.problem.prior
        return np.where(prior.is_integer, prior.scale.to_unit(prior.rounded(prior.scale.from_unit(u))), u)


def _newton(curvature: Array, damping: Array, slope: Array, free: Any) -> Array:
    """The damped step uphill, in the `free` coordinates alone."""
    eye = np.eye(slope.shape[1])
    damped = curvature * np.maximum(free[:, None] & free[..., None], eye) + damping[:, None, None] * eye
    return np.linalg.solve(damped, (slope * free)[..., None])[..., 0]


def find_modes(target: UnitPosterior, starts: Array, population: Array, steps: int) -> Mixture | None:
    """Laplace approximations in θ at the distinct fits reached from `starts` (N, p).

    The rest of a particle is spread as it is in `population`. Both are in unit coordinates.
    """
    p, typical = starts.shape[1], np.median(population, axis=0)
    u, squares, curvature = LeastSquares.under(target.source, target.natural(typical)).descend(starts, steps)
    floor = PRIOR_PRECISION * np.eye(p)
    curvature = (curvature - floor) / target.source.temperature + floor
    if (prior := target.source.problem.prior).is_integer.any():  # a whole number has the interval about it to itself
        cells = np.eye(p) * (prior.is_integer * prior.scale.stretch(prior.scale.from_unit(u)) ** 2)[:, None]
        apart = prior.is_integer[:, None] | prior.is_integer
        curvature = np.where(apart, PRIOR_PRECISION * cells, curvature)
    centres = np.hstack([u, np.tile(typical[p:], (len(u), 1))])
    mass = target.log_prior(centres) + target.log_likelihood(centres) - np.linalg.slogdet(curvature)[1] / 2
    mass[~np.isfinite(squares)] = -np.inf
    kept: list[int] = []
    for i in np.argsort(-mass):
        new = all((u[i] - u[k]) @ curvature[k] @ (u[i] - u[k]) > 9 for k in kept)
        if new and mass[i] > mass.max() - DEPTH and len(kept) < MOST_MODES:
            kept.append(i)
    if not kept:
        return None
    weights, roots = np.exp((mass[kept] - mass.max()) / 4), np.zeros((len(kept), len(typical), len(typical)))
    # With H = UUᵀ for U upper triangular, U⁻ᵀ is the lower Cholesky factor of H⁻¹, and H need not be inverted first.
    upper = np.linalg.cholesky(curvature[kept][:, ::-1, ::-1])[:, ::-1, ::-1]
    roots[:, :p, :p] = np.linalg.inv(upper).transpose(0, 2, 1)
    if p < len(typical):
        roots[:, p:, p:] = spread(population[:, p:])
    return Mixture(weights / weights.sum(), centres[kept], roots)
