"""The posterior's modes, found by descent.

A narrow mode is a needle to a sampler, which must land in it, but has a wide basin for an optimiser. What is found
here only ever serves as a proposal, so its errors cost efficiency and not accuracy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.source import Emulated
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import Mixture

MOST_MODES = 8
# Modes whose mass is below the greatest by more than this, on a log scale, are left out.
DEPTH = 12.0
# The precision of a uniform distribution on the unit interval: no mode is wider than the prior.
PRIOR_PRECISION = 12.0


def find_modes(target: UnitPosterior, starts: Array, steps: int = 12) -> Mixture | None:
    """Laplace approximations at the distinct fits that Levenberg–Marquardt reaches from `starts` (N, p)."""
    source = replace(target.source, uncertain=False) if isinstance(target.source, Emulated) else target.source
    plain, prior = UnitPosterior(source), source.problem.prior
    low, high = prior.scale.to_unit(prior.inner)
    u, identity = np.clip(starts, low, high), np.eye(starts.shape[1])
    squares, slope, curvature = _expansion(plain, u, high)
    damping = np.full(len(u), 1e-2)
    for _ in range(steps):
        damped = curvature * (1 + damping[:, None, None] * identity)
        trial = np.clip(u - np.linalg.solve(damped, slope[..., None])[..., 0], low, high)
        found = _expansion(plain, trial, high)
        better = found[0] < squares
        u[better], squares[better], slope[better], curvature[better] = (new[better] for new in (trial, *found))
        damping = np.where(better, damping / 10, np.maximum(damping, 1e-4) * 10)

    mass = target.log_prior(u) + target.log_likelihood(u) - np.linalg.slogdet(curvature)[1] / 2
    mass[~np.isfinite(squares)] = -np.inf
    kept: list[int] = []
    for i in np.argsort(-mass):
        new = all((u[i] - u[k]) @ curvature[k] @ (u[i] - u[k]) > 9 for k in kept)
        if new and mass[i] > mass.max() - DEPTH and len(kept) < MOST_MODES:
            kept.append(i)
    if not kept:
        return None
    weights = np.exp((mass[kept] - mass.max()) / 4)
    # With H = UUᵀ for U upper triangular, U⁻ᵀ is the lower Cholesky factor of H⁻¹, and H need not be inverted first.
    upper = np.linalg.cholesky(curvature[kept][:, ::-1, ::-1])[:, ::-1, ::-1]
    return Mixture(weights / weights.sum(), u[kept], np.linalg.inv(upper).transpose(0, 2, 1))


def _expansion(target: UnitPosterior, u: Array, high: Array) -> tuple[Array, Array, Array]:
    """The sum of squares at u (N, p), with half its gradient and half its Gauss–Newton Hessian."""
    size, p = u.shape
    step = np.where(u + 1e-4 < high, 1e-4, -1e-4)
    stencil = np.concatenate([u[:, None], u[:, None] + step[:, None] * np.eye(p)], 1).reshape(-1, p)
    outputs = target.source.problem.field.outputs
    means = [
        torch.cat([mean for mean, _ in part.values()], 1) for part in target.source.forecasts(target.natural(stencil))
    ]
    z, variance = (
        np.concatenate(columns) for columns in zip(*((m.mean, m.variance) for m in outputs.values()), strict=True)
    )
    residual = ((torch.cat(means).numpy() - z) / np.sqrt(variance)).reshape(size, p + 1, -1)
    usable = (np.abs(residual) < 1e100).all((1, 2))
    residual[~usable] = 0
    jacobian = (residual[:, 1:] - residual[:, :1]) / step[..., None]
    curvature = jacobian @ jacobian.transpose(0, 2, 1) * (1 + 1e-12 * np.eye(p)) + PRIOR_PRECISION * np.eye(p)
    squares = np.where(usable, (residual[:, 0] ** 2).sum(1), np.inf)
    return squares, np.einsum("npi,ni->np", jacobian, residual[:, 0]), curvature
