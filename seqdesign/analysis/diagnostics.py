"""The diagnostics of Bastos and O'Hagan (2009), for one quantity that an emulator takes to be a Student-t process."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from seqdesign.gp.nugget import least_nugget
from seqdesign.gp.process import Process
from seqdesign.numerics.arrays import Array, Index

SIMULATIONS = 2000
# A variance under this many times the least nugget is mostly that nugget, which is there for rounding and no more.
ROUNDING = 10.0


@dataclass(frozen=True)
class Errors:
    """Runs that an emulator had not seen, against its joint prediction of them. Arrays are in the order of the runs."""

    error: Array
    standardised: Array  # each over its own predicted sd
    pivoted: Array  # each over its sd given the runs pivoted before it: uncorrelated
    place: Array  # where it comes in the pivoting, from 0 to 1
    resolved: Any  # whether the variance left at its turn was more than rounding
    gap: Array  # its distance to the nearest training run, in correlation lengths
    simulated: Array  # (SIMULATIONS, runs): standardised errors as they would be from a right emulator
    dof: float

    @classmethod
    def of(cls, process: Process, k: int, u: Any, seen: Array, rng: np.random.Generator) -> Errors:
        """Component k, whose scores at u (N, D) were `seen`."""
        mean, covariance = process.joint(u[None])
        error, matrix, j = seen - mean[0, :, k].numpy(), covariance[0, k].numpy(), int(process.group[k])
        floor = least_nugget(len(process.sites)) * float(process.variance[k])
        order, factor = pivoted_cholesky(matrix, floor)
        back, sd = np.argsort(order), np.sqrt(matrix.diagonal())
        simulated = (rng.standard_normal((SIMULATIONS, len(error))) @ factor.T)[:, back] / sd
        gap = cdist(process.kernel.features(u)[j], process.features[j]).min(1)
        pivoted = linalg.solve_triangular(factor, error[order], lower=True)[back]
        resolved = (factor.diagonal() ** 2 > ROUNDING * floor)[back]
        return cls(error, error / sd, pivoted, (back + 0.5) / len(back), resolved, gap, simulated, process.dof)

    @classmethod
    def joined(cls, folds: list[Errors], runs: Index) -> Errors:
        """`runs` says which run each error is, fold after fold."""
        fields = [name for name in vars(folds[0]) if name != "dof"]
        arrays = {name: np.concatenate([getattr(fold, name) for fold in folds], -1) for name in fields}
        return cls(**{name: array[..., np.argsort(runs)] for name, array in arrays.items()}, dof=folds[0].dof)

    @property
    def mahalanobis(self) -> float:
        return float(np.sum(self.pivoted**2))


def pivoted_cholesky(matrix: Array, floor: float) -> tuple[Index, Array]:
    """An order, in which each run has the most variance left given those before it, and the factor in that order.

    LAPACK's own stops at the first pivot that rounding has spoilt. This goes on, with `floor` for such a variance.
    """
    left, columns, order = matrix.diagonal().copy(), np.zeros_like(matrix), np.zeros(len(matrix), np.intp)
    for step in range(len(matrix)):
        order[step] = pivot = np.argmax(left)
        sd = math.sqrt(max(left[pivot], floor))
        column = (matrix[:, pivot] - columns[:, :step] @ columns[pivot, :step]) / sd
        columns[:, step] = np.where(np.isfinite(left), column, 0.0)
        columns[pivot, step], left[pivot] = sd, -np.inf
        left -= columns[:, step] ** 2
    return order, columns[order]


def scaled_f(runs: int, dof: float) -> Any:
    """The distribution of the Mahalanobis distance of that many runs. Its mean is their number."""
    return stats.chi2(runs) if math.isinf(dof) else stats.f(runs, dof, scale=runs * (dof - 2) / dof)


def folded_reference(process: Process, k: int, run_of: Index, folds: list[Index], rng: np.random.Generator) -> Any:
    """The distribution of the distances of the folds, added up. They share runs, so they are not independent.

    It is a gamma distribution with the moments of that sum over draws from the model, in which each fold has its own
    mean and variance, and all have this kernel.
    """
    precision = process.precision[int(process.group[k])]
    sizes, axes = (part.numpy() for part in torch.linalg.eigh(precision))
    dof = len(run_of) - process.span.shape[2]
    normals = rng.standard_normal((dof, SIMULATIONS))
    pulls, whole, total = axes[:, -dof:] * np.sqrt(np.abs(sizes[-dof:])) @ normals, (normals**2).sum(0), 0.0
    for fold in folds:
        own = np.flatnonzero(np.isin(run_of, fold))
        covariance = np.linalg.pinv(precision.numpy()[np.ix_(own, own)], hermitian=True, rcond=1e-14)
        errors, n = covariance @ pulls[own], len(fold)  # values come before derivatives
        variance = np.maximum(whole - (errors * pulls[own]).sum(0), 1e-3 * whole) / max(dof - len(own) - 2, 1)
        total = total + (errors[:n] * (np.linalg.pinv(covariance[:n, :n], rcond=1e-14) @ errors[:n])).sum(0) / variance
    # Matched on the log scale: with few runs the sum has so long a tail that its own variance is hardly defined.
    shape = max(1 / float(np.var(np.log(total))) + 0.5, 1.0)
    return stats.gamma(shape, scale=np.exp(np.mean(np.log(total))) / (shape - 0.5))
