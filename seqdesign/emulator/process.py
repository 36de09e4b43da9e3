"""Independent Gaussian processes conditioned on the same runs, evaluated from cached Cholesky factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.emulator.evidence import LEAST_VARIANCE, Sites, least_nugget, with_nugget
from seqdesign.emulator.kernel import Kernel


@dataclass(frozen=True)
class Process:
    """K processes on the unit cube, with J ≤ K kernels: the first J − 1 have one each, and the rest share the last.

    The M observations are values, and perhaps derivatives. Variances include the nugget, since they describe what a run
    would return, unless they are asked for without `noise`.
    """

    kernel: Kernel
    u: Tensor  # (M, D)
    y: Tensor  # (M, K)
    cholesky: Tensor  # (J, M, M), of the correlation between the runs
    level: Tensor  # (K,), the prior mean
    variance: Tensor  # (K,), the prior variance
    along: Tensor | None = None  # (M, D): which observations are derivatives

    @classmethod
    def through(cls, kernel: Kernel, u: Tensor, y: Tensor, along: Tensor | None = None) -> Process:
        """The processes through the runs, each with the mean and variance that suit it best."""
        kernel, cholesky = _factorise(kernel, u, along)
        bare = cls(kernel, u, y, cholesky, y.new_zeros(y.shape[1]), y.new_ones(y.shape[1]), along)
        ones, columns = bare.solve(Sites.of_values(u, along).h.expand_as(y)), bare.solve(y)
        level = (ones * columns).sum(0) / ones.square().sum(0)
        variance = (columns - ones * level).square().sum(0) / max(len(u) - 1, 1) + LEAST_VARIANCE
        return replace(bare, level=level, variance=variance)

    def expecting(self, u: Tensor) -> Process:
        """These processes as they will be once runs at u (N, D) are in: the same mean, and less variance."""
        joined, y = torch.cat([self.u, u]), torch.cat([self.y, self.mean_from(self.with_runs(u))])
        along = None if self.along is None else torch.cat([self.along, torch.zeros_like(u)])
        kernel, cholesky = _factorise(self.kernel, joined, along)
        return replace(self, kernel=kernel, u=joined, y=y, cholesky=cholesky, along=along)

    @cached_property
    def group(self) -> Tensor:
        """(K,): which kernel serves each process."""
        return torch.arange(self.y.shape[1]).clamp_max(len(self.cholesky) - 1)

    @cached_property
    def features(self) -> Tensor:
        return self.kernel.features(self.u)

    @cached_property
    def directions(self) -> Tensor | None:
        return self.kernel.directions(self.u, self.along)

    @cached_property
    def residual(self) -> Tensor:
        """(M, K): y less its prior mean."""
        return self.y - Sites.of_values(self.u, self.along).h * self.level

    @cached_property
    def weights(self) -> Tensor:
        """(M, K): R⁻¹(y − level)."""
        return self.solve(self.solve(self.residual), transposed=True)

    def with_runs(self, u: Tensor, along: Tensor | None = None) -> Tensor:
        """The correlation (J, N, M) of the sites at u (N, D) with the observations."""
        kernel = self.kernel
        return kernel.between(kernel.features(u), self.features, kernel.directions(u, along), self.directions)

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

    def unexplained(self, explained: Tensor, noise: bool = True) -> Tensor:
        """The variance left (J, N), as a share of the prior's. Rounding cannot take it below the nugget."""
        return (1 - explained.square().sum(-1)).clamp_min(0) + self._nugget(noise)[:, None]

    def covariance_from(self, prior: Tensor, explained: Tensor, noise: bool = True) -> Tensor:
        """Covariances (B, K, q, q) from the prior correlation (J, B or 1, q, q) and L⁻¹r (J, B, q, M)."""
        left = prior - explained @ explained.mT
        diagonal = left.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(self._nugget(noise)[:, None, None] - diagonal.detach().clamp_max(0))
        if len(left) > 1:
            left = left[self.group]
        return left.transpose(0, 1) * self.variance[:, None, None]

    def solve(self, columns: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹ or L⁻ᵀ applied to each process's column of (M, K)."""
        factors, own = self.cholesky.mT if transposed else self.cholesky, len(self.cholesky) - 1
        first = torch.linalg.solve_triangular(factors[:own], columns.T[:own, :, None], upper=transposed)[..., 0].T
        return torch.cat([first, torch.linalg.solve_triangular(factors[own], columns[:, own:], upper=transposed)], 1)

    def _nugget(self, noise: bool) -> Tensor:
        return self.kernel.nugget if noise else self.kernel.nugget.clamp_max(least_nugget(len(self.u)))


def _factorise(kernel: Kernel, u: Tensor, along: Tensor | None) -> tuple[Kernel, Tensor]:
    """A dense Cholesky factor at any size, and the kernel with its nugget raised as far as that took."""
    correlation = kernel.among(u, along)
    for _ in range(20):
        cholesky, failed = torch.linalg.cholesky_ex(with_nugget(correlation, kernel.nugget))
        if not failed.any():
            return kernel, cholesky
        settings = kernel.settings.clone()
        settings[failed > 0, -1] += 2.0
        kernel = replace(kernel, settings=settings)
    raise FloatingPointError("The correlation between the runs holds numbers that are not finite.")
