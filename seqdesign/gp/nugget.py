"""The variance of an observation about the process, relative to the process's own."""

from __future__ import annotations

import math

import gpytorch
import torch
from torch import Tensor

from seqdesign.gp.parameters import add_parameter
from seqdesign.gp.priors import ExponentialPrior, NormalPrior

# Each e-fold of nugget costs exact data this much log evidence, so it rises only where the observations insist.
PRICE = 0.2
LOWEST = -40.0


def least_nugget(size: int) -> float:
    """The rounding error in a correlation matrix's eigenvalues grows with its size; the nugget stays above it."""
    return 1e-13 * max(size, 10)


class Nugget(gpytorch.Module):
    """A constant; and if `shaped`, a fitted power of each observation's remoteness too.

    That lets the process pass wide of remote observations that it could follow only by being wrong about the near
    ones. The evidence decides how wide, and may decide not at all.
    """

    def __init__(self, noisy: bool, shaped: bool = False) -> None:
        super().__init__()
        start, highest = (1e-2, 100.0) if noisy else (1e-6, 0.1)
        price = None if noisy else ExponentialPrior(PRICE, LOWEST)
        add_parameter(self, "log_variance", [math.log(start)], (LOWEST, math.log(highest)), price)
        self.noisy, self.shaped = noisy, shaped
        if shaped:
            # The log of the variance at a remoteness of one, and the power. An error that is quadratic in the distance
            # has a power of two, since remoteness is a squared distance.
            add_parameter(
                self, "shaping", [-12.0, 2.0], ([-50.0, 0.5], [10.0, 6.0]), NormalPrior([-12.0, 2.0], [8.0, 0.6])
            )

    @property
    def variance(self) -> Tensor:
        """(J,)."""
        return self.log_variance[:, 0].exp()

    def forward(self, remoteness: Tensor | None) -> Tensor:
        """(J, n or 1)."""
        if remoteness is None or not self.shaped:
            return self.log_variance.exp()
        size, power = self.shaping.split(1, -1)
        return (
            self.log_variance.exp() + torch.addcmul(size, power, remoteness.clamp_min(1e-30).log()).clamp_max(30).exp()
        )
