"""Runs that were made at the same arguments. One that disagrees with the first shows the simulator to be random."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seqdesign.numerics.arrays import Array, Index

AGREE = 1e-6  # values that differ by under this share of the output's spread are the same


@dataclass(frozen=True)
class Repeats:
    first: Index  # for each row, the first at its arguments
    disagrees: NDArray[np.bool_]

    @classmethod
    def of(cls, first: Index, values: Array) -> Repeats:
        """`values` is (rows, any)."""
        size = np.abs(values).max(0) + 1e-300
        spread = (values / size).std(0) * size
        return cls(first, (np.abs(values - values[first]) > AGREE * spread + 1e-9 * np.abs(values)).any(1))

    @property
    def distinct(self) -> Index:
        return np.unique(self.first)
