"""The emulator's covariance V at the field's n settings, for a batch of P values of θ, and its sum with the noise.

Either form is V = Σₖ Aₖ Cₖ Aₖᵀ, where Cₖ (m, m) is the covariance of component k across the m conditions and Aₖ (n, m)
carries it to the measurements.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from seqdesign.emulator.noise import Noise
from seqdesign.numerics.tensors import add_diagonal, half_log_det, root


class Total(Protocol):
    """V + Σ, factorised."""

    @property
    def hidden(self) -> Tensor:
        """½ log det(I + Σ⁻¹V), (P,). Infinite where V is too wild to factorise."""

    def quadratic(self, residual: Tensor) -> Tensor:
        """rᵀ(V + Σ)⁻¹r, (P,), for residuals (P, n)."""

    def widened(self, factor: float) -> Total:
        """With V's standard deviations multiplied by `factor`."""

    def precision(self) -> Tensor:
        """Aₖᵀ(V + Σ)⁻¹Aₖ, (P, K, m, m)."""


class Covariance(Protocol):
    def diagonal(self) -> Tensor:
        """(P, n)."""

    def matrix(self) -> Tensor:
        """(P, n, n)."""

    def root(self) -> Tensor:
        """F (P, n, r) with V = FFᵀ."""

    def plus(self, noise: Noise) -> Total:
        """V + Σ."""


@dataclass(frozen=True)
class LowRank:
    """One condition, so each Cₖ is a number, and the work grows with n only linearly."""

    loadings: Tensor  # (P or 1, n, K)
    variance: Tensor  # (P, K)

    def diagonal(self) -> Tensor:
        return (self.loadings.square() @ self.variance[..., None])[..., 0]

    def matrix(self) -> Tensor:
        factor = self.root()
        return factor @ factor.mT

    def root(self) -> Tensor:
        return self.loadings * self.variance.sqrt()[:, None]

    def plus(self, noise: Noise) -> Total:
        white, sd = noise.whiten(self.loadings), self.variance.sqrt()
        return _LowRankTotal(white, sd, white.mT @ white * (sd[:, None] * sd[..., None]), noise)


@dataclass(frozen=True)
class _LowRankTotal:
    """By Woodbury's identity, through the K × K matrix I + FᵀΣ⁻¹F."""

    white: Tensor  # (P or 1, n, K): Σ^(−½) A
    sd: Tensor  # (P, K)
    gram: Tensor  # (P, K, K): FᵀΣ⁻¹F
    noise: Noise

    @cached_property
    def _factor(self) -> tuple[Tensor, Tensor]:
        return _cholesky(add_diagonal(self.gram, 1.0))

    @property
    def hidden(self) -> Tensor:
        return self._factor[1]

    def quadratic(self, residual: Tensor) -> Tensor:
        r, cholesky = self.noise.whiten(residual[..., None]).mT, self._factor[0]
        white = self.white.squeeze(0)  # one matrix for all makes one product, and not P small ones
        half = torch.linalg.solve_triangular(cholesky, ((r @ white) * self.sd[:, None]).mT, upper=False)
        a = torch.linalg.solve_triangular(cholesky.mT, half, upper=True).mT
        # The least of ‖r − Fa‖² + ‖a‖² has no difference of large numbers in it, as Woodbury's own form has.
        return (r - (a * self.sd[:, None]) @ white.mT).square().sum((1, 2)) + a.square().sum((1, 2))

    def widened(self, factor: float) -> Total:
        return _LowRankTotal(self.white, self.sd * factor, self.gram * factor**2, self.noise)

    def precision(self) -> Tensor:
        kept = torch.cholesky_inverse(self._factor[0]).diagonal(dim1=-2, dim2=-1)
        return ((1 - kept).clamp_min(0) / self.sd.square())[..., None, None]


@dataclass(frozen=True)
class Dense:
    """Several conditions."""

    loadings: Tensor  # (P or 1, n, K): each measurement's weight on the components at its own condition
    condition: Tensor  # (n,)
    latent: Tensor  # (P, K, m, m)

    def matrix(self) -> Tensor:
        one_each = torch.equal(self.condition, torch.arange(self.latent.shape[-1]))
        total = None
        for a, c in zip(self.loadings.unbind(-1), self.latent.unbind(1), strict=True):
            term = (c if one_each else c[:, self.condition[:, None], self.condition]) * (a[:, None] * a[..., None])
            total = term if total is None else total + term
        assert total is not None
        return total

    def diagonal(self) -> Tensor:
        return (self.loadings.square() * self.latent.diagonal(dim1=-2, dim2=-1).mT[:, self.condition]).sum(-1)

    def root(self) -> Tensor:
        return (self.loadings[..., None] * root(self.latent).transpose(1, 2)[:, self.condition]).flatten(2)

    def plus(self, noise: Noise) -> Total:
        return _DenseTotal(self, self.matrix(), noise)


@dataclass(frozen=True)
class _DenseTotal:
    covariance: Dense
    matrix: Tensor
    noise: Noise

    @cached_property
    def _factor(self) -> tuple[Tensor, Tensor]:
        return _cholesky(self.noise.added_to(self.matrix))

    @property
    def hidden(self) -> Tensor:
        return (self._factor[1] - self.noise.half_log_det).clamp_min(0)

    def quadratic(self, residual: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor[0], residual[..., None], upper=False).square().sum((1, 2))

    def widened(self, factor: float) -> Total:
        return _DenseTotal(self.covariance, self.matrix * factor**2, self.noise)

    def precision(self) -> Tensor:
        member = torch.nn.functional.one_hot(self.covariance.condition, self.covariance.latent.shape[-1])
        carried = self.covariance.loadings.mT[..., None] * member
        solved = torch.linalg.solve_triangular(self._factor[0][:, None], carried, upper=False)
        return solved.mT @ solved


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of `matrix`, and half its log determinant."""
    cholesky, failed = torch.linalg.cholesky_ex(matrix.mT)  # the same matrix, in LAPACK's own order
    hidden = half_log_det(cholesky)
    lost = (failed > 0) | ~hidden.isfinite()
    if lost.any():
        cholesky = torch.where(lost[:, None, None], torch.eye(matrix.shape[-1], dtype=matrix.dtype), cholesky)
    return cholesky, torch.where(lost, torch.inf, hidden)
