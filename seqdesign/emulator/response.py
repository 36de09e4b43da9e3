"""The emulator of one output, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.training import Training
from seqdesign.gp.process import Process
from seqdesign.gp.separable import Separable
from seqdesign.numerics.tensors import add_diagonal, root, tensor

# A nugget counts as roughness once the runs leave so many degrees of freedom to estimate it. One that rests on fewer
# may stand for smooth detail, which further runs would resolve.
ROUGHNESS_DOF = 20.0
LEAST_ROUGHNESS = 1e-4  # summed over the curve, as a share of the noise's variance


@dataclass(frozen=True)
class Response:
    """One output as a function of the unit coordinates: an equal mixture of its `members`."""

    training: Training
    basis: Basis
    process: Process  # at the estimated hyperparameters
    chosen_at: int  # how many runs there were when the scale and the families were chosen
    tuned_at: int  # and when the hyperparameters were last tuned
    sampled: Tensor | None = None  # (members, J, hyperparameters), under full Bayes

    @cached_property
    def members(self) -> tuple[Process, ...]:
        if self.sampled is None:
            return (self.process,)
        return tuple(self.under(self.training, hyperparameters).process for hyperparameters in self.sampled)

    def under(self, training: Training, hyperparameters: Tensor | None = None) -> Response:
        """The same runs and components, under another recipe or with other hyperparameters."""
        process = self.process
        kernel = process.kernel if hyperparameters is None else process.kernel.with_hyperparameters(hyperparameters)
        process = Process.through(kernel, training.trend, training.sites, process.y, training.recipe.integrated)
        return replace(self, training=training, process=process, sampled=None)

    @cached_property
    def metric(self) -> Tensor:
        """L (p, p), such that ‖Lᵀδ‖ is about how far a step δ in the warped θ moves the values, near the best runs.

        Its scale is arbitrary, since the kernel has a length for it.
        """
        kernel, training, split = self.process.kernel, self.training, self.training.split
        assert isinstance(kernel, Separable)
        u = training.u[-24:] if training.focus is None else training.u[training.focus.order[:2]]
        moved = u[:, None] + 1e-4 * torch.eye(u.shape[1], dtype=u.dtype)[split:]
        rises = self.process.mean_at(moved.flatten(0, 1)).unflatten(0, (len(u), -1)) - self.process.mean_at(u)[:, None]
        slopes = rises if kernel.warp is None else rises / kernel.warp.slope(u)[0, :, split:, None]
        slopes = slopes / slopes.norm(dim=(1, 2), keepdim=True).clamp_min(1e-300)
        sizes, axes = torch.linalg.eigh((slopes @ slopes.mT).mean(0))
        return 2 * axes * sizes.clamp_min(0).sqrt()

    @cached_property
    def rough(self) -> bool:
        """Whether a deterministic simulator scatters about a smooth function, by more than runs could ever resolve."""
        process, nugget = self.process, self.process.kernel.nugget.variance[0]
        if not self.training.recipe.local or nugget * process.variance.sum() < LEAST_ROUGHNESS:
            return False
        return bool(nugget * process.precision[0].trace() >= ROUGHNESS_DOF)

    @property
    def roughness(self) -> Tensor:
        """The variance (K,) of that scatter in each component. It is zero unless the simulator is `rough`."""
        return self.process.kernel.nugget.variance[0] * self.process.variance * self.rough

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
        """The centre and the variance, each (N, G), of the distribution linearised about its median."""
        return _mixed([self.basis.moments(*member.marginal(u, noise)) for member in self.members])

    def predicted(self, u: Tensor, noise: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, variance and median, each (N, G), of what `draws` gives."""
        scores = [member.marginal(u, noise) for member in self.members]
        median = self.basis.values(torch.stack([mean for mean, _ in scores]).mean(0))
        return *_mixed([self.basis.exact_moments(*moments) for moments in scores]), median

    def covariance(self, u: Tensor, noise: bool = True) -> Tensor:
        """The covariance (N, G, N, G) of those draws."""
        basis, means, total = self.basis, [], u.new_zeros(())
        for member in self.members:
            (scores,), (latent,) = member.joint(u[None], noise)
            means.append(basis.exact_moments(scores, latent.diagonal(dim1=1, dim2=2).T)[0])
            matrix = torch.einsum("gk,hk,kij->igjh", basis.loadings, basis.loadings, latent)
            if basis.power:
                slope = basis.linearised(scores @ basis.loadings.T)[1]
                assert slope is not None
                matrix = matrix * slope[..., None, None] * slope
            elif basis.shift is not None:
                size = means[-1] + basis.shift * basis.resolution
                matrix = matrix.clamp_max(100).expm1() * size[..., None, None] * size
            total = total + matrix
        gaps = torch.stack(means) - torch.stack(means).mean(0)
        return (total + torch.einsum("sig,sjh->igjh", gaps, gaps)) / len(means)

    def slope(self, u: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, G), of the derivative in one unit coordinate."""
        twice = u[:, None].repeat(1, 2, 1)
        along = torch.zeros_like(twice)
        along[:, 1, axis] = 1
        joints = (member.joint(twice, False, along) for member in self.members)
        return _mixed([self.basis.slope_moments(mean.mT, covariance) for mean, covariance in joints])

    def factorised(self, u: Tensor, scattered: Tensor) -> tuple[Tensor, Tensor]:
        """The centre (B, q, G) at u (B, q, D), and a factor (B, q, G, r) of the linearised covariance.

        `scattered` (q,) says which are runs, with their nugget, rather than the mean response.
        """
        means, factors = [], []
        for member in self.members:
            scores, covariance = member.joint(u, noise=False)
            covariance = add_diagonal(
                covariance, member.scatter(u.flatten(0, 1)).unflatten(0, u.shape[:2]).mT * scattered
            )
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
        """n joint draws (n, N, G) at u (N, D). On a log scale they are Gaussian, as exp(t) would have no mean."""
        which, scores = rng.integers(len(self.members), size=n), u.new_empty(n, len(u), self.process.y.shape[1])
        for i in np.unique(which):
            member, size = self.members[i], int((which == i).sum())
            (mean,), (covariance,) = member.joint(u[None], noise)
            normals = tensor(rng.standard_normal((len(covariance), len(u), size)))
            factors = member.sd_factors(size, rng) ** (self.basis.shift is None)
            shifts = (root(covariance) @ normals).permute(2, 1, 0) * factors[:, None]
            scores[torch.tensor(which == i)] = mean + shifts
        return self.basis.values(scores)

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (M, G), of each run given the others, at the estimated hyperparameters."""
        errors, variance = self.process.left_out(self.training.run_of)
        return self.basis.moments(self.process.y[: len(errors)] - errors, variance)

    def condition_on_pending(self, u: Tensor) -> Response:
        """With the variance it will have once runs at u are in."""
        return replace(self, process=self.process.condition_on_pending(u))


def _mixed(moments: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    if len(moments) == 1:
        return moments[0]
    means, variances = (torch.stack(part) for part in zip(*moments, strict=True))
    return means.mean(0), variances.mean(0) + means.var(0, correction=0)
