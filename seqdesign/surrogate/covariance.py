"""The emulator's covariance V at the field's n settings, for a batch of P values of θ, and its sum with the noise.

Each form is V = Σₖ Aₖ Cₖ Aₖᵀ, where Cₖ (m, m) is the covariance of component k across the m conditions and Aₖ (n, m)
carries it to the measurements. With many measurements, fewer directions stand for the conditions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from seqdesign.numerics.tensors import add_diagonal, half_log_det, root, tensor
from seqdesign.observation.covariance import Noise


class Total(Protocol):
    """V + Σ, factorised."""

    @property
    def information(self) -> Tensor:
        """The mutual information (P,) between the emulator's error and the measurements: ½ log det(I + Σ⁻¹V).

        It is infinite where V is too wild to factorise."""

    def quadratic(self, residual: Tensor) -> Tensor:
        """rᵀ(V + Σ)⁻¹r, (P,), for residuals (P, n)."""

    def inflated(self, factor: float) -> Total:
        """With V's standard deviations multiplied by `factor`."""

    def precision(self) -> Tensor:
        """Aₖᵀ(V + Σ)⁻¹Aₖ, (P, K, m, m)."""


class Covariance(Protocol):
    """A form of V must give its root. Some forms have quicker ways to what follows from that."""

    remainder: Any  # independent variance (P or 1, n) that the root leaves out; or zero

    def root(self) -> Tensor:
        """F (P, n, r) with V = FFᵀ + diag(remainder)."""

    def root_times(self, columns: Tensor) -> Tensor:
        """F times the same columns (r, c) for each θ: (P, n, c)."""
        return self.root() @ columns

    def diagonal(self) -> Tensor:
        """(P, n)."""
        return self.root().square().sum(-1) + self.remainder

    def matrix(self) -> Tensor:
        """(P, n, n)."""
        factor = self.root()
        return add_diagonal(factor @ factor.mT, self.remainder)

    def along(self, weights: Tensor) -> Tensor:
        """wᵀVw, (P,), for weights (P, n)."""

    def scaled(self, slope: Tensor | None) -> Covariance:
        """The covariance of the values times a factor (P or 1, n or 1). None stands for one."""

    def draw(self, rng: np.random.Generator) -> Tensor:
        """(P, n)."""

    def independent(self, variance: Tensor) -> Covariance:
        """The covariance, in the same form, of errors that have a variance (K,) in each component of each run."""

    def plus(self, noise: Noise, exact: bool = False) -> Total:
        """V + Σ. Unless it must be `exact`, its information may be overstated."""


@dataclass(frozen=True)
class LowRank(Covariance):
    """Each component is of one condition, so each Cₖ is a number, and the work grows with n only linearly."""

    loadings: Tensor  # (n, K)
    slope: Tensor  # (P or 1, n): a factor on each row
    variance: Tensor  # (P, K)
    remainder: float = 0.0

    def diagonal(self) -> Tensor:
        return self.variance @ self.loadings.square().T * self.slope.square()

    def root_times(self, columns: Tensor) -> Tensor:
        scores = self.variance.sqrt()[:, None] * columns.T
        return ((scores @ self.loadings.T) * self.slope[:, None]).mT

    def root(self) -> Tensor:
        return self.loadings * self.slope[..., None] * self.variance.sqrt()[:, None]

    def along(self, weights: Tensor) -> Tensor:
        return (((weights * self.slope) @ self.loadings).square() * self.variance).sum(1)

    def scaled(self, slope: Tensor | None) -> Covariance:
        return self if slope is None else replace(self, slope=self.slope * slope)

    def draw(self, rng: np.random.Generator) -> Tensor:
        return (self.variance.sqrt() * tensor(rng.standard_normal(self.variance.shape))) @ self.loadings.T * self.slope

    def independent(self, variance: Tensor) -> Covariance:
        return replace(self, variance=variance.expand_as(self.variance))

    def plus(self, noise: Noise, exact: bool = False) -> Total:
        if exact or noise.bias is not None:
            carriers, latent = torch.ones_like(self.loadings)[..., None], self.variance[..., None, None]
            return Reduced(self.loadings * self.slope[..., None], carriers, latent, self.slope[:1] * 0).plus(noise)
        return _OrthogonalTotal(self, noise, noise.gram(self.loadings, self.slope))


@dataclass(frozen=True)
class _OrthogonalTotal:
    """With the components taken to be orthogonal under Σ⁻¹, which saves a K × K factor for each particle.

    On a linear scale they are, if every position was measured. On a log scale they are at the best runs, and elsewhere
    the information is overstated, by Hadamard's inequality.
    """

    covariance: LowRank
    noise: Noise
    gram: Tensor  # (P or 1, K): the diagonal of AᵀΣ⁻¹A

    @property
    def information(self) -> Tensor:
        return (self.gram * self.covariance.variance).log1p().sum(1) / 2

    def quadratic(self, residual: Tensor) -> Tensor:
        covariance, weighted = self.covariance, residual / self.noise.variance
        if len(covariance.slope) > 1 or not self.noise.independent:  # far from where its components are orthogonal
            return covariance.plus(self.noise, exact=True).quadratic(residual)
        pulls = (weighted * covariance.slope) @ covariance.loadings / (1 + self.gram * covariance.variance)
        rest = residual - (pulls * covariance.variance) @ covariance.loadings.T * covariance.slope
        return (rest.square() / self.noise.variance).sum(1) + (pulls.square() * covariance.variance).sum(1)

    def inflated(self, factor: float) -> Total:
        return replace(self, covariance=replace(self.covariance, variance=self.covariance.variance * factor**2))

    def precision(self) -> Tensor:
        return (self.gram / (1 + self.gram * self.covariance.variance))[..., None, None]


