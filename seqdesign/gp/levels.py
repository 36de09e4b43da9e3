"""One process over several fidelities, after Kennedy and O'Hagan (2000). The first coordinate holds the level.

Each level is the one below, scaled, plus a constant and an independent correction. The corrections share the lowest
level's correlation, since a handful of costly runs could not give them lengths of their own. BoTorch's kernels for
fidelities take one as a continuous input, toward which all the rest converge at a set rate.
"""

from __future__ import annotations

from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from seqdesign.gp.means import Trend
from seqdesign.gp.parameters import add_parameter, holding
from seqdesign.gp.priors import NormalPrior
from seqdesign.gp.separable import Separable
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import add_diagonal


class Autoregression(gpytorch.kernels.Kernel):
    """The covariance between levels at one point. The last has a variance of one."""

    def __init__(self, levels: int) -> None:
        super().__init__()
        self.levels, links = levels, levels - 1
        # The odds that a level's variance is its own correction's, and not the level below's.
        add_parameter(self, "log_odds", [-4.0] * links, (-16.0, 6.0), NormalPrior([-4.0] * links, [2.5] * links))
        add_parameter(self, "log_size", [0.0] * links, (-8.0, 8.0), NormalPrior([0.0] * links, [0.5] * links))
        # A coarse solver may jitter where a fine one does not.
        add_parameter(self, "log_jitter", [-20.0] * links, (-40.0, 2.0), NormalPrior([-20.0] * links, [8.0] * links))

    @property
    def matrix(self) -> Tensor:
        """(J, L, L)."""
        steps = torch.nn.functional.pad(torch.nn.functional.softplus(self.log_odds) / 2, (1, 0)).cumsum(1)
        size = torch.nn.functional.pad(self.log_size, (0, 1))
        return (size[:, None] + size[..., None] - (steps[:, None] - steps[..., None]).abs()).exp()

    def member(self, u: Tensor) -> Tensor:
        """(..., L): one at each point's level."""
        return (u[..., :1].detach().mul(self.levels - 1).round() == torch.arange(self.levels)).to(u.dtype)

    def forward(self, x1: Tensor, x2: Tensor, **_: Any) -> Tensor:
        matrix = self.matrix
        return (
            self.member(x1) @ matrix.reshape(len(matrix), *[1] * (x1.ndim - 3), *matrix.shape[1:]) @ self.member(x2).mT
        )


class Levelled(Separable):
    """The built-in kernel, times that covariance."""

    def __init__(self, levels: int, *form: Any, **options: Any) -> None:
        super().__init__(*form, **options)
        self.autoregression = Autoregression(levels)
        self._register()

    def features(self, u: Tensor) -> Tensor:
        return _with_level(u, super().features(u))

    def x_features(self, x: Tensor) -> Tensor:
        return _with_level(x, super().x_features(x))

    def over_x(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        levels = self.autoregression.forward(a, b)
        if self.split == 1:
            return levels
        others = torch.arange(self.split) > 0
        return levels * super().over_x(a * others, b * others)

    def diagonal(self, u: Tensor) -> Tensor:
        return self.autoregression.matrix.diagonal(dim1=1, dim2=2) @ self.autoregression.member(u).T

    def among(self, sites: Sites) -> Tensor:
        jitter = torch.nn.functional.pad(self.autoregression.log_jitter.exp(), (0, 1))
        return add_diagonal(super().among(sites), jitter @ self.autoregression.member(sites.u).T)


class Offsets(Trend):
    """A constant, which is the highest level's; and each other level's difference from it."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("lower", torch.zeros(0, dtype=torch.float64))

    def reduced(self, sites: Sites) -> Self:
        return holding(self, {"lower": sites.u[:, 0].unique()[:-1]})

    def _values(self, u: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(u[:, :1]), ((u[:, :1] - self.lower).abs() < 1e-6).to(u.dtype)], 1)


def _with_level(u: Tensor, features: Tensor) -> Tensor:
    """The level is neither warped nor stretched."""
    return torch.cat([u[..., :1].expand(*features.shape[:-1], 1), features[..., 1:]], -1)
