"""Hyperpriors. Their log densities are zero at the mode, so that forms with different parameters can be compared."""

from __future__ import annotations

import gpytorch
from numpy.typing import ArrayLike
from torch import Tensor

from seqdesign.numerics.tensors import tensor


class NormalPrior(gpytorch.priors.NormalPrior):
    def __init__(self, centre: ArrayLike, sd: ArrayLike) -> None:
        super().__init__(tensor(centre), tensor(sd), validate_args=False)
        self._weight = -0.5 / tensor(sd).square()

    def log_prob(self, x: Tensor) -> Tensor:
        return (x - self.loc).square() * self._weight


class ExponentialPrior(gpytorch.priors.GammaPrior):
    """On what lies above `lowest`."""

    def __init__(self, rate: float, lowest: float) -> None:
        super().__init__(tensor(1.0), tensor(rate), validate_args=False)
        self._lowest, self._slope = lowest, -rate

    def log_prob(self, x: Tensor) -> Tensor:
        return (x - self._lowest) * self._slope
