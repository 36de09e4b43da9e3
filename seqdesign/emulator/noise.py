"""Σ, the covariance of the measurements about the simulator, for P particles (or for one that stands for all)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.numerics.tensors import add_diagonal, half_log_det, root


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
