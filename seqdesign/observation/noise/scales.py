"""The scales on which errors, or a discrepancy, add to a value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from seqdesign.numerics.arrays import Array


class Transform(Protocol):
    """An increasing function h. It gives NaN for a value that it cannot take."""

    def forward(self, y: Array) -> Array: ...

    def inverse(self, eta: Array) -> Array: ...

    def slope(self, y: Array, step: Array | float = 0.0) -> Array:
        """h′(y). Where that is infinite though h is not, it is taken a `step` further up the scale."""


@dataclass(frozen=True)
class Identity:
    def forward(self, y: Array) -> Array:
        return y

    def inverse(self, eta: Array) -> Array:
        return eta

    def slope(self, y: Array, step: Array | float = 0.0) -> Array:
        return np.ones((1,) * np.ndim(y))


@dataclass(frozen=True)
class BoxCox:
    """(y^λ − 1) / λ, which is the log at λ = 0 (Box and Cox 1964)."""

    exponent: float

    def forward(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(y) if self.exponent == 0 else special.boxcox(y, self.exponent)

    def inverse(self, eta: Array) -> Array:
        if self.exponent == 0:
            return np.exp(np.minimum(eta, 300))
        return np.maximum(1 + self.exponent * eta, 0 if self.exponent > 0 else 1e-12) ** (1 / self.exponent)

    def slope(self, y: Array, step: Array | float = 0.0) -> Array:
        power = self.exponent
        with np.errstate(all="ignore"):
            return (np.maximum(y, (power * step) ** (1 / power)) if power > 0 else y) ** (power - 1)


@dataclass(frozen=True)
class SquareRoot:
    exponent = 0.5

    def forward(self, y: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.sqrt(y)

    def inverse(self, eta: Array) -> Array:
        return np.maximum(eta, 0) ** 2

    def slope(self, y: Array, step: Array | float = 0.0) -> Array:
        with np.errstate(divide="ignore"):
            return 0.5 / np.maximum(self.forward(y), step)


@dataclass(frozen=True)
class Logit:
    def forward(self, y: Array) -> Array:
        return special.logit(y)

    def inverse(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, y: Array, step: Array | float = 0.0) -> Array:
        with np.errstate(divide="ignore"):
            return 1 / (y * (1 - y))


IDENTITY, LOG = Identity(), BoxCox(0.0)
