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

from seqdesign.numerics.tensors import add_diagonal, half_log_det, root


class Total(Protocol):
    """V + Σ, factorised."""

    @property
    def hidden(self) -> Tensor:
        """½ log det(I + Σ⁻¹V), (P,). Infinite where V is too wild to factorise."""

    def quadratic(self, residual: Tensor) -> Tensor:
        """rᵀ(V + Σ)⁻¹r, (P,), for residuals (P, n)."""

    def precision(self) -> Tensor:
        """Aₖᵀ(V + Σ)⁻¹Aₖ, (P, K, m, m)."""


class Covariance(Protocol):
    def diagonal(self) -> Tensor:
        """(P, n)."""

    def root(self) -> Tensor:
        """F (P, n, r) with V = FFᵀ."""

    def plus(self, noise: Tensor) -> Total:
        """V + Σ, for the variances (n,) or (P, n) on Σ's diagonal."""


@dataclass(frozen=True)
class LowRank:
    """One condition, so each Cₖ is a number, and the work grows with n only linearly."""

    loadings: Tensor  # (P or 1, n, K)
    variance: Tensor  # (P, K)

    def diagonal(self) -> Tensor:
        return (self.loadings.square() @ self.variance[..., None])[..., 0]

    def root(self) -> Tensor:
        return self.loadings * self.variance.sqrt()[:, None]

    def plus(self, noise: Tensor) -> Total:
        return _LowRankTotal(self.loadings * noise.rsqrt()[..., None], self.variance.sqrt(), noise.sqrt())


@dataclass(frozen=True)
class _LowRankTotal:
    """By Woodbury's identity, through the K × K matrix I + FᵀΣ⁻¹F."""

    white: Tensor  # (P or 1, n, K): Σ^(−½) A
    sd: Tensor  # (P, K)
    noise_sd: Tensor

    @cached_property
    def _factor(self) -> tuple[Tensor, Tensor]:
        return _cholesky(self.white.mT @ self.white * (self.sd[:, None] * self.sd[..., None]))

    @property
    def hidden(self) -> Tensor:
        return self._factor[1]

    def quadratic(self, residual: Tensor) -> Tensor:
        r, cholesky = (residual / self.noise_sd)[:, None], self._factor[0]
        half = torch.linalg.solve_triangular(cholesky, ((r @ self.white) * self.sd[:, None]).mT, upper=False)
        a = torch.linalg.solve_triangular(cholesky.mT, half, upper=True).mT
        # The least of ‖r − Fa‖² + ‖a‖² has no difference of large numbers in it, as Woodbury's own form has.
        return (r - (a * self.sd[:, None]) @ self.white.mT).square().sum((1, 2)) + a.square().sum((1, 2))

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

    def plus(self, noise: Tensor) -> Total:
        white = Dense(self.loadings * noise.rsqrt()[..., None], self.condition, self.latent)
        return _DenseTotal(white, *_cholesky(white.matrix()), noise.sqrt())


@dataclass(frozen=True)
class _DenseTotal:
    white: Dense  # Σ^(−½) V Σ^(−½)
    cholesky: Tensor
    hidden: Tensor
    noise_sd: Tensor

    def quadratic(self, residual: Tensor) -> Tensor:
        r = (residual / self.noise_sd)[..., None]
        return torch.linalg.solve_triangular(self.cholesky, r, upper=False).square().sum((1, 2))

    def precision(self) -> Tensor:
        member = torch.nn.functional.one_hot(self.white.condition, self.white.latent.shape[-1])
        carried = self.white.loadings.mT[..., None] * member
        solved = torch.linalg.solve_triangular(self.cholesky[:, None], carried, upper=False)
        return solved.mT @ solved


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of I + `matrix`, and half its log determinant."""
    cholesky, failed = torch.linalg.cholesky_ex(add_diagonal(matrix, 1.0))
    hidden = half_log_det(cholesky)
    lost = (failed > 0) | ~hidden.isfinite()
    if lost.any():
        cholesky = torch.where(lost[:, None, None], torch.eye(matrix.shape[-1], dtype=matrix.dtype), cholesky)
    return cholesky, torch.where(lost, torch.inf, hidden)
