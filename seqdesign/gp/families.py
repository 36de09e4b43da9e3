"""The families of correlation functions, as GPyTorch kernels on inputs that are already in units of their lengths."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from typing import Any

import gpytorch
import torch
from torch import Tensor

from seqdesign.gp.parameters import add_parameter

ISOTROPIC = ("rbf", "matern52", "matern32")  # from the smoothest
POWER = "power-exponential"
ANOVA = "anova"
ROUGH_ANOVA = "rough anova"  # its terms are Matérn-3/2; it serves only x, beside the smooth one in θ
SHAPED = (POWER, ANOVA, ROUGH_ANOVA)  # these have a `log_shape` for each coordinate
SMOOTH = -40.0  # at this log(2 − α), α is two to the last bit


@functools.cache
def isotropic(family: str) -> gpytorch.kernels.Kernel:
    """GPyTorch's own kernel, in float64, with a length of one that is no parameter."""
    nu = {"rbf": None, "matern52": 2.5, "matern32": 1.5}[family]
    with torch.inference_mode(False):
        kernel = (gpytorch.kernels.RBFKernel() if nu is None else gpytorch.kernels.MaternKernel(nu=nu)).double()
        kernel.lengthscale = torch.ones(1, 1, dtype=torch.float64)  # a bare 1.0 would pass through float32
        raw = kernel.raw_lengthscale.detach()
    del kernel.raw_lengthscale
    kernel.register_buffer("raw_lengthscale", raw)
    return kernel


class AnovaKernel(gpytorch.kernels.Kernel):
    """Π(1 − wᵢ + wᵢk(δᵢ)), with log wᵢ for a shape. With a small wᵢ an input may act sharply, and hardly interact."""

    def __init__(self, term: str, dimension: int) -> None:
        super().__init__()
        self.term = isotropic(term)
        add_parameter(self, "log_shape", [-1.5] * dimension, (-12.0, 0.0))

    def forward(self, x1: Tensor, x2: Tensor, **_: Any) -> Tensor:
        parts = zip(x1.split(1, -1), x2.split(1, -1), shapes(self, x1), strict=True)
        return functools.reduce(torch.mul, (torch.addcmul(1 - w, w, self.term.forward(a, b)) for a, b, w in parts))


class PowerExponentialKernel(gpytorch.kernels.Kernel):
    """exp(−½ Σ |δᵢ|^αᵢ), with log(2 − αᵢ) for a shape. The exponents of the `smooth` coordinates are held at two."""

    def __init__(self, dimension: int, smooth: Collection[int]) -> None:
        super().__init__()
        highest = [SMOOTH + 1e-3 if i in smooth else 0.0 for i in range(dimension)]
        add_parameter(self, "log_shape", [-1.5] * dimension, (SMOOTH, highest))

    def forward(self, x1: Tensor, x2: Tensor, **_: Any) -> Tensor:
        parts = zip(x1.split(1, -1), x2.split(1, -1), shapes(self, x1), strict=True)
        terms = ((((a - b.mT).square() + 1e-200).log() * (1 - lack / 2)).exp() for a, b, lack in parts)
        return torch.exp(-functools.reduce(torch.add, terms) / 2)


def shapes(kernel: gpytorch.kernels.Kernel, like: Tensor) -> tuple[Tensor, ...]:
    """Each coordinate's shape (J, 1, ..., 1), with as many axes as `like`."""
    return kernel.log_shape.exp()[(slice(None), *[None] * (like.ndim - 1))].unbind(-1)


# Name → its kernel, from the number of coordinates and those in which it must be differentiable.
FAMILIES: dict[str, Callable[[int, Collection[int]], gpytorch.kernels.Kernel]] = {
    "rbf": lambda *_: isotropic("rbf"),
    "matern52": lambda *_: isotropic("matern52"),
    "matern32": lambda *_: isotropic("matern32"),
    POWER: PowerExponentialKernel,
    ANOVA: lambda dimension, _: AnovaKernel("rbf", dimension),
    ROUGH_ANOVA: lambda dimension, _: AnovaKernel("matern32", dimension),
}