@dataclass(frozen=True)
class Dense(Covariance):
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

    def along(self, weights: Tensor) -> Tensor:
        pulls = self.latent.new_zeros(self.latent.shape[:3]).index_add_(
            2, self.condition, self.loadings.mT * weights[:, None]
        )
        return ((self.latent @ pulls[..., None])[..., 0] * pulls).sum((1, 2)).clamp_min(0)

    def scaled(self, slope: Tensor | None) -> Covariance:
        return self if slope is None else replace(self, loadings=self.loadings * slope[..., None])

    def draw(self, rng: np.random.Generator) -> Tensor:
        scores = (root(self.latent) @ tensor(rng.standard_normal((*self.latent.shape[:3], 1))))[..., 0]
        return (self.loadings * scores.mT[:, self.condition]).sum(-1)

    def independent(self, variance: Tensor) -> Covariance:
        return replace(self, latent=variance[:, None].expand(self.latent.shape[:3]).diag_embed())

    def plus(self, noise: Noise, exact: bool = False) -> Total:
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
    def information(self) -> Tensor:
        return (self._factor[1] - self.noise.half_log_det).clamp_min(0)

    def quadratic(self, residual: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor[0], residual[..., None], upper=False).square().sum((1, 2))

    def inflated(self, factor: float) -> Total:
        return _DenseTotal(self.covariance, self.matrix * factor**2, self.noise)

    def precision(self) -> Tensor:
        member = torch.nn.functional.one_hot(self.covariance.condition, self.covariance.latent.shape[-1])
        carried = self.covariance.loadings.mT[..., None] * member
        solved = torch.linalg.solve_triangular(self._factor[0][:, None], carried, upper=False)
        return solved.mT @ solved


@dataclass(frozen=True)
class Reduced(Covariance):
    """Several conditions, and many more measurements than there are directions, r, for all the components."""

    loadings: Tensor  # (P or 1, n, K)
    carriers: Tensor  # (n, K, r)
    latent: Tensor  # (P, K, r, r)
    remainder: Tensor  # (P or 1, n)

    def root(self) -> Tensor:
        return (torch.einsum("nki,pkij->pnkj", self.carriers, root(self.latent)) * self.loadings[..., None]).flatten(2)

    def along(self, weights: Tensor) -> Tensor:
        pulls = torch.einsum("pnk,nki->pki", self.loadings * weights[..., None], self.carriers)
        spread = ((self.latent @ pulls[..., None])[..., 0] * pulls).sum((1, 2)).clamp_min(0)
        return spread + (weights.square() * self.remainder).sum(1)

    def scaled(self, slope: Tensor | None) -> Covariance:
        if slope is None:
            return self
        return replace(self, loadings=self.loadings * slope[..., None], remainder=self.remainder * slope.square())

    def draw(self, rng: np.random.Generator) -> Tensor:
        factor = self.root()
        shared = (factor @ tensor(rng.standard_normal((len(factor), factor.shape[-1], 1))))[..., 0]
        return shared + self.remainder.sqrt() * tensor(rng.standard_normal(shared.shape))

    def independent(self, variance: Tensor) -> Covariance:
        nothing = torch.zeros_like(self.latent[..., :1, :1])
        return Reduced(self.loadings, self.carriers[..., :1], nothing, self.loadings.square() @ variance)

    def plus(self, noise: Noise, exact: bool = False) -> Total:
        roots = self.latent.sqrt() if self.latent.shape[-1] == 1 else root(self.latent)
        return _ReducedTotal(self, roots, noise, noise.plus(self.remainder))


@dataclass(frozen=True)
class _ReducedTotal:
    """By Woodbury's identity, with V = ABBᵀAᵀ for the block-diagonal root B of the Cₖ, and the remainder added to Σ."""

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
    def information(self) -> Tensor:
        return self._parts[3] + self.wider.half_log_det - self.noise.half_log_det

    def quadratic(self, residual: Tensor) -> Tensor:
        r, white, cholesky = self.wider.whiten(residual[..., None]).mT, self._white.squeeze(0), self._parts[2]
        a = torch.cholesky_solve(self._times(self.roots.mT, (r @ white).mT), cholesky)
        # The least of ‖r − Fa‖² + ‖a‖² has no difference of large numbers in it, as Woodbury's own form has.
        return (r - self._times(self.roots, a).mT @ white.mT).square().sum((1, 2)) + a.square().sum((1, 2))

    def inflated(self, factor: float) -> Total:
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


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of `matrix`, and half its log determinant."""
    cholesky, failed = torch.linalg.cholesky_ex(matrix.mT)  # the same matrix, in LAPACK's own order
    half = half_log_det(cholesky)
    lost = (failed > 0) | ~half.isfinite()
    if lost.any():
        cholesky = torch.where(lost[:, None, None], torch.eye(matrix.shape[-1], dtype=matrix.dtype), cholesky)
    return cholesky, torch.where(lost, torch.inf, half)
