"""A process at every one of the field's m conditions at once, for a batch of P values of θ in unit coordinates.

Its covariance is held between r coordinates: the conditions themselves, or fewer directions among them.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from seqdesign.gp.process import Process
from seqdesign.gp.separable import Separable
from seqdesign.gp.sites import Sites
from seqdesign.surrogate.reduction import Reduction


class Crossed:
    """For any kernel: it is evaluated at each pair of a condition and a θ."""

    reduction: Reduction | None = None

    def __init__(self, process: Process, x: Tensor) -> None:
        self.process, self.x, self.size = process, x, len(x)

    @property
    def footprint(self) -> int:
        return len(self.process.kernel) * self.size * len(self.process.sites)

    def with_runs(self, theta: Tensor) -> Tensor:
        """The correlation with the runs, in the form that `scores` and `explained` take."""
        return self.process.with_sites(Sites(self.points(theta).flatten(0, 1)))

    def scores(self, with_runs: Tensor) -> Tensor:
        """The components' means (P, m, K)."""
        return self.process.shift(with_runs).unflatten(0, (-1, self.size)) + self.process.mean.coefficients[:1]

    def explained(self, with_runs: Tensor) -> Tensor:
        """L⁻¹ times each coordinate's correlation with the runs: (J, P, r, M)."""
        return self.process.explained(with_runs).unflatten(1, (-1, self.size))

    def among(self, theta: Tensor) -> Tensor:
        """The prior correlation between the coordinates: (J, P or 1, r, r)."""
        sets = self.process.kernel.features(self.points(theta).flatten(0, 1)).unflatten(1, (-1, self.size))
        return self.process.kernel.between(sets, sets)

    def with_points(self, theta: Tensor, u: Tensor) -> Tensor:
        """And between them and the points u (C, D): (J, P, r, C)."""
        return self.process.kernel.forward(self.points(theta).flatten(0, 1), u).unflatten(1, (-1, self.size))

    def points(self, theta: Tensor) -> Tensor:
        """(P, m, D)."""
        return torch.cat([self.x.expand(len(theta), -1, -1), theta[:, None].expand(-1, len(self.x), -1)], -1)


class Factored(Crossed):
    """For a separable kernel, whose factor in x is worked out once."""

    def __init__(self, process: Process, kernel: Separable, x: Tensor, n: int) -> None:
        super().__init__(process, x)
        self.kernel, self._x = kernel, kernel.x_features(x)
        self._x_with_runs = kernel.over_x(self._x, process.features[..., : kernel.split], None, process.directions)
        self.reduction = found = Reduction.of(process, kernel, self._x, n)
        if found is None:
            self._among, self._links = kernel.over_x(self._x, self._x), self._x_with_runs
        else:
            self._among, self._links = torch.diag_embed(found.used[..., 0]), found.runs.mT
        self.size = self._among.shape[1]

    def with_runs(self, theta: Tensor) -> Tensor:
        """The factor in θ alone: (J, P, M)."""
        kernel, process = self.kernel, self.process
        theirs = process.features[..., kernel.split :]
        return kernel.over_theta(kernel.theta_features(theta), theirs, None, process.directions)

    def scores(self, with_runs: Tensor) -> Tensor:
        own, weights = len(with_runs) - 1, self._weights
        shared = (with_runs[own] @ weights[:, own:].flatten(1)).unflatten(1, (-1, len(self.x))).mT
        if own:
            shared = torch.cat([(with_runs[:own] @ weights[:, :own].transpose(0, 1)).permute(1, 2, 0), shared], -1)
        return shared + self.process.mean.coefficients[:1]

    def explained(self, with_runs: Tensor) -> Tensor:
        whole = (with_runs[:, :, None] * self._links[:, None]).flatten(1, 2) if self.kernel.split else with_runs
        return super().explained(whole)

    def among(self, theta: Tensor) -> Tensor:
        return self._among[:, None]

    def with_points(self, theta: Tensor, u: Tensor) -> Tensor:
        kernel, reduction = self.kernel, self.reduction
        x, rest = kernel.features(u).tensor_split([kernel.split], -1)
        inputs = kernel.over_x(self._x, x) if reduction is None else reduction.at(kernel.over_x(reduction.pivots, x))
        return kernel.over_theta(kernel.theta_features(theta), rest)[:, :, None] * inputs[:, None]

    @cached_property
    def _weights(self) -> Tensor:
        """(M, K, m): each run's weight in a component's mean at a condition, but for the factor in θ."""
        return (
            self.process.weights[..., None] * self._x_with_runs.permute(2, 0, 1)[:, self.process.group]
        ).contiguous()


def over_conditions(process: Process, x: Tensor, n: int) -> Crossed:
    """At the conditions x (m, d), where n measurements were made. There the process's mean must be its first
    coefficient."""
    kernel = process.kernel
    return Factored(process, kernel, x, n) if isinstance(kernel, Separable) else Crossed(process, x)
