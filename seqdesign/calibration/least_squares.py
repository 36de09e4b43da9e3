"""The sum of squares as a function of θ, and its minimisation by Levenberg–Marquardt."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.observation.distribution import ErrorDistribution

# The precision of a uniform distribution on the unit interval: no mode is wider than the prior.
PRIOR_PRECISION = 12.0


@dataclass(frozen=True)
class LeastSquares:
    """rᵀΣ⁻¹r as a function of θ's unit coordinates, for one Σ and with the surrogate's mean for the simulator."""

    target: LogPosterior[Any]
    distributions: Mapping[str, ErrorDistribution]

    @classmethod
    def under(cls, target: LogPosterior[Any], particle: Array) -> LeastSquares:
        pinned = target.without_uncertainty().with_observations(target.observations.pinned(particle))
        forecast = next(pinned.forecasts(target.observations.theta(particle[None]), compact=True))
        return cls(pinned, forecast.errors)

    def expansion(self, u: Array) -> tuple[Array, Array, Array]:
        """The sum at u (N, p), with half its gradient and half its Gauss–Newton Hessian."""
        (size, p), observations = u.shape, self.target.observations
        prior = observations.parameters
        step = np.where(u + 1e-4 < prior.scale.to_unit(prior.inner[1]), 1e-4, -1e-4)
        if prior.is_integer.any():
            theta = self.target.natural(u)
            step = np.where(
                prior.is_integer,
                prior.scale.to_unit(theta + prior.is_integer * np.where(theta + 1 < prior.high, 1, -1)) - u,
                step,
            )
        stencil = np.concatenate([u[:, None], u[:, None] + step[:, None] * np.eye(p)], 1).reshape(-1, p)
        parts = []
        for forecast in self.target.forecasts(self.target.natural(stencil), compact=True):
            parts.append(
                -torch.cat([self.distributions[y].compare(m).white for y, (m, _) in forecast.outputs.items()], 1)
            )
        residual = torch.cat(parts).numpy().reshape(size, p + 1, -1)
        usable = (np.abs(residual) < 1e100).all((1, 2)) & prior.meets_constraints(self.target.natural(u))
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
        prior = self.target.parameters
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
        prior = self.target.parameters
        return np.where(prior.is_integer, prior.scale.to_unit(prior.rounded(prior.scale.from_unit(u))), u)


def _newton(curvature: Array, damping: Array, slope: Array, free: Any) -> Array:
    """The damped step uphill, in the `free` coordinates alone."""
    eye = np.eye(slope.shape[1])
    damped = curvature * np.maximum(free[:, None] & free[..., None], eye) + damping[:, None, None] * eye
    return np.linalg.solve(damped, (slope * free)[..., None])[..., 0]
