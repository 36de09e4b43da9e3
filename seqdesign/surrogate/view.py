"""One output's emulator as calibration and design see it.

It answers two questions: the mean and covariance of the field vector at a batch of θ, and how a run at a candidate
would shrink that covariance.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from seqdesign.emulator.response import Response
from seqdesign.gp.process import Process
from seqdesign.gp.sites import Sites
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.errors import Errors
from seqdesign.observation.field import Series
from seqdesign.observation.measurements import Measurements
from seqdesign.parameters.scale import Scale
from seqdesign.surrogate.conditions import over_conditions
from seqdesign.surrogate.covariance import Covariance, Dense, LowRank, Reduced
from seqdesign.surrogate.projection import projected

# Components that share a kernel differ only in size, so the largest of them rank candidates as all would.
RANKING = 10


@dataclass(frozen=True)
class Moments:
    """One output's field vector at P values of θ."""

    mean: Tensor  # (P, n)
    covariance: Covariance


class FieldView:
    """One output's emulator at the locations where it was measured. Points and θ are in the user's units."""

    def __init__(
        self,
        response: Response,
        scale: Scale,
        conditions: Array,
        measured: Measurements,
        limits: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        """The mean is held within any `limits` (n,)."""
        self._limits = limits
        self.scale, self.measured, self.conditions = scale, measured, conditions
        self.noise = not response.stochastic  # what is calibrated of a stochastic simulator is its mean response
        self._condition = torch.tensor(measured.condition)
        self._basis = response.basis.at(torch.tensor(measured.position))
        self._theta_scale = scale[conditions.shape[1] :]
        self._x = tensor(scale[: conditions.shape[1]].embed(conditions))
        self.process, self._across = response.process, over_conditions(response.process, self._x, len(measured.mean))

    def through(self, process: Process) -> FieldView:
        """The same view of the same components, given more runs."""
        other = copy.copy(self)
        other.process, other._across = process, over_conditions(process, self._x, len(self.measured.mean))
        return other

    def compact(self, errors: Errors, series: Series | None) -> FieldView:
        """A view of a few combinations of the measurements that has the same sums of squares, if there is one."""
        if len(self._x) > 1 or (found := projected(self._basis, self.measured, errors, series)) is None:
            return self
        other = copy.copy(self)
        (other._basis, other.measured), other._limits = found, None
        return other

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        (n, k), r, links = self._basis.loadings.shape, self._across.size, self._across.footprint
        if len(self._x) == 1:
            return links + k + n
        return links + n * k + k * r * r + (n * n if self._across.reduction is None else n * k * r // 4)

    @property
    def rank(self) -> int:
        """How many columns the root of the covariance has."""
        return self._basis.loadings.shape[1] * self._across.size

    def mean(self, theta: Tensor) -> Tensor:
        """μ(θ), (P, n), without the cost of the covariance."""
        return self._values(self._across.scores(self._across.with_runs(self._unit(theta))))[0]

    def moments(self, theta: Tensor) -> Moments:
        across, u, reduction = self._across, self._unit(theta), self._across.reduction
        correlation = across.with_runs(u)
        explained, scores = across.explained(correlation), across.scores(correlation)
        latent = self.process.covariance_from(across.among(u), explained, self.noise and reduction is None)
        if reduction is None:
            return self.moments_from(scores, latent)
        (mean, slope), process, rows = (
            self._values(scores),
            self.process,
            (self.process.group, self._condition[:, None]),
        )
        loadings = self._basis.loadings[None] if slope is None else self._basis.loadings * slope[..., None]
        remainder = (reduction.remainder + process.kernel.nugget.variance[:, None] * self.noise)[
            rows
        ] * process.variance
        return Moments(
            mean, Reduced(loadings, reduction.conditions[rows], latent, (loadings.square() * remainder).sum(-1))
        )

    def moments_from(self, scores: Tensor, latent: Tensor) -> Moments:
        """The field vector, from the components' means (P, m, K) and covariances (P, K, m, m) at the conditions."""
        (mean, slope), loadings = self._values(scores), self._basis.loadings
        if latent.shape[-1] == 1:
            slope = torch.ones_like(mean[:1]) if slope is None else slope
            return Moments(mean, LowRank(loadings, slope, latent[..., 0, 0]))
        loadings = loadings[None] if slope is None else loadings * slope[..., None]
        return Moments(mean, Dense(loadings, self._condition, latent))

    def shrinkage(
        self, theta: Tensor, instrument: ErrorDistribution, temperature: float = 1.0
    ) -> Callable[[Tensor], Tensor]:
        """A function from candidates (C, d + p) to kᵀ(V + Σ)⁻¹k / v for each component, θ and candidate: (K, P, C).

        k is the covariance between the component at the candidate and the field vector at θ (P, p), and v its variance
        at the candidate. A run there multiplies det(V + Σ) by one less this.
        """
        process, across, u = self.process, self._across, self._unit(theta)
        explained = across.explained(across.with_runs(u))  # (J, P, m, M)
        moments = self.moments(theta)
        misfit = instrument.compare(moments.mean)
        precision = misfit.carried(moments.covariance).plus(misfit.noise.times(temperature)).precision().transpose(0, 1)
        precision = (precision * process.variance[:, None, None, None])[:RANKING]  # (K, P, m, m)

        def shares(points: Tensor) -> Tensor:
            at = self.scale.embed(points, torch)
            theirs = process.explained(process.with_sites(Sites(at)))  # (J, C, M)
            k = across.with_points(u, at) - (explained.flatten(1, 2) @ theirs.mT).unflatten(1, explained.shape[1:3])
            k = k * process.unexplained(at, theirs).rsqrt()[:, None, None]  # (J, P, m, C)
            if len(k) > 1:
                k = k[process.group[:RANKING]]
            return precision[..., 0] * k[:, :, 0].square() if k.shape[2] == 1 else (k * (precision @ k)).sum(2)

        size = precision[..., 0].numel() + len(process.cholesky) * len(process.sites)
        return lambda points: torch.cat([shares(piece) for piece in chunks(points, size)], -1)

    def _unit(self, theta: Tensor) -> Tensor:
        return self._theta_scale.to_unit(theta, torch)

    def _values(self, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        if scores.shape[1] == 1:
            values, slope = self._basis.linearised(scores[:, 0] @ self._basis.loadings.T)
        else:
            values, slope = self._basis.linearised((scores[:, self._condition] * self._basis.loadings).sum(-1))
        return values if self._limits is None else values.clamp(*self._limits), slope
