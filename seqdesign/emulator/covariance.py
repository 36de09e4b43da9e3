"""The emulator's covariance V at the field's n settings, for a batch of P values of θ, and its sum with the noise.

Each form is V = Σₖ Aₖ Cₖ Aₖᵀ, where Cₖ (m, m) is the covariance of component k across the m conditions and Aₖ (n, m)
carries it to the measurements. With many measurements, fewer directions stand for the conditions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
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
    @property
    def remainder(self) -> Tensor | float:
        """Independent variance (P or 1, n) that the root leaves out."""

    def diagonal(self) -> Tensor:
        """(P, n)."""

    def matrix(self) -> Tensor:
        """(P, n, n)."""

    def root(self) -> Tensor:
        """F (P, n, r) with V = FFᵀ + diag(remainder)."""

    def plus(self, noise: Noise) -> Total:
        """V + Σ."""


class Loadings:
    """A (n, K) for one condition, which is the same at every θ but for a factor on each row."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.tabled = (
            matrix.numel() * matrix.shape[1] <= 40_000_000
        )  # whether its rows' products are small enough to keep

    def gram(self, weights: Tensor) -> Tensor:
        """Aᵀ diag(w) A, (P, K, K), for weights (P, n): one matrix product, with no (P, n, K) array."""
        if not self.tabled or len(weights) == 1:
            return (self.matrix.T * weights[:, None]) @ self.matrix
        products, places = self._products
        return (weights @ products)[:, places]

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor]:
        """Each pair of columns multiplied, and which pair each cell of a K × K matrix is."""
        k = self.matrix.shape[1]
        (rows, columns), places = torch.tril_indices(k, k), torch.zeros(k, k, dtype=torch.long)
        places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
        return self.matrix[:, rows].mul_(self.matrix[:, columns]), places


@dataclass(frozen=True)
class LowRank:
    """One condition, so each Cₖ is a number, and the work grows with n only linearly."""

    loadings: Loadings
    slope: Tensor  # (P or 1, n): the factor on each row
    variance: Tensor  # (P, K)
    remainder: float = 0.0

    def diagonal(self) -> Tensor:
        return self.variance @ self.loadings.matrix.square().T * self.slope.square()

    def matrix(self) -> Tensor:
        factor = self.root()
        return factor @ factor.mT

    def root(self) -> Tensor:
        return self.loadings.matrix * self.slope[..., None] * self.variance.sqrt()[:, None]

    def plus(self, noise: Noise) -> Total:
        if noise.bias is not None:
            carriers, latent = torch.ones_like(self.loadings.matrix)[..., None], self.variance[..., None, None]
            return Reduced(self.loadings.matrix * self.slope[..., None], carriers, latent, self.slope[:1] * 0).plus(
                noise
            )
        sd, weight = self.variance.sqrt(), noise.variance.rsqrt()
        rows = self.slope * weight
        gram = self.loadings.gram(rows.square()) * (sd[:, None] * sd[..., None])
        return _LowRankTotal(self.loadings.matrix, rows, weight, sd, gram)


@dataclass(frozen=True)
class _LowRankTotal:
    """By Woodbury's identity, through the K × K matrix I + FᵀΣ⁻¹F. Σ^(−½)F is diag(rows) A diag(sd)."""

    loadings: Tensor  # (n, K)
    rows: Tensor  # (P or 1, n)
    weight: Tensor  # (P or 1, n): Σ^(−½)
    sd: Tensor  # (P, K)
    gram: Tensor  # (P, K, K): FᵀΣ⁻¹F

    @cached_property
    def _factor(self) -> tuple[Tensor, Tensor]:
        return _cholesky(add_diagonal(self.gram, 1.0))

    @property
    def hidden(self) -> Tensor:
        return self._factor[1]

    def quadratic(self, residual: Tensor) -> Tensor:
        r = residual * self.weight
        a = _solved(self._factor[0], ((r * self.rows) @ self.loadings * self.sd)[..., None])[..., 0]
        # The least of ‖r − Fa‖² + ‖a‖² has no difference of large numbers in it, as Woodbury's own form has.
        return torch.addcmul(r, (a * self.sd) @ self.loadings.T, self.rows, value=-1).square().sum(1) + a.square().sum(
            1
        )

    def widened(self, factor: float) -> Total:
        return replace(self, sd=self.sd * factor, gram=self.gram * factor**2)

    def precision(self) -> Tensor:
        kept = torch.cholesky_inverse(self._factor[0]).diagonal(dim1=-2, dim2=-1)
        return ((1 - kept).clamp_min(0) / self.sd.square())[..., None, None]


