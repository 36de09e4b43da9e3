"""A discrepancy under errors that are not Gaussian, integrated out by Laplace's method (Rasmussen and Williams
2006)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.covariance import Noise

MOST_STEPS = 10


def laplace(
    log_densities: Callable[[Array], Array], eta: Array, prior: Tensor, start: Array, sd: Array, peaked: Array
) -> tuple[Array, Noise, Array]:
    """Gaussian measurements that stand in for the real ones about the discrepancy's mode: their residuals (P, n), their
    covariance with the discrepancy's, and what each adds to the log likelihood beyond its Gaussian density.

    All is on the scale where the discrepancy adds to `eta`, the simulator's values. Newton's method goes from `start`,
    the values that the measurements suggest to within `sd`. Only a measurement that is `peaked` has its mode there.
    """
    at, step = np.broadcast_to(start, eta.shape), 1e-3 * sd
    here = log_densities(at)
    for _ in range(MOST_STEPS):
        above, below, gap = log_densities(at + step), log_densities(at - step), start - at
        score = np.nan_to_num((above - below) / (2 * step), posinf=0.0, neginf=0.0)
        # An outlier's log density curves the wrong way, so there the slope of the secant takes over.
        secant = 0.6 * peaked * score * gap / (gap**2 + sd**2)
        curvature = np.nan_to_num((2 * here - above - below) / step**2, posinf=0.0)
        weight = np.maximum(np.maximum(curvature, secant), 1e-6 / sd**2)
        residual, noise = at + score / weight - eta, Noise(tensor(1 / weight), prior)
        pull = noise.solve(tensor(residual)).numpy()
        at, last = eta + residual - pull / weight, at
        here = log_densities(at)
        if not (np.abs(at - last) * np.sqrt(weight) > 0.03).any():
            break
    # This is the joint density where the search ended, so one that falls short can only understate the likelihood.
    return residual, noise, here + (pull**2 / weight - np.log(weight)) / 2
