"""One output's emulator as calibration and design see it.

It answers two questions: the mean and covariance of the field vector at a batch of θ, and how a run at a candidate
would shrink that covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from seqdesign.emulator.covariance import Covariance, Dense, Loadings, LowRank, Reduced
from seqdesign.emulator.noise import Noise
from seqdesign.emulator.reduction import Reduction
from seqdesign.emulator.response import Response
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.problem.field import Measurements
from seqdesign.problem.scale import Scale


@dataclass(frozen=True)
class Belief:
    """One output's field vector at P values of θ."""

    mean: Tensor  # (P, n)
    covariance: Covariance


class FieldView:
    """One output's emulator at the settings where it was measured. Points and θ are in the user's units."""

    def __init__(self, response: Response, scale: Scale, conditions: Array, measured: Measurements) -> None:
        self.process, self.scale, self.measured = response.process, scale, measured
        self.conditions, kernel, d = conditions, self.process.kernel, self.process.kernel.split
        self._x = kernel.features(tensor(scale[: conditions.shape[1]].embed(conditions)))
        self._x_with_runs = kernel.over_x(self._x, self.process.features[..., :d], None, self.process.directions)
        # What is calibrated of a stochastic simulator is its mean response.
        self.noise = not response.stochastic
        self._condition = torch.tensor(measured.condition)
        self._basis = response.basis.at(torch.tensor(measured.position))
        self._loadings = self._basis.loadings
        self._shared = Loadings(self._loadings)
        # The covariance is held between r coordinates: the conditions themselves, or fewer directions among them.
        self._reduction = found = Reduction.of(self.process, self._x, len(measured.mean))
        if found is None:
            self._among, self._links = kernel.over_x(self._x, self._x), self._x_with_runs
        else:
            self._among, self._links = torch.diag_embed(found.used[..., 0]), found.runs.mT

    @property
    def footprint(self) -> int:
        """About how many numbers the work on one θ takes."""
        (n, k), r = self._loadings.shape, self._among.shape[1]
        if self._x.shape[1] == 1:
            return self._links.numel() + k * k + n * (1 if self._shared.tabled else k)
        return self._links.numel() + n * k + k * r * r + (n * n if self._reduction is None else n * k * r // 4)

    @property
    def rank(self) -> int:
        """How many columns the root of the covariance has."""
        return self._loadings.shape[1] * self._among.shape[1]

    def mean(self, theta: Tensor) -> Tensor:
        """μ(θ), (P, n), without the cost of the covariance."""
        return self._values(self._scores(self._with_runs(self._features(theta))))[0]

    def belief(self, theta: Tensor) -> Belief:
        process, correlation, reduction = self.process, self._with_runs(self._features(theta)), self._reduction
        explained, scores = self._explained(correlation), self._scores(correlation)
        latent = process.covariance_from(self._among[:, None], explained, self.noise and reduction is None)
        if reduction is None:
            return self.belief_from(scores, latent)
        mean, slope = self._values(scores)
        loadings = self._loadings[None] if slope is None else self._loadings * slope[..., None]
        carriers, remainder = self._carried
        return Belief(mean, Reduced(loadings, carriers, latent, (loadings.square() * remainder).sum(-1)))

    def belief_from(self, scores: Tensor, latent: Tensor) -> Belief:
        """The field vector, from the components' means (P, m, K) and covariances (P, K, m, m) at the conditions."""
        mean, slope = self._values(scores)
        if latent.shape[-1] == 1:
            slope = torch.ones_like(mean[:1]) if slope is None else slope
            return Belief(mean, LowRank(self._shared, slope, latent[..., 0, 0]))
        loadings = self._loadings[None] if slope is None else self._loadings * slope[..., None]
        return Belief(mean, Dense(loadings, self._condition, latent))

    def shrinkage(self, theta: Tensor, noise: Noise) -> Callable[[Tensor], Tensor]:
        """A function from candidates (C, d + p) to kᵀ(V + Σ)⁻¹k / v for each component, θ and candidate: (K, P, C).

        k is the covariance between the component at the candidate and the field vector at θ (P, p), and v its variance
        at the candidate. A run there multiplies det(V + Σ) by one less this.
        """
        process, kernel, d = self.process, self.process.kernel, self._x.shape[-1]
        features = self._features(theta)
        explained = self._explained(self._with_runs(features))  # (J, P, m, M)
        precision = self.belief(theta).covariance.plus(noise).precision().transpose(0, 1)
        precision = precision * process.variance[:, None, None, None]  # (K, P, m, m)

        def shares(points: Tensor) -> Tensor:
            at = kernel.features(self.scale.embed(points, torch))
            theirs = process.explained(kernel.between(at, process.features, None, process.directions))  # (J, C, M)
            prior = kernel.over_theta(features, at[..., d:])[:, :, None] * self._with_inputs(at[..., :d])[:, None]
            k = prior - (explained.flatten(1, 2) @ theirs.mT).unflatten(1, explained.shape[1:3])
            k = k * process.unexplained(theirs).rsqrt()[:, None, None]  # (J, P, m, C)
            if len(k) > 1:
                k = k[process.group]
            return precision[..., 0] * k[:, :, 0].square() if k.shape[2] == 1 else (k * (precision @ k)).sum(2)

        size = precision[..., 0].numel() + len(process.cholesky) * len(process.u)
        return lambda points: torch.cat([shares(piece) for piece in chunks(points, size)], -1)

    def _features(self, theta: Tensor) -> Tensor:
        u = self.scale[self.conditions.shape[1] :].to_unit(theta, torch)
        return self.process.kernel.features(u, start=self._x.shape[-1])

    @cached_property
    def _carried(self) -> tuple[Tensor, Tensor]:
        """For each measurement and component, its row of Z (n, K, r) and the variance that this leaves out (n, K)."""
        process, reduction, rows = self.process, self._reduction, (self.process.group, self._condition[:, None])
        assert reduction is not None
        remainder = reduction.remainder + process.kernel.nugget[:, None] * self.noise
        return reduction.conditions[rows], remainder[rows] * process.variance

    def _with_inputs(self, x: Tensor) -> Tensor:
        """The kernel's factor in x (J, r, C), between the coordinates and the inputs with these features."""
        over_x, reduction = self.process.kernel.over_x, self._reduction
        return over_x(self._x, x) if reduction is None else reduction.at(over_x(reduction.pivots, x))

    def _with_runs(self, features: Tensor) -> Tensor:
        """The kernel's factor in θ (J, P, M), between these features and the runs."""
        process, d = self.process, self._x.shape[-1]
        return process.kernel.over_theta(features, process.features[..., d:], None, process.directions)

    def _explained(self, over_theta: Tensor) -> Tensor:
        """L⁻¹ times the correlation of each coordinate at each θ with the runs: (J, P, r, M)."""
        correlation = over_theta[:, :, None] * self._links[:, None] if self._x.shape[-1] else over_theta[:, :, None]
        return self.process.explained(correlation.flatten(1, 2)).unflatten(1, correlation.shape[1:3])

    def _scores(self, over_theta: Tensor) -> Tensor:
        """The components' means (P, m, K)."""
        process, own = self.process, len(over_theta) - 1
        parts = over_theta[:own] @ self._weights[:own], over_theta[own] @ self._weights[own:].transpose(0, 1).flatten(1)
        shared = parts[1].unflatten(1, (-1, self._x.shape[1])).transpose(0, 1)
        return torch.cat([parts[0], shared]).permute(1, 2, 0) + process.level

    @cached_property
    def _weights(self) -> Tensor:
        """(K, M, m): each run's weight in a component's mean at a condition, but for the factor in θ."""
        return self.process.weights.T[..., None] * self._x_with_runs.mT[self.process.group]

    def _values(self, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        if scores.shape[1] == 1:
            return self._basis.linearised(scores[:, 0] @ self._loadings.T)
        return self._basis.linearised((scores[:, self._condition] * self._loadings).sum(-1))
