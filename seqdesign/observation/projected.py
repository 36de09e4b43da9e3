"""A few combinations of the measurements that stand for them all. `surrogate.projection` finds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqdesign.numerics.arrays import Array, Index
from seqdesign.observation.field import Series
from seqdesign.observation.measurements import Measurements
from seqdesign.observation.series import apart


@dataclass(frozen=True)
class Projected(Measurements):
    """`mean` holds the combinations, which have unit noise and are on the errors' scale."""

    ones: Array  # the same combinations of a column of ones
    block: Index  # twice the number of each one's gap; and one more if it is of the steps
    half_log_det: float  # of a known covariance's correlations

    def precisions(self, series: Series, length: Array) -> Array:
        """The weight (P, rows) of each combination's square."""
        x = apart(series, length)
        return np.stack([np.tanh(x / 2) / 2, 0.5 / np.sinh(x)], -1).reshape(len(x), -1)[:, self.block]
