"""The mean and variance of an emulator's output under normal inputs, for a Gaussian kernel (Oakley and O'Hagan 2002).

The symbols are those of the MUCM toolkit's procedure. Its precision matrix B appears here as a covariance, so that an
input may be held fixed. Its two special cases differ only in whether that is diagonal.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.response import Response
from seqdesign.gp.process import Process
from seqdesign.gp.separable import Separable
from seqdesign.numerics.tensors import chunks, tensor

NODES = 60_000  # at most, in a Gauss–Hermite rule


@dataclass(frozen=True)
class Integrals:
    """For one kernel, without its nugget: t(x) is the correlation of x with the runs."""

    R: Tensor  # (q,): E h
    T: Tensor  # (n,): E t
    U: Tensor  # (): E c(X, X′)
    P: Tensor  # (n, n): E ttᵀ
    S: Tensor  # (q, n): E htᵀ
    Q: Tensor  # (q, q): E hhᵀ


def applies(response: Response) -> bool:
    kernel, trend = response.process.kernel, response.training.trend
    if type(kernel) is not Separable or kernel.warp is not None or kernel.metric is not None:
        return False
    gaussian = kernel.name == "rbf" or (kernel.exponents is not None and bool((kernel.exponents == 2).all()))
    plain = (
        response.basis.shift is None and response.process.sites.along is None and response.training.recipe.integrated
    )
    return gaussian and plain and (trend.own is None or kernel.dimension <= 4)


def hermite(dimension: int, most: int = NODES) -> tuple[Tensor, Tensor]:
    """The nodes (N, D) and weights of a product rule for the standard normal, with at most that many nodes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(min(100, int(most ** (1 / max(dimension, 1)))))
    which = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)), int)
    return tensor(nodes[which]), tensor((weights / weights.sum())[which].prod(1))


def square_root(covariance: Tensor) -> Tensor:
    """A with AAᵀ = covariance, which may be singular."""
    sizes, axes = torch.linalg.eigh(covariance)
    return axes * sizes.clamp_min(0).sqrt()


def integrals(process: Process, j: int, mean: Tensor, covariance: Tensor) -> Integrals:
    """For kernel j, and inputs that are normal in unit coordinates."""
    kernel, dimension = process.kernel, len(mean)
    lengths, eye = kernel.log_length[j].exp(), torch.eye(dimension, dtype=mean.dtype)
    # In units of the lengths, the correlation is exp(−½ ‖a − b‖²).
    gaps, spread = (process.sites.u - mean) / lengths, covariance / torch.outer(lengths, lengths)
    once, twice = eye + spread, eye + 2 * spread
    pulls = torch.linalg.solve(once, gaps.T).T
    t = torch.exp(-(gaps * pulls).sum(1) / 2) / once.det().sqrt()
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(twice), gaps.T, upper=False).T
    exact = "donot_use_mm_for_euclid_dist"
    apart, middle = torch.cdist(gaps, gaps, compute_mode=exact), torch.cdist(white, -white, compute_mode=exact)
    u = twice.det().rsqrt()

    if process.mean.own is not None:
        nodes, weights = hermite(dimension, 2000)
    else:  # exact for the products of linear regressors
        nodes, weights = torch.cat([eye, -eye]) * dimension**0.5, mean.new_full((2 * dimension,), 0.5 / dimension)
    h = process.mean.regressors(mean + nodes @ square_root(covariance).T)
    # Weighted by its correlation with a run, x is normal again: drawn toward that run, and narrower.
    centres = mean + pulls @ spread * lengths
    cloud = nodes @ square_root(torch.linalg.solve(once, spread)).T * lengths
    tilted = torch.cat([
        weights @ process.mean.regressors((piece[:, None] + cloud).flatten(0, 1)).unflatten(0, (len(piece), -1))
        for piece in chunks(centres, 10 * cloud.numel())
    ])  # fmt: skip
    p = u * torch.exp(-(apart.square() + middle.square()) / 4)
    return Integrals(weights @ h, t, u, p, tilted.T * t, h.T @ (weights[:, None] * h))


def moments(process: Process, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, float]:
    """Of the K components: E*[E f], Var*[E f], the covariance (K, K) of the emulator's mean over the inputs, and the
    average of its variance. Last, about how much rounding there is in those two, relative to their sum.

    Between components that have different kernels the covariance is not in these forms, so all must share one.
    """
    found = integrals(process, 0, mean, covariance)
    cholesky, span, spread = process.cholesky[0], process.span[0], process.spread[0]
    e, beta = process.weights, process.mean.coefficients

    def whitened(columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(cholesky, columns, upper=False)

    centre, explained = found.R @ beta + found.T @ e, whitened(found.T[:, None])[:, 0]
    of_mean = found.U - explained.square().sum() + (found.R @ spread - explained @ span).square().sum()
    p, s = whitened(whitened(found.P).T), spread.T @ whitened(found.S.T).T
    left = 1 - p.trace() + (spread.T @ found.Q @ spread - 2 * s @ span + span.T @ p @ span).trace()
    left = (left.clamp_min(0) + process.kernel.nugget.variance[0]) * process.variance
    cross = beta.T @ found.S @ e
    scatter = e.T @ found.P @ e + cross + cross.T + beta.T @ found.Q @ beta - torch.outer(centre, centre)
    # The weights are large and of both signs where the correlation matrix is nearly singular.
    inverse = torch.cholesky_inverse(cholesky)
    sizes = (e.square().T @ found.P.square() @ e.square()).trace().sqrt() + (
        inverse * found.P
    ).norm() * process.variance.sum()
    rounding = float(1e-15 * sizes / (scatter.trace().abs() + left.sum()))
    return centre, of_mean.clamp_min(0) * process.variance, scatter, left, rounding
