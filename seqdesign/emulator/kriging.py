"""Processes whose mean's coefficients and variance are integrated out, which makes them Student-t."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.evidence import LEAST_VARIANCE, Sites, orthonormal
from seqdesign.emulator.kernel import Kernel
from seqdesign.emulator.process import Process
from seqdesign.emulator.trend import Trend
from seqdesign.numerics.tensors import tensor


@dataclass(frozen=True)
class Kriging:
    """h(u)ᵀβ plus a process through what that leaves, under the prior p(β, σ²) ∝ 1 / σ².

    Variances are those of the Student-t distribution: the process's is σ̂² = yᵀPy / (n − q − 2).
    """

    process: Process
    trend: Trend | None  # None: the process's own constant and variance, taken as known
    coefficients: Tensor  # (q, K)
    span: Tensor  # (J, n, q): Q in L⁻¹H = QS
    spread: Tensor  # (J, q, q): S⁻¹, a root of W = (HᵀR⁻¹H)⁻¹
    freedom: float

    @classmethod
    def through(cls, kernel: Kernel, sites: Sites, trend: Trend, y: Tensor) -> Kriging:
        process = Process.through(kernel, sites.u, y, sites.along)
        span, sizes = orthonormal(torch.linalg.solve_triangular(process.cholesky, sites.h, upper=False))
        spread, white, group = torch.linalg.inv(sizes), process.solve(y).T[..., None], process.group
        projection = span[group].mT @ white
        coefficients = (spread[group] @ projection)[..., 0].T
        variance = (white - span[group] @ projection).square().sum((1, 2)) / (sites.freedom - 2) + LEAST_VARIANCE
        rest = replace(process, y=y - sites.h @ coefficients, level=torch.zeros_like(variance), variance=variance)
        return cls(rest, trend, coefficients, span, spread, sites.freedom)

    @classmethod
    def plain(cls, process: Process) -> Kriging:
        """A Gaussian process as it stands."""
        none = process.cholesky[..., :0]
        return cls(process, None, process.y[:0], none, none[:, :0], math.inf)

    def regressors(self, u: Tensor, along: Tensor | None = None) -> Tensor:
        return u[:, :0] if self.trend is None else self.trend.at(u, along)

    def parts(self, u: Tensor, along: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """At the sites: the mean (N, K), and E (J, N, n) and F (J, N, q), with which the correlation left is the
        prior's − EEᵀ + FFᵀ."""
        process, h = self.process, self.regressors(u, along)
        correlation = process.with_runs(u, along)
        mean, explained = process.mean_from(correlation) + h @ self.coefficients, process.explained(correlation)
        if along is not None:
            mean = mean - along.sum(1, keepdim=True) * process.level
        return mean, explained, h @ self.spread - explained @ self.span

    def marginal(self, u: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, K), at u (N, D). Without `noise`, of the simulator's mean response."""
        process, (mean, explained, unsure) = self.process, self.parts(u)
        left = process.unexplained(explained, noise) + unsure.square().sum(-1)
        return mean, left[process.group].T * process.variance

    def with_slope(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The mean (N, K, 2) and covariance (N, K, 2, 2) of the value and one partial derivative, at each of u."""
        process, kernel = self.process, self.process.kernel
        twice, along = u.repeat_interleave(2, 0), u.new_zeros(2 * len(u), u.shape[1])
        along[1::2, axis] = 1
        mean, explained, unsure = (part.unflatten(-2, (-1, 2)) for part in self.parts(twice, along))
        pairs, directions = kernel.features(twice).unflatten(1, (-1, 2)), kernel.directions(twice, along)
        assert directions is not None
        prior = kernel.between(pairs, pairs, *[directions.unflatten(1, (-1, 2))] * 2)
        return mean.mT, process.covariance_from(prior + unsure @ unsure.mT, explained, noise=False)

    def joint(self, u: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mean (B, q, K) and covariance (B, K, q, q) within each of B sets of q points, u (B, q, D)."""
        kernel, flat = self.process.kernel, u.flatten(0, 1)
        mean, explained, unsure = (part.unflatten(-2, u.shape[:2]) for part in self.parts(flat))
        sets = kernel.features(flat).unflatten(1, u.shape[:2])
        return mean, self.process.covariance_from(kernel.between(sets, sets) + unsure @ unsure.mT, explained, noise)

    @cached_property
    def precision(self) -> Tensor:
        """P (J, n, n). Leaving out a set of sites, their errors are Pₛₛ⁻¹(Py)ₛ, with correlation Pₛₛ⁻¹."""
        lifted = torch.linalg.solve_triangular(self.process.cholesky.mT, self.span, upper=True)
        return torch.cholesky_inverse(self.process.cholesky) - lifted @ lifted.mT

    def left_out(self, run_of: Tensor) -> tuple[Tensor, Tensor]:
        """The error and its variance, each (M, K), of each run given the others (Dubrule 1983).

        `run_of` (n,) gives each site's run, whose derivatives are left out with it.
        """
        process, precision = self.process, self.precision
        if process.along is None:
            diagonal = precision.diagonal(dim1=-2, dim2=-1)[process.group].T.clamp_min(1e-12)
            return process.weights / diagonal, process.variance / diagonal
        errors, variances = [], []
        for run in range(int(run_of.max()) + 1):
            own = (run_of == run).nonzero()[:, 0]
            first = torch.linalg.pinv(precision[:, own[:, None], own], hermitian=True)[process.group, 0]
            errors.append((first.T * process.weights[own]).sum(0))
            variances.append(first[:, 0].abs() * process.variance)
        return torch.stack(errors), torch.stack(variances)

    def sd_factors(self, n: int, rng: np.random.Generator) -> Tensor:
        """n draws (n, K) of σ / σ̂: what turns Gaussian draws into Student-t ones."""
        shape = (n, len(self.process.variance))
        if math.isinf(self.freedom):
            return tensor(np.ones(shape))
        return tensor(np.sqrt((self.freedom - 2) / rng.chisquare(self.freedom, shape)))
