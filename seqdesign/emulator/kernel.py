"""Correlation functions: GPyTorch's stationary kernels, on inputs that are warped and stretched one by one."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor

FAMILIES = ("rbf", "matern52", "matern32")


@functools.cache
def stationary(family: str) -> gpytorch.kernels.Kernel:
    """GPyTorch's kernel of that family, in float64, with its own length fixed at one."""
    nu = {"matern52": 2.5, "matern32": 1.5}.get(family)
    with torch.inference_mode(False):
        kernel = (gpytorch.kernels.RBFKernel() if nu is None else gpytorch.kernels.MaternKernel(nu=nu)).double()
        kernel.lengthscale = torch.ones(1, 1, dtype=torch.float64)  # a bare 1.0 would pass through float32
    return kernel.requires_grad_(False)


def warp(u: Tensor, bend: Tensor) -> Tensor:
    """log(1 + (eᶜ − 1)u) / c on [0, 1], and its tangent beyond, for c = `bend`.

    It fixes 0 and 1. It is the identity at c = 0, and the log of the natural value at c = log(high / low).
    """
    c = bend + torch.where(bend.abs() < 1e-5, 1e-5 - bend, 0.0).detach()
    a, inside = torch.expm1(c), u.clamp(0, 1)
    return (torch.log1p(a * inside) + (u - inside) * a / (1 + a * inside)) / c


@dataclass(frozen=True)
class Kernel:
    """J correlation functions over D unit coordinates, each the product k(x, x′) k(θ, θ′).

    The first `split` coordinates are x and the rest θ; either factor has its own family.
    """

    families: tuple[str, str]
    split: int
    settings: Tensor  # (J, 2D + 1): D log lengths, D bends, and the log of the nugget

    @property
    def dimension(self) -> int:
        return self.settings.shape[-1] // 2

    @property
    def nugget(self) -> Tensor:
        """(J,), relative to the process's variance."""
        return self.settings[:, -1].exp()

    def features(self, u: Tensor, start: int = 0) -> Tensor:
        """Where the stationary kernel sees u (N, coordinates from `start` on): (J, N, those coordinates)."""
        end, bends = start + u.shape[-1], self.settings[:, None, self.dimension :]
        return warp(u, bends[..., start:end]) * torch.exp(-self.settings[:, None, start:end])

    def over_x(self, a: Tensor, b: Tensor) -> Tensor:
        """The factor in x, between features (..., N, d) and (..., N′, d)."""
        if self.split == 0:
            return a.new_ones(*a.shape[:-1], b.shape[-2])
        return stationary(self.families[0]).forward(a, b)

    def over_theta(self, a: Tensor, b: Tensor) -> Tensor:
        """The factor in θ, between features (..., N, p) and (..., N′, p)."""
        return stationary(self.families[1]).forward(a, b)

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        """The correlation (..., N, N′) between features of whole points, without the nugget."""
        d = self.split
        if d == 0:
            return self.over_theta(a, b)
        return self.over_x(a[..., :d], b[..., :d]) * self.over_theta(a[..., d:], b[..., d:])
