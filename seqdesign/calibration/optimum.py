"""Calibration by optimisation: Algorithm 8.2 of Gramacy (2020), with its two nested maxima taken at once."""

from __future__ import annotations

from typing import Any

import numpy as np
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.sampling.smc import evaluated

STEP = 1e-3  # of the central differences, in widths


def optimum(target: LogPosterior[Any], starts: Array, width: Array) -> Array:
    """The highest of the modes reached from `starts` (N, unknowns), in unit coordinates.

    The density is that of θ in the user's units, and of the logs of the nuisance parameters, whose mode is otherwise
    zero under a prior that leans there. `width` is about the posterior's, and scales the search.
    """
    prior, p = target.unknowns, len(target.parameters.names)
    probabilities = np.array([[1e-9], [1 - 1e-9]]).repeat(len(width), 1)
    low, high = prior.scale.to_unit(prior.quantile(probabilities)) / width
    low, high = np.where(np.isfinite(prior.low), low, -np.inf), np.where(np.isfinite(prior.high), high, np.inf)
    offsets = STEP * np.vstack([np.zeros(len(width)), np.eye(len(width)), -np.eye(len(width))])

    def loss(v: Array) -> tuple[Array, Array]:
        stencil = np.clip(v[:, None] + offsets, low, high)
        found = evaluated(target, stencil.reshape(-1, len(width)) * width)
        height = found.log_prior + found.log_likelihood - prior.scale[:p].log_jacobian(found.points[:, :p])
        values = np.minimum(-height, 1e12).reshape(len(v), -1)
        up, down = np.split(values[:, 1:], 2, axis=1)
        above, below = (part.diagonal(axis1=1, axis2=2) for part in np.split(stencil[:, 1:], 2, axis=1))
        return values[:, 0], (up - down) / (above - below)

    best, losses, _ = fmin_l_bfgs_b_batched(
        loss, np.clip(starts / width, low, high), bounds=list(zip(low, high, strict=True)), pgtol=1e-3, maxiter=100
    )
    return best[np.argmin(losses)] * width
