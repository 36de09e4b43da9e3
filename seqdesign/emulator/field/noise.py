"""Σ, the covariance of the measurements about the simulator, for P particles (or for one that stands for all).

The likelihood, the criteria and the predictions learn it here and nowhere else.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.families import isotropic
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal, half_log_det, root, tensor
from seqdesign.problem.field import Measurements
from seqdesign.problem.problem import Problem


@dataclass(frozen=True)
class Noise:
    variance: Tensor  # (P or 1, n): independent noise
    bias: Tensor | None = None  # (P or 1, n, n): the discrepancy's covariance

    @cached_property
    def half_log_det(self) -> Tensor:
        return self.variance.log().sum(-1) / 2 if self.bias is None else half_log_det(self._cholesky)

    def whiten(self, columns: Tensor) -> Tensor:
        """Σ^(−½) applied to (P or 1, n, k)."""
        if self.bias is None:
            return columns * self.variance.rsqrt()[..., None]
        if len(self._cholesky) == 1:  # one solve, and no copy of the factor for each particle
            flat = torch.linalg.solve_triangular(self._cholesky[0], columns.transpose(0, 1).flatten(1), upper=False)
            return flat.unflatten(1, (len(columns), -1)).transpose(0, 1)
        return torch.linalg.solve_triangular(self._cholesky, columns, upper=False)

    def solve(self, residual: Tensor) -> Tensor:
        """Σ⁻¹r for residuals (P, n)."""
        if self.bias is None:
            return residual / self.variance
        if len(self._cholesky) == 1:
            return torch.cholesky_solve(residual.T, self._cholesky[0]).T
        return torch.cholesky_solve(residual[..., None], self._cholesky)[..., 0]

    def times(self, factor: float) -> Noise:
        return self if factor == 1 else Noise(self.variance * factor, None if self.bias is None else self.bias * factor)

    def added_to(self, matrix: Tensor) -> Tensor:
        """`matrix` (P or 1, n, n) + Σ."""
        total = matrix if self.bias is None else matrix + self.bias
        return add_diagonal(total.expand(max(len(total), len(self.variance)), -1, -1), self.variance)

    def plus(self, variance: Tensor) -> Noise:
        """With more independent variance (P or 1, n). If that is none, it keeps its factor."""
        return Noise(self.variance + variance, self.bias) if variance.any() else self

    def averaged(self) -> Noise:
        """The mean over the particles."""
        return Noise(
            self.variance.mean(0, keepdim=True), None if self.bias is None else self.bias.mean(0, keepdim=True)
        )

    @cached_property
    def _cholesky(self) -> Tensor:
        return root(self.added_to(self.variance.new_zeros(1, 1, 1)))


def sigma(problem: Problem, output: str, particles: Array, measured: Measurements | None = None) -> Noise:
    """The noise of one output's merged measurements, or of a compact view's, plus its discrepancy."""
    ratio, measured = noise_ratio(problem, output, particles), measured or problem.field.outputs[output]
    return Noise(tensor(ratio[:, None] ** 2 * measured.variance), bias(problem, output, particles))


def noise_ratio(problem: Problem, output: str, particles: Array) -> Array:
    """Each particle's noise over the level that the measurements were merged at: (P,), or (1,) if they agree."""
    name = problem.errors.outputs[output].noise
    return np.ones(1) if name is None else problem.setting(name, particles) / problem.field.outputs[output].noise


def bias_sd(problem: Problem, output: str, particles: Array) -> Array:
    name = problem.errors.outputs[output].sd
    return np.zeros(1) if name is None else problem.setting(name, particles)


def bias(problem: Problem, output: str, particles: Array) -> Tensor | None:
    """The discrepancy's prior covariance (P or 1, n, n) between the output's settings."""
    errors, field = problem.errors.outputs[output], problem.field
    if errors.sd is None:
        return None
    x = field.settings(output)
    features = [np.zeros((1, len(x), 1))]
    for name, column, length in zip(problem.conditions + problem.curve, x.T, errors.lengths, strict=True):
        # Any two categories are a distance of one apart.
        coordinates = (column[:, None] == np.unique(column)) / 2**0.5 if name in problem.levels else column[:, None]
        features.append((coordinates - coordinates.mean(0)) / problem.setting(length, particles)[:, None, None])
    size = max(len(part) for part in features)
    joined = torch.cat([tensor(part).expand(size, -1, -1) for part in features], -1)
    return (
        isotropic("matern52").forward(joined, joined) * tensor(bias_sd(problem, output, particles))[:, None, None] ** 2
    )
