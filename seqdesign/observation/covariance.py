"""Σ, the covariance of the measurements about the simulator, for P particles (or for one that stands for all)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.families import isotropic
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal, half_log_det, root, tensor
from seqdesign.observation.model import ObservationModel


@dataclass(frozen=True)
class Noise:
    variance: Tensor  # (P or 1, n): independent noise
    bias: Tensor | None = None  # (P or 1, n, n): the discrepancy's covariance, and any of the noise's that is dense

    @property
    def independent(self) -> bool:
        return self.bias is None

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

    def gram(self, loadings: Tensor, slope: Tensor) -> Tensor:
        """The diagonal (P or 1, K) of AᵀΣ⁻¹A, for the loadings (n, K) times a slope (P or 1, n) on each row."""
        assert self.bias is None
        return (slope.square() / self.variance) @ loadings.square()

    def diagonal(self) -> Tensor:
        return self.variance if self.bias is None else self.variance + self.bias.diagonal(dim1=1, dim2=2)

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        """One for each particle, or n under the only one."""
        normals = tensor(rng.standard_normal((n, self.variance.shape[-1])))
        return normals * self.variance.sqrt() if self.bias is None else (self._cholesky @ normals[..., None])[..., 0]

    def times(self, factor: float) -> Noise:
        if factor == 1:
            return self
        return replace(self, variance=self.variance * factor, bias=None if self.bias is None else self.bias * factor)

    def added_to(self, matrix: Tensor) -> Tensor:
        """`matrix` (P or 1, n, n) + Σ."""
        total = matrix if self.bias is None else matrix + self.bias
        return add_diagonal(total.expand(max(len(total), len(self.variance)), -1, -1), self.variance)

    def plus(self, variance: Tensor) -> Noise:
        """With more independent variance (P or 1, n). If that is none, it keeps its factor."""
        return replace(self, variance=self.variance + variance) if variance.any() else self

    @cached_property
    def _cholesky(self) -> Tensor:
        return root(self.added_to(self.variance.new_zeros(1, 1, 1)))


def bias(observations: ObservationModel, output: str, particles: Array) -> Tensor | None:
    """The discrepancy's prior covariance (P or 1, n, n) between the output's locations. None without a discrepancy."""
    errors, x = observations.errors[output], observations.field.locations(output)
    if errors.sd is None:
        return None
    features = [np.zeros((1, len(x), 1))]
    for one, length in zip(errors.inputs, errors.lengths, strict=True):
        column = x[:, one.column]
        # Any two categories are a distance of one apart.
        coordinates = (column[:, None] == np.unique(column)) / 2**0.5 if one.span is None else column[:, None]
        features.append((coordinates - coordinates.mean(0)) / observations.nuisance(length, particles)[:, None, None])
    size = max(len(part) for part in features)
    joined = torch.cat([tensor(part).expand(size, -1, -1) for part in features], -1)
    sd = tensor(observations.nuisance(errors.sd, particles))
    return isotropic("matern52").forward(joined, joined) * sd[:, None, None] ** 2
