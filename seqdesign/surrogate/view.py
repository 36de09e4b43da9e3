"""One output's emulators as calibration and design see them.

A view answers two questions. What are the mean and covariance of the field vector at θ? And by how much would a run
at a candidate point shrink that covariance?
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.response import Response
from seqdesign.gp.sites import Sites
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.field import Field
from seqdesign.observation.model import ObservationModel
from seqdesign.surrogate.conditions import over_conditions
from seqdesign.surrogate.covariance import Covariance, Dense, LowRank, Reduced
from seqdesign.surrogate.groups import RunGroup
from seqdesign.surrogate.projection import projected

# Components that share a kernel differ only in size, so the largest of them rank candidates as all would.
RANKING = 10


class Part:
    """One group's emulator of an output, at the m conditions of the field that the group holds."""

    def __init__(self, group: RunGroup, response: Response, field: Field, output: str) -> None:
        self.group, self.response, self.process = group, response, response.process
        inputs = [column for column in group.columns if column < field.conditions.shape[1]]
        self.x = tensor(group.scale[: len(inputs)].embed(field.conditions[group.holds(field.conditions)][:, inputs]))
        self.across = over_conditions(self.process, self.x, len(field.outputs[output].mean))
        self.noise = not response.stochastic  # what is calibrated of a stochastic simulator is its mean response

    def scores(self, u: Tensor) -> Tensor:
        """The components' means (P, m, K), at θ in unit coordinates (P, p)."""
        return self.across.scores(self.across.with_runs(u))

    def moments(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Those means, and the components' covariances (P, K, m, m) between the conditions."""
        across = self.across
        correlation, nugget = across.with_runs(u), self.noise and across.reduction is None
        covariance = self.process.covariance_from(across.among(u), across.explained(correlation), nugget)
        return across.scores(correlation), covariance

    def shrinkage(self, u: Tensor, precision: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from the group's candidates (C, d + p) to kᵀ(V + Σ)⁻¹k / v, of shape (K, P, C).

        k is the covariance between a component at the candidate and the field vector at u (P, p), and v is the
        component's variance at the candidate. `precision` (P, K, m, m) is (V + Σ)⁻¹ as each component sees it.
        """
        process, across = self.process, self.across
        explained = across.explained(across.with_runs(u))  # (J, P, m, M)
        precision = (precision.transpose(0, 1) * process.variance[:, None, None, None])[:RANKING]

        def shares(points: Tensor) -> Tensor:
            at = self.group.scale.embed(points[:, self.group.columns], torch)
            theirs = process.explained(process.with_sites(Sites(at)))  # (J, C, M)
            k = across.with_points(u, at) - (explained.flatten(1, 2) @ theirs.mT).unflatten(1, explained.shape[1:3])
            k = k * process.unexplained(at, theirs).rsqrt()[:, None, None]  # (J, P, m, C)
            if len(k) > 1:
                k = k[process.group[:RANKING]]
            return precision[..., 0] * k[:, :, 0].square() if k.shape[2] == 1 else (k * (precision @ k)).sum(2)

        size = precision[..., 0].numel() + len(process.cholesky) * len(process.sites)
        return lambda points: torch.cat([shares(piece) for piece in chunks(points, size)], -1)


class View:
    """One output at the n locations where it was measured. Points and θ are in the user's units.

    It has either one part, or a part for each condition. The parts' components stand side by side, and `basis` takes
    them all to the locations. The mean is held within `limits`, if there are any.
    """

    def __init__(
        self,
        observations: ObservationModel,
        output: str,
        parts: Sequence[Part],
        basis: Basis,
        limits: tuple[Tensor, Tensor] | None,
    ) -> None:
        self.parts, self.measured, self._basis, self._limits = parts, observations.field.outputs[output], basis, limits
        self._observations, self._output = observations, output
        self.roughness = torch.cat([part.response.roughness for part in parts])  # of each component
        self._condition, self._shared = torch.tensor(self.measured.condition), len(parts[0].x) > 1

    def compact(self) -> View:
        """A view of a few combinations of the measurements that have the same sums of squares, if there is one."""
        errors, other = self._observations.errors[self._output], copy.copy(self)
        series = None if errors.along is None else self._observations.field.series(self._output, errors.along)
        if not self._shared and (found := projected(self._basis, self.measured, errors, series)) is not None:
            (other._basis, other.measured), other._limits = found, None
        return other

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        (n, k), across = self._basis.loadings.shape, self.parts[0].across
        size, r = sum(part.across.footprint for part in self.parts), across.size
        if not self._shared:
            return size + k + n
        return size + n * k + k * r * r + (n * n if across.reduction is None else n * k * r // 4)

    @property
    def rank(self) -> int:
        """How many columns the root of the covariance has."""
        return self._basis.loadings.shape[1] * self.parts[0].across.size

    def mean(self, theta: Tensor) -> Tensor:
        """μ(θ), of shape (P, n), without the cost of the covariance."""
        u = self.unit(theta)
        return self._values(torch.cat([part.scores(u) for part in self.parts], -1))[0]

    def moments(self, theta: Tensor) -> tuple[Tensor, Covariance]:
        """μ(θ) and V(θ)."""
        u, (part, *_) = self.unit(theta), self.parts
        moments, reduction = [one.moments(u) for one in self.parts], part.across.reduction
        if reduction is None:
            return self.assembled(moments)
        (scores, latent), process = moments[0], part.process
        (mean, slope), rows = self._values(scores), (process.group, self._condition[:, None])
        loadings = self._basis.loadings * slope[..., None]
        remainder = (reduction.remainder + process.kernel.nugget.variance[:, None] * part.noise)[
            rows
        ] * process.variance
        return mean, Reduced(loadings, reduction.conditions[rows], latent, (loadings.square() * remainder).sum(-1))

    def assembled(self, moments: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Covariance]:
        """μ and V, from what each part's `moments` gives."""
        scores, latent = zip(*moments, strict=True)
        (mean, slope), covariance = self._values(torch.cat(scores, -1)), torch.cat(latent, 1)
        if not self._shared:
            return mean, LowRank(self._basis.loadings, slope, covariance[..., 0, 0])
        return mean, Dense(self._basis.loadings * slope[..., None], self._condition, covariance)

    def gain(self, theta: Tensor, errors: ErrorDistribution, temperature: float = 1.0) -> Callable[[Tensor], Tensor]:
        """A function from candidates (C, d + p) to how much a run at each would lower ½ log det(V + TΣ), on average
        over θ (P, p)."""
        (mean, covariance), u = self.moments(theta), self.unit(theta)
        misfit = errors.compare(mean)
        precision = covariance.scaled(misfit.slope).plus(misfit.noise.times(temperature)).precision()
        precisions = precision.split([len(part.process.variance) for part in self.parts], 1)
        shrinkages = [part.shrinkage(u, own) for part, own in zip(self.parts, precisions, strict=True)]

        def gains(points: Tensor) -> Tensor:
            total = points.new_zeros(len(points))
            for part, shrinkage in zip(self.parts, shrinkages, strict=True):
                if len(rows := torch.from_numpy(np.flatnonzero(part.group.holds(points.detach().numpy())))):
                    shares = shrinkage(points[rows]).clamp(0, 1 - 1e-12)
                    total = total.index_add(0, rows, -0.5 * torch.log1p(-shares).sum(0).mean(0))
            return total

        return gains

    def unit(self, theta: Tensor | Array) -> Tensor:
        return self._observations.parameters.scale.to_unit(theta, torch)

    def _values(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The values (P, n) at scores (P, m, K), and their slope (P or 1, n) in the basis's own scale."""
        loadings = self._basis.loadings
        offset = (scores[:, self._condition] * loadings).sum(-1) if self._shared else scores[:, 0] @ loadings.T
        values, slope = self._basis.linearised(offset)
        slope = torch.ones_like(values[:1]) if slope is None else slope
        return values if self._limits is None else values.clamp(*self._limits), slope
