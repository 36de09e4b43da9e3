"""The one map between the user's units and the unit cube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqdesign.numerics.arrays import Array, Index


@dataclass(frozen=True)
class Scale:
    """Sends a box to the unit cube, affinely or through a log, and carries on beyond its faces."""

    origin: Array  # (D,), after any log
    width: Array
    logged: NDArray[np.bool_]
    category_counts: Index  # how many categories a column codes for; 0 for a number

    @classmethod
    def between(cls, low: Array, high: Array, logged: NDArray[np.bool_] | None = None) -> Scale:
        logged = np.zeros(len(low), bool) if logged is None else logged
        start, end = (np.where(logged, np.log(np.where(logged, edge, 1.0)), edge) for edge in (low, high))
        return cls(
            start,
            np.where(end > start, end - start, np.where(start == 0, 1.0, np.abs(start))),
            logged,
            np.zeros(len(low), np.intp),
        )

    def __add__(self, other: Scale) -> Scale:
        """The scale of this one's columns followed by the other's."""
        origin, width = np.append(self.origin, other.origin), np.append(self.width, other.width)
        return Scale(
            origin, width, np.append(self.logged, other.logged), np.append(self.category_counts, other.category_counts)
        )

    def __getitem__(self, columns: slice | Index) -> Scale:
        return Scale(self.origin[columns], self.width[columns], self.logged[columns], self.category_counts[columns])

    def to_unit(self, x: Any, xp: Any = np) -> Any:
        """Unit coordinates of `x` (..., D). Pass ``xp=torch`` for a tensor, which keeps its gradient."""
        if self.logged.any():
            logged = xp.asarray(self.logged)
            x = xp.where(logged, xp.log(xp.where(logged, x, 1.0)), x)
        return (x - xp.asarray(self.origin)) / xp.asarray(self.width)

    @property
    def embedded(self) -> Scale:
        """The scale of each column that `embed` gives."""
        return self[
            np.repeat(np.arange(len(self.category_counts)), np.where(self.category_counts > 2, self.category_counts, 1))
        ]

    def embed(self, x: Any, xp: Any = np) -> Any:
        """Unit coordinates for a kernel: three or more categories get a column each, so that they have no order."""
        u = self.to_unit(x, xp)
        if not (self.category_counts > 2).any():
            return u
        columns = [
            xp.asarray(x[..., j, None].round() == xp.arange(count), dtype=u.dtype) if count > 2 else u[..., j, None]
            for j, count in enumerate(self.category_counts.tolist())
        ]
        return xp.concatenate(columns, -1)

    def axis(self, column: int) -> int:
        """Where `embed` puts a column."""
        return len(self[:column].embedded.width)

    def stretch(self, x: Array) -> Array:
        """dx/du at `x` (..., D)."""
        return self.width * np.where(self.logged, x, 1.0)

    def unembed(self, u: Array) -> Array:
        """The way back from `embed`."""
        parts = np.split(u, [self.axis(j) for j in range(1, len(self.category_counts))], axis=-1)
        columns = [part[..., 0] if part.shape[-1] == 1 else part.argmax(-1) / (part.shape[-1] - 1) for part in parts]
        x = self.from_unit(np.stack(columns, -1))
        return np.where(self.category_counts > 0, x.round(), x)

    def from_unit(self, u: Array) -> Array:
        x = self.origin + u * self.width
        return np.where(self.logged, np.exp(np.clip(x, -700, 700)), x) if self.logged.any() else x

    def log_jacobian(self, u: Array) -> Array:
        """log |dx/du| at each row of `u`."""
        return np.log(self.width).sum() + ((self.origin + u * self.width) * self.logged).sum(-1)
