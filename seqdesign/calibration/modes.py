"""The posterior's modes, as proposals for the sampler. (`design.exploration` looks for modes that it lacks.)

A narrow mode is a needle to a sampler, which must land in it, but has a wide basin for an optimiser. What is found
here only ever serves as a proposal, so its errors cost efficiency and not accuracy.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from seqdesign.calibration.least_squares import PRIOR_PRECISION, LeastSquares
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import Mixture, spread

MOST_MODES = 8
# Modes whose mass is below the greatest by more than this, on a log scale, are left out.
DEPTH = 12.0


def find_modes(target: LogPosterior[Any], starts: Array, population: Array, steps: int) -> Mixture | None:
    """Laplace approximations in θ at the distinct fits reached from `starts` (N, p).

    The rest of a particle is spread as it is in `population`. Both are in unit coordinates.
    """
    p, typical = starts.shape[1], np.median(population, axis=0)
    u, squares, curvature = LeastSquares.under(target, target.natural(typical)).descend(starts, steps)
    floor = PRIOR_PRECISION * np.eye(p)
    curvature = (curvature - floor) / target.temperature + floor
    if (prior := target.parameters).is_integer.any():  # a whole number has the interval about it to itself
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