@dataclass(frozen=True)
class Dense:
    """Several conditions."""

    loadings: Tensor  # (P or 1, n, K): each measurement's weight on the components at its own condition
    condition: Tensor  # (n,)
    latent: Tensor  # (P, K, m, m)
    remainder: float = 0.0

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


@dataclass(frozen=True)
class Reduced:
    """Several conditions, and many more measurements than there are directions, r, for all the components."""

    loadings: Tensor  # (P or 1, n, K)
    carriers: Tensor  # (n, K, r)
    latent: Tensor  # (P, K, r, r)
    remainder: Tensor  # (P or 1, n)

    def diagonal(self) -> Tensor:
        return self.root().square().sum(-1) + self.remainder

    def matrix(self) -> Tensor:
        factor = self.root()
        return add_diagonal(factor @ factor.mT, self.remainder)

    def root(self) -> Tensor:
        return (torch.einsum("nki,pkij->pnkj", self.carriers, root(self.latent)) * self.loadings[..., None]).flatten(2)

    def plus(self, noise: Noise) -> Total:
        roots = self.latent.sqrt() if self.latent.shape[-1] == 1 else root(self.latent)
        return _ReducedTotal(self, roots, noise, noise.plus(self.remainder))


@dataclass(frozen=True)
class _ReducedTotal:
    """As for one condition, with F = AB for the block-diagonal root B of the Cₖ, and the remainder added to Σ."""

    covariance: Reduced
    roots: Tensor  # (P, K, r, r)
    noise: Noise
    wider: Noise  # with the remainder

    @cached_property
    def _white(self) -> Tensor:
        """Σ^(−½) A, (P or 1, n, Kr)."""
        return self.wider.whiten((self.covariance.loadings[..., None] * self.covariance.carriers).flatten(2))

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """H = AᵀΣ⁻¹A and BᵀH; then the factor of I + BᵀHB, and half its log determinant."""
        gram = self._white.mT @ self._white
        half = self._times(self.roots.mT, gram)
        return gram, half, *_cholesky(add_diagonal(self._times(self.roots.mT, half.mT), 1.0))

    @property
    def hidden(self) -> Tensor:
        return self._parts[3] + self.wider.half_log_det - self.noise.half_log_det

    def quadratic(self, residual: Tensor) -> Tensor:
        r, white, cholesky = self.wider.whiten(residual[..., None]).mT, self._white.squeeze(0), self._parts[2]
        a = _solved(cholesky, self._times(self.roots.mT, (r @ white).mT))
        return (r - self._times(self.roots, a).mT @ white.mT).square().sum((1, 2)) + a.square().sum((1, 2))

    def widened(self, factor: float) -> Total:
        wider = self.noise.plus(factor**2 * self.covariance.remainder)
        return _ReducedTotal(self.covariance, self.roots * factor, self.noise, wider)

    def precision(self) -> Tensor:
        (gram, half, cholesky, _), shape = self._parts, self.roots.shape[1:3]
        solved = torch.linalg.solve_triangular(cholesky, half, upper=False)
        whole = (gram - solved.mT @ solved).unflatten(2, shape).unflatten(1, shape)
        return whole.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)

    @staticmethod
    def _times(blocks: Tensor, columns: Tensor) -> Tensor:
        """The block-diagonal matrices (P, K, r, r) times (P or 1, Kr, any)."""
        if blocks.shape[-1] == 1:
            return blocks[..., 0] * columns
        return (blocks @ columns.unflatten(1, blocks.shape[1:3])).flatten(1, 2)


def _solved(cholesky: Tensor, columns: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(cholesky, columns, upper=False)
    return torch.linalg.solve_triangular(cholesky.mT, half, upper=True)


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of `matrix`, and half its log determinant."""
    cholesky, failed = torch.linalg.cholesky_ex(matrix.mT)  # the same matrix, in LAPACK's own order
    hidden = half_log_det(cholesky)
    lost = (failed > 0) | ~hidden.isfinite()
    if lost.any():
        cholesky = torch.where(lost[:, None, None], torch.eye(matrix.shape[-1], dtype=matrix.dtype), cholesky)
    return cholesky, torch.where(lost, torch.inf, hidden)
