"""The emulator of one output, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.kriging import Kriging
from seqdesign.emulator.process import Process
from seqdesign.emulator.training import Training
from seqdesign.numerics.tensors import root, tensor


@dataclass(frozen=True)
class Response:
    """One output as a function of the unit coordinates: an equal mixture of its `members`."""

    training: Training
    basis: Basis
    process: Process  # at the estimated hyperparameters, with a constant mean and the variance plugged in
    chosen_at: int  # how many runs there were when the scale and the families were chosen
    tuned_at: int  # and when the hyperparameters were last tuned
    sampled: Tensor | None = None  # (members, J, settings), under full Bayes

    @cached_property
    def estimated(self) -> Kriging:
        """At the estimated hyperparameters."""
        return self._under(self.process.kernel.settings)

    @cached_property
    def members(self) -> tuple[Kriging, ...]:
        return (self.estimated,) if self.sampled is None else tuple(map(self._under, self.sampled))

    @property
    def stochastic(self) -> bool:
        return self.training.recipe.stochastic

    @property
    def constant(self) -> bool:
        """Whether every run gave the same values, but for rounding."""
        return bool(self.process.y.abs().max() < 1e-8)

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one point takes."""
        return self.process.cholesky[..., 0].numel() + len(self.basis.centre)

    def marginal(self, u: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, G)."""
        return _mixed([self.basis.moments(*member.marginal(u, noise)) for member in self.members])

    def slope(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, G), of the derivative in one unit coordinate."""
        return _mixed([self.basis.slope_moments(*member.with_slope(u, axis)) for member in self.members])

    def factorised(self, u: Tensor, noise: bool = True) -> tuple[Tensor, Tensor]:
        """The mean (B, q, G) at u (B, q, D), and a factor (B, q, G, r) of its covariance."""
        means, factors = [], []
        for member in self.members:
            scores, covariance = member.joint(u, noise)
            mean, slope = self.basis.linearised(scores @ self.basis.loadings.T)
            factor = torch.einsum("gk,bkij->bigkj", self.basis.loadings, root(covariance)).flatten(-2)
            means.append(mean)
            factors.append(factor if slope is None else factor * slope[..., None])
        if len(means) == 1:
            return means[0], factors[0]
        stacked = torch.stack(means, -1)
        factor = torch.cat([*factors, stacked - stacked.mean(-1, keepdim=True)], -1)
        return stacked.mean(-1), factor / len(means) ** 0.5

    def draws(self, u: Tensor, n: int, rng: np.random.Generator, noise: bool = True) -> Tensor:
        """n joint draws (n, N, G) at u (N, D)."""
        which, scores = rng.integers(len(self.members), size=n), u.new_empty(n, len(u), self.process.y.shape[1])
        for i in np.unique(which):
            member, size = self.members[i], int((which == i).sum())
            (mean,), (covariance,) = member.joint(u[None], noise)
            normals = tensor(rng.standard_normal((len(covariance), len(u), size)))
            shifts = (root(covariance) @ normals).permute(2, 1, 0) * member.sd_factors(size, rng)[:, None]
            scores[torch.tensor(which == i)] = mean + shifts
        return self.basis.values(scores)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (M, G), of each run given the others, at the estimated hyperparameters."""
        errors, variance = self.estimated.left_out(self.training.run_of)
        return self.basis.moments(self.process.y[: len(errors)] - errors, variance)

    def expecting(self, u: Tensor) -> Response:
        """With the variance it will have once runs at u are in. Only for a response whose mean is plugged in."""
        return replace(self, process=self.process.expecting(u))

    def _under(self, settings: Tensor) -> Kriging:
        training, process = self.training, self.process
        if training.trend is None:
            return Kriging.plain(process)
        return Kriging.through(replace(process.kernel, settings=settings), training.sites, training.trend, process.y)


def _mixed(moments: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    if len(moments) == 1:
        return moments[0]
    means, variances = (torch.stack(part) for part in zip(*moments, strict=True))
    return means.mean(0), variances.mean(0) + means.var(0, correction=0)
