"""What a kernel is fitted to: the evidence of some columns of observations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from seqdesign.gp.conditioning import Conditioned
from seqdesign.gp.kernel import Kernel
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import add_diagonal


@dataclass(frozen=True)
class Evidence:
    """With `pooled`, the columns share one variance, so each counts by its size, as it does in a sum of squares."""

    sites: Sites
    h: Tensor  # (n, q)
    y: Tensor  # (J or 1, n, k): the columns that each kernel serves
    pooled: bool = False

    @property
    def size(self) -> int:
        """How many numbers it counts as. Pooled columns count as one."""
        _, n, k = self.y.shape
        return n if self.pooled else n * k

    def rows(self, which: Any) -> Evidence:
        return self if len(self.y) == 1 else replace(self, y=self.y[which])

    def __call__(self, kernel: Kernel) -> Tensor:
        """The log evidence (J,)."""
        found = Conditioned.on(kernel, self.sites, self.h, self.y)
        if not self.pooled:
            return found.log_evidence(found.variance).sum(1)
        return found.log_evidence(found.variance.sum(1, keepdim=True))[:, 0]


def log_reference_prior(kernel: Kernel, evidence: Evidence, free: list[int]) -> Tensor:
    """The log density (J,) of the reference prior on the `free` hyperparameters.

    It is ½ log det of the matrix of tr(WᵢWⱼ), with Wᵢ = (∂R/∂ξᵢ)P and W₀ = RP for the variance (Berger, De Oliveira and
    Sansó 2001; for several lengths, Paulo 2005).
    """
    hyperparameters = kernel.hyperparameters.requires_grad_()
    matrix = kernel.with_hyperparameters(hyperparameters).among(evidence.sites)
    # Differentiating a gradient in its seed gives ∂R/∂ξᵢ whole, and differentiable in turn.
    seed = torch.zeros_like(matrix, requires_grad=True)
    (pulled,) = torch.autograd.grad(matrix, hyperparameters, seed, create_graph=True)
    changes = [torch.autograd.grad(pulled[:, i].sum(), seed, create_graph=True)[0] for i in free]
    contrasts = torch.linalg.qr(evidence.h, mode="complete")[0][:, evidence.h.shape[1] :]
    cholesky, failed = torch.linalg.cholesky_ex(contrasts.T @ matrix @ contrasts)
    whitener = torch.linalg.solve_triangular(cholesky, contrasts.T, upper=False)[:, None]
    w = (whitener @ torch.stack([matrix, *changes], 1) @ whitener.mT).flatten(2)
    return torch.where(failed > 0, -torch.inf, torch.linalg.slogdet(add_diagonal(w @ w.mT, 1e-12))[1] / 2)
