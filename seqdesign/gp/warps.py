"""A monotone warp of each input, fitted with the kernel."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor

from seqdesign.gp.parameters import add_parameter
from seqdesign.gp.priors import NormalPrior
from seqdesign.numerics.arrays import Array

LARGEST_BEND = 20.0
LEAST_BEND = 1e-5  # the formula is 0 / 0 at zero


class LogWarp(gpytorch.Module):
    """log(1 + (eᶜ − 1)u) / c on [0, 1], and its tangent beyond, for the `bend` c. It fixes 0 and 1.

    It is the identity at c = 0, and the log of the natural value at c = log(high / low).
    """

    def __init__(self, centre: Array, sd: Array) -> None:
        super().__init__()
        add_parameter(self, "bend", centre, (-LARGEST_BEND, LARGEST_BEND), NormalPrior(centre, sd))

    def forward(self, u: Tensor, own: slice = slice(None)) -> Tensor:
        """(J, N, columns) for u (N, columns), which holds the coordinates `own`."""
        c = self._bend(own)
        a, inside = c.expm1(), u.clamp(0, 1)
        grown = a * inside
        if torch.equal(inside, u) and not u.requires_grad:
            return grown.log1p() / c
        return (grown.log1p() + (u - inside) * a / (1 + grown)) / c

    def slope(self, u: Tensor) -> Tensor:
        """Its derivative (J, N, D)."""
        c = self._bend(slice(None))
        return c.expm1() / (c * (1 + c.expm1() * u.clamp(0, 1)))

    def _bend(self, own: slice) -> Tensor:
        c = self.bend[:, None, own]
        return c + 2 * LEAST_BEND * (c.detach().abs() < LEAST_BEND)
