"""Independent Gaussian processes through the same sites, evaluated from cached Cholesky factors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.conditioning import LEAST_VARIANCE, Conditioned
from seqdesign.gp.kernel import Kernel
from seqdesign.gp.means import Trend
from seqdesign.gp.nugget import least_nugget
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import tensor


@dataclass(frozen=True)
class Process:
    """K processes with J ≤ K kernels: the first J − 1 have one each, and the rest share the last.

    The mean's coefficients and the variance are either plugged in, or integrated out under p(β, σ²) ∝ 1 / σ², which
    makes a process Student-t. Variances include the nugget unless they are asked for without `noise`.
    """

    kernel: Kernel
    mean: Trend
    sites: Sites
    y: Tensor  # (n, K)
    cholesky: Tensor  # (J, n, n): L, of the correlation between the sites
    residual: Tensor  # (n, K): L⁻¹(y − Hβ)
    variance: Tensor  # (K,)
    span: Tensor  # (J, n, q): Q in L⁻¹H = QS. With β plugged in, q is zero.
    spread: Tensor  # (J, q, q): S⁻¹, a root of (HᵀR⁻¹H)⁻¹
    dof: float  # of the Student-t distribution; infinite if plugged in

    @classmethod
    def through(cls, kernel: Kernel, mean: Trend, sites: Sites, y: Tensor, integrated: bool = False) -> Process:
        """The kernel's nugget is raised as far as it takes to factorise."""
        h, level = mean.regressors(sites.u, sites.along), kernel.columns("nugget.log_variance")
        for _ in range(20):
            if not (found := Conditioned.on(kernel, sites, h, y[None])).failed.any():
                break
            hyperparameters = kernel.hyperparameters
            hyperparameters[found.failed, level] += 2.0
            kernel = kernel.with_hyperparameters(hyperparameters)
        else:
            raise FloatingPointError("The correlation between the runs holds numbers that are not finite.")
        own = _groups(y, kernel), slice(None), torch.arange(y.shape[1])
        residual, q = found.residual[own].T, h.shape[1] if integrated else 0
        variance = residual.square().sum(0) / max(found.dof - (2 if integrated else 0), 1) + LEAST_VARIANCE
        span, spread = found.span[..., :q], torch.linalg.inv(found.triangle)[:, :q, :q]
        mean, dof = mean.with_coefficients(found.coefficients[own].T), found.dof if integrated else math.inf
        return cls(kernel, mean, sites, y, found.cholesky, residual, variance, span, spread, dof)

    def condition_on_pending(self, u: Tensor) -> Process:
        """These processes as they will be once values at u (N, D) are in: the same mean, and less variance."""
        y, integrated = torch.cat([self.y, self.mean_at(u)]), math.isfinite(self.dof)
        longer = Process.through(self.kernel, self.mean, self.sites.followed_by(u), y, integrated)
        return replace(longer, variance=self.variance, dof=self.dof)

    @cached_property
    def group(self) -> Tensor:
        """(K,): which kernel serves each process."""
        return _groups(self.y, self.kernel)

    @cached_property
    def features(self) -> Tensor:
        return self.kernel.features(self.sites.u)

    @cached_property
    def directions(self) -> Tensor | None:
        return self.kernel.directions(self.sites)

    @cached_property
    def weights(self) -> Tensor:
        """(n, K): R⁻¹(y − Hβ)."""
        solved = torch.linalg.solve_triangular(self.cholesky.mT, self.residual, upper=True)
        return solved[self.group, :, torch.arange(len(self.group))].T.contiguous()

    @cached_property
    def precision(self) -> Tensor:
        """P (J, n, n). Leaving out a set of sites, their errors are Pₛₛ⁻¹(Py)ₛ, with correlation Pₛₛ⁻¹."""
        lifted = torch.linalg.solve_triangular(self.cholesky.mT, self.span, upper=True)
        return torch.cholesky_inverse(self.cholesky) - lifted @ lifted.mT

    def with_sites(self, at: Sites) -> Tensor:
        """The correlation (J, N, n) of those sites with its own."""
        kernel = self.kernel
        return kernel.between(kernel.features(at.u), self.features, kernel.directions(at), self.directions)

    def explained(self, correlation: Tensor) -> Tensor:
        """L⁻¹r for correlations r (J, N, n) with the sites. Its square is the variance that they remove."""
        return torch.linalg.solve_triangular(self.cholesky, correlation.mT, upper=False).mT

    def shift(self, correlation: Tensor) -> Tensor:
        """What the observations add to the prior mean (N, K), where the correlations with them are (J, N, n)."""
        own = len(correlation) - 1
        shared = correlation[own] @ self.weights[:, own:]
        return torch.cat([(correlation[:own] @ self.weights.T[:own, :, None])[..., 0].T, shared], 1) if own else shared

    def mean_at(self, u: Tensor) -> Tensor:
        return self.mean.forward(u) + self.shift(self.with_sites(Sites(u)))

    def parts(self, at: Sites) -> tuple[Tensor, Tensor, Tensor]:
        """The mean (N, K), and E (J, N, n) and F (J, N, q), with which the correlation left is k − EEᵀ + FFᵀ."""
        correlation, h = self.with_sites(at), self.mean.regressors(at.u, at.along)
        explained = self.explained(correlation)
        unsure = h[:, : self.span.shape[2]] @ self.spread - explained @ self.span
        return h @ self.mean.coefficients + self.shift(correlation), explained, unsure

    def unexplained(self, u: Tensor, explained: Tensor, noise: bool = True) -> Tensor:
        """The variance left (J, N) at u, over `variance`. Rounding cannot take it below the nugget."""
        prior = self.kernel.diagonal(u)
        return (prior - explained.square().sum(-1)).clamp_min(0) + self._nugget(noise)[:, None] * prior

    def covariance_from(self, prior: Tensor, explained: Tensor, noise: bool = True) -> Tensor:
        """Covariances (B, K, q, q) from the prior's (J, B or 1, q, q) and L⁻¹r (J, B, q, n)."""
        left = prior - explained @ explained.mT
        diagonal = left.diagonal(dim1=-2, dim2=-1)
        nugget = self._nugget(noise)[:, None, None] * prior.diagonal(dim1=-2, dim2=-1)
        diagonal.add_(nugget - diagonal.detach().clamp_max(0))
        return (left[self.group] if len(left) > 1 else left).transpose(0, 1) * self.variance[:, None, None]

    def marginal(self, u: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, K), at u (N, D)."""
        mean, explained, unsure = self.parts(Sites(u))
        left = self.unexplained(u, explained, noise) + unsure.square().sum(-1)
        return mean, left[self.group].T * self.variance

    def joint(self, u: Tensor, noise: bool = True, along: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean (B, q, K) and covariance (B, K, q, q) within each of B sets of q sites, u and `along` (B, q, D)."""
        kernel, at = self.kernel, Sites(u.flatten(0, 1), None if along is None else along.flatten(0, 1))
        mean, explained, unsure = (part.unflatten(-2, u.shape[:2]) for part in self.parts(at))
        sets, moving = kernel.features(at.u).unflatten(1, u.shape[:2]), kernel.directions(at)
        moving = None if moving is None else moving.unflatten(1, u.shape[:2])
        left = self.covariance_from(kernel.between(sets, sets, moving, moving), explained, noise)
        return mean, left + (unsure @ unsure.mT)[self.group].transpose(0, 1) * self.variance[:, None, None]

    def scatter(self, u: Tensor) -> Tensor:
        """What `noise` adds to the variances (N, K) at u (N, D)."""
        share = (self._nugget(True) - self._nugget(False))[:, None] * self.kernel.diagonal(u)
        return share[self.group].T * self.variance

    def left_out(self, run_of: Tensor) -> tuple[Tensor, Tensor]:
        """The error and its variance, each (M, K), of each run given the others (Dubrule 1983).

        `run_of` (n,) gives each site's run, whose derivatives are left out with it.
        """
        if self.sites.along is None:
            diagonal = self.precision.diagonal(dim1=-2, dim2=-1)[self.group].T.clamp_min(1e-30)
            return self.weights / diagonal, self.variance / diagonal
        errors, variances = [], []
        for run in range(int(run_of.max()) + 1):
            own = (run_of == run).nonzero()[:, 0]
            first = torch.linalg.pinv(self.precision[:, own[:, None], own], hermitian=True)[self.group, 0]
            errors.append((first.T * self.weights[own]).sum(0))
            variances.append(first[:, 0].abs() * self.variance)
        return torch.stack(errors), torch.stack(variances)

    def sd_factors(self, n: int, rng: np.random.Generator) -> Tensor:
        """n draws (n, K) of σ / σ̂: what turns Gaussian draws into Student-t ones."""
        shape = (n, len(self.variance))
        if math.isinf(self.dof):
            return tensor(np.ones(shape))
        return tensor(np.sqrt((self.dof - 2) / rng.chisquare(self.dof, shape)))

    def _nugget(self, noise: bool) -> Tensor:
        level = self.kernel.nugget.variance
        return level if noise else level.clamp_max(least_nugget(len(self.sites)))


def _groups(y: Tensor, kernel: Kernel) -> Tensor:
    return torch.arange(y.shape[1]).clamp_max(len(kernel) - 1)
