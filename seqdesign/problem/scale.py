"""The one map between the user's units and the unit cube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqdesign.numerics.arrays import Array


@dataclass(frozen=True)
class Scale:
    """Sends a box to the unit cube, affinely or through a log, and carries on beyond its faces."""

    origin: Array  # (D,), after any log
    width: Array
    logged: NDArray[np.bool_]

    @classmethod
    def between(cls, low: Array, high: Array, logged: NDArray[np.bool_] | None = None) -> Scale:
        logged = np.zeros(len(low), bool) if logged is None else logged
        start, end = (np.where(logged, np.log(np.where(logged, edge, 1.0)), edge) for edge in (low, high))
        return cls(start, np.where(end > start, end - start, np.where(start == 0, 1.0, np.abs(start))), logged)

    def __add__(self, other: Scale) -> Scale:
        """The scale of this one's columns followed by the other's."""
        origin, width = np.append(self.origin, other.origin), np.append(self.width, other.width)
        return Scale(origin, width, np.append(self.logged, other.logged))

    def __getitem__(self, columns: slice) -> Scale:
        return Scale(self.origin[columns], self.width[columns], self.logged[columns])

    def to_unit(self, x: Any, xp: Any = np) -> Any:
        """Unit coordinates of `x` (..., D). Pass ``xp=torch`` for a tensor, which keeps its gradient."""
        if self.logged.any():
            logged = xp.asarray(self.logged)
            x = xp.where(logged, xp.log(xp.where(logged, x, 1.0)), x)
        return (x - xp.asarray(self.origin)) / xp.asarray(self.width)

    def from_unit(self, u: Array) -> Array:
        x = self.origin + u * self.width
        return np.where(self.logged, np.exp(np.clip(x, -700, 700)), x) if self.logged.any() else x

    def log_jacobian(self, u: Array) -> Array:
        """log |dx/du| at each row of `u`."""
        return np.log(self.width).sum() + ((self.origin + u * self.width) * self.logged).sum(-1)
