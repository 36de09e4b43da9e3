"""Independent Gaussian processes conditioned on the same runs, evaluated from cached Cholesky factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.emulator.evidence import LEAST_VARIANCE
from seqdesign.emulator.kernel import Kernel
from seqdesign.numerics.tensors import add_diagonal


@dataclass(frozen=True)
class Process:
    """K processes on the unit cube, with J ≤ K kernels: the first J − 1 have one each, and the rest share the last.

    Variances include the nugget, since they describe what a run would return.
    """

    kernel: Kernel
    u: Tensor  # (M, D)
    y: Tensor  # (M, K)
    cholesky: Tensor  # (J, M, M), of the correlation between the runs
    level: Tensor  # (K,), the prior mean
    variance: Tensor  # (K,), the prior variance

    @classmethod
    def through(cls, kernel: Kernel, u: Tensor, y: Tensor) -> Process:
        """The processes through the runs, each with the mean and variance that suit it best."""
        kernel, cholesky = _factorise(kernel, u)
        bare = cls(kernel, u, y, cholesky, y.new_zeros(y.shape[1]), y.new_ones(y.shape[1]))
        ones, columns = bare._solve(torch.ones_like(y)), bare._solve(y)
        level = (ones * columns).sum(0) / ones.square().sum(0)
        variance = (columns - ones * level).square().sum(0) / max(len(u) - 1, 1) + LEAST_VARIANCE
        return replace(bare, level=level, variance=variance)

    def expecting(self, u: Tensor) -> Process:
        """These processes as they will be once runs at u (N, D) are in: the same mean, and less variance."""
        joined = torch.cat([self.u, u])
        kernel, cholesky = _factorise(self.kernel, joined)
        return replace(self, kernel=kernel, u=joined, y=torch.cat([self.y, self.marginal(u)[0]]), cholesky=cholesky)

    @cached_property
    def group(self) -> Tensor:
        """(K,): which kernel serves each process."""
        return torch.arange(self.y.shape[1]).clamp_max(len(self.cholesky) - 1)

    @cached_property
    def features(self) -> Tensor:
        return self.kernel.features(self.u)

    @cached_property
    def weights(self) -> Tensor:
        """(M, K): R⁻¹(y − level)."""
        return self._solve(self._solve(self.y - self.level), transposed=True)

    def explained(self, correlation: Tensor) -> Tensor:
        """L⁻¹r for correlations (J, N, M) with the runs: (J, N, M). Its square is the share of variance they remove."""
        return torch.linalg.solve_triangular(self.cholesky, correlation.mT, upper=False).mT

    def mean_from(self, correlation: Tensor) -> Tensor:
        """The means (N, K) at points whose correlations with the runs are (J, N, M)."""
        own = len(correlation) - 1
        shift = correlation[own] @ self.weights[:, own:]
        if own:
            shift = torch.cat([(correlation[:own] @ self.weights.T[:own, :, None])[..., 0].T, shift], 1)
        return self.level + shift

    def unexplained(self, explained: Tensor) -> Tensor:
        """The variance left (J, N), as a share of the prior's. Rounding cannot take it below the nugget."""
        return (1 - explained.square().sum(-1)).clamp_min(0) + self.kernel.nugget[:, None]

    def marginal(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, K), at u (N, D)."""
        correlation = self.kernel.between(self.kernel.features(u), self.features)
        return self.mean_from(correlation), self.unexplained(self.explained(correlation))[self.group].T * self.variance

    def joint(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (B, q, K) and covariance (B, K, q, q) within each of B sets of q points, u (B, q, D)."""
        features = self.kernel.features(u.flatten(0, 1))
        correlation = self.kernel.between(features, self.features)
        sets = features.unflatten(1, u.shape[:2])
        explained = self.explained(correlation).unflatten(1, u.shape[:2])
        mean = self.mean_from(correlation).unflatten(0, u.shape[:2])
        return mean, self.covariance_from(self.kernel.between(sets, sets), explained)

    def covariance_from(self, prior: Tensor, explained: Tensor) -> Tensor:
        """Covariances (B, K, q, q) from the prior correlation (J, B or 1, q, q) and L⁻¹r (J, B, q, M)."""
        left = prior - explained @ explained.mT
        diagonal = left.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(self.kernel.nugget[:, None, None] - diagonal.detach().clamp_max(0))
        if len(left) > 1:
            left = left[self.group]
        return left.transpose(0, 1) * self.variance[:, None, None]

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (M, K), of each run given the others (Dubrule 1983)."""
        precision = torch.cholesky_inverse(self.cholesky).diagonal(dim1=-2, dim2=-1)[self.group].T
        return self.y - self.weights / precision, self.variance / precision

    def _solve(self, columns: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹ or L⁻ᵀ applied to each process's column of (M, K)."""
        factors, own = self.cholesky.mT if transposed else self.cholesky, len(self.cholesky) - 1
        first = torch.linalg.solve_triangular(factors[:own], columns.T[:own, :, None], upper=transposed)[..., 0].T
        return torch.cat([first, torch.linalg.solve_triangular(factors[own], columns[:, own:], upper=transposed)], 1)


def _factorise(kernel: Kernel, u: Tensor) -> tuple[Kernel, Tensor]:
    """A dense Cholesky factor at any size, and the kernel with its nugget raised as far as that took."""
    features = kernel.features(u)
    correlation = kernel.between(features, features)
    for _ in range(20):
        cholesky, failed = torch.linalg.cholesky_ex(add_diagonal(correlation, kernel.nugget[:, None]))
        if not failed.any():
            return kernel, cholesky
        settings = kernel.settings.clone()
        settings[failed > 0, -1] += 2.0
        kernel = replace(kernel, settings=settings)
    raise FloatingPointError("The correlation between the runs holds numbers that are not finite.")
