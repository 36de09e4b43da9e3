"""The built-in kernel: a factor in the inputs x times one in the parameters θ, on warped coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.derivatives import differentiated
from seqdesign.gp.families import FAMILIES, POWER, SHAPED
from seqdesign.gp.kernel import Kernel
from seqdesign.gp.nugget import Nugget
from seqdesign.gp.parameters import add_parameter, holding
from seqdesign.gp.priors import NormalPrior
from seqdesign.gp.sites import Sites
from seqdesign.gp.warps import LogWarp
from seqdesign.numerics.arrays import Array

LOG_LENGTHS = (math.log(1e-3), math.log(1e3))


@dataclass(frozen=True)
class Hyperprior:
    """The centres and sds (2, D) of independent normal priors."""

    lengths: Array  # of their logs
    bends: Array | None  # None: no warp
    flat: bool = False  # whether the lengths go without theirs, as under maximum likelihood


class Separable(Kernel):
    """k(x, x′) k(θ, θ′), where x is the first `split` coordinates, and each factor has a family of its own.

    With `metric`, θ has further features Lᵀθ / ℓ for a given L: the distance that they add follows a ridge that lies
    across the axes, which a length for each axis cannot. Only an isotropic family takes them.
    """

    def __init__(
        self,
        families: tuple[str, str],
        split: int,
        prior: Hyperprior,
        nugget: Nugget,
        smooth: tuple[int, ...] = (),
        metric: bool = False,
    ) -> None:
        super().__init__(nugget)
        self.families, self.split, self.prior, self.dimension = families, split, prior, prior.lengths.shape[1]
        self.name, p = " × ".join(dict.fromkeys(families)), self.dimension - split
        self.cost = self.dimension * 0.4 + 0.6 if families[1] in SHAPED else 1.0
        add_parameter(
            self, "log_length", prior.lengths[0], LOG_LENGTHS, None if prior.flat else NormalPrior(*prior.lengths)
        )
        self.warp = None if prior.bends is None else LogWarp(*prior.bends)
        self.x_kernel = FAMILIES[families[0]](split, smooth) if split else None
        self.theta_kernel = FAMILIES[families[1]](p, [axis - split for axis in smooth])
        metric = metric and p > 1 and families[1] not in SHAPED
        self.register_buffer("metric", torch.zeros(p, p, dtype=torch.float64) if metric else None)
        if metric:
            add_parameter(self, "log_metric_length", [0.0], LOG_LENGTHS, NormalPrior([0.0], [1.5]))
        self._register()

    @property
    def exponents(self) -> Tensor | None:
        """(J, D), of a power-exponential kernel."""
        if POWER not in self.families:
            return None
        return 2 - torch.cat([one.log_shape for one in (self.x_kernel, self.theta_kernel) if one], 1).exp()

    def with_metric(self, root: Tensor) -> Self:
        """With L (p, p), which acts on the warped θ."""
        return self if self.metric is None else holding(self, {"metric": root})

    def warped(self, u: Tensor, own: slice = slice(None)) -> Tensor:
        return (u if u.ndim > 2 else u[None]) if self.warp is None else self.warp.forward(u, own)

    def features(self, u: Tensor) -> Tensor:
        return self._stretched(self.warped(u), slice(None))

    def x_features(self, x: Tensor) -> Tensor:
        own = slice(None, self.split)
        return self.warped(x, own) * torch.exp(-self.log_length[:, None, own])

    def theta_features(self, theta: Tensor) -> Tensor:
        own = slice(self.split, None)
        return self._stretched(self.warped(theta, own), own)

    def directions(self, sites: Sites) -> Tensor | None:
        if sites.along is None:
            return None
        return self._stretched(sites.along * (1 if self.warp is None else self.warp.slope(sites.u)), slice(None))

    def over_x(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        """The factor in x, between its own features. Directions have every column."""
        if self.x_kernel is None:
            return a.new_ones(*a.shape[:-1], b.shape[-2])
        return _factor(self.x_kernel, a, b, da, db, slice(None, self.split))

    def over_theta(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        return _factor(self.theta_kernel, a, b, da, db, slice(self.split, None))

    def between(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        if not (d := self.split):
            return self.over_theta(a, b, da, db)
        (xa, theta_a), (xb, theta_b) = a.tensor_split([d], -1), b.tensor_split([d], -1)
        return self.over_x(xa, xb, da, db) * self.over_theta(theta_a, theta_b, da, db)

    def _stretched(self, warped: Tensor, own: slice) -> Tensor:
        features = warped * torch.exp(-self.log_length[:, None, own])
        if self.metric is None:
            return features
        across = warped[..., -len(self.metric) :] @ self.metric * torch.exp(-self.log_metric_length[:, None])
        return torch.cat([features, across], -1)


def _factor(
    kernel: gpytorch.kernels.Kernel, a: Tensor, b: Tensor, da: Tensor | None, db: Tensor | None, own: slice
) -> Tensor:
    if da is None and db is None:
        # Products of smaller numbers are subnormal, on which some processors are a hundred times slower.
        return kernel.forward(a, b).clamp_min(1e-80)
    da, db = (torch.zeros_like(at) if d is None else d[..., own] for at, d in ((a, da), (b, db)))
    return differentiated(kernel, a, b, da, db)


def near(kernel: Separable, sd: float) -> Hyperprior:
    """A prior about the first of a kernel's lengths and bends."""

    def about(centre: Tensor) -> Array:
        return np.stack([centre[0].numpy(), np.full(kernel.dimension, sd)])

    return Hyperprior(about(kernel.log_length), None if kernel.warp is None else about(kernel.warp.bend))
