"""Which runs a calibration's emulator must follow closely: those that fit the measurements best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from seqdesign.numerics.arrays import Array, Mask
from seqdesign.numerics.tensors import tensor

# A run that is this many times further off than is usual over the prior says only "far off", however far that is.
OUTLIER_DISTANCE = 30.0
CLOSE = 0.1  # to the best run, as a share of each parameter's range
NEARBY = 4.0  # times the median excess of the close runs that were made once the best fit was known


@dataclass(frozen=True)
class Focus:
    remoteness: Tensor  # (M,): a run's sum of squares above the least, over that of the (p + 2)-th best run
    pull: Tensor  # (M,): the share of its distance from the best run that is kept; under one only for a wild run

    @classmethod
    def of(cls, squares: Array, theta: Array, aimed: Mask) -> Focus:
        """From each run's sum of squares and its θ (M, p) in unit coordinates.

        The first 2p + 2 are taken to be spread over the prior. `aimed` marks those that a criterion chose.
        """
        excess, p = squares - squares.min(), theta.shape[1]
        # It takes p + 1 runs to see a slope. Draws from the posterior have an excess of about p, so none is remote.
        unit = max(np.sort(excess)[: p + 2][-1], 2.0 * p)
        most = OUTLIER_DISTANCE**2 * max(np.quantile(squares[: 2 * p + 2], 0.25), unit)
        close = np.abs(theta - theta[squares.argmin()]).max(1) < CLOSE
        nearby = _nearby(excess[aimed & close], p)
        remoteness = np.maximum(np.minimum(excess, most) - nearby, 1e-9 * np.minimum(excess, most)) / unit
        return cls(tensor(remoteness), tensor(np.sqrt(most / np.maximum(excess, most))))

    @property
    def order(self) -> Tensor:
        """The runs, from the best."""
        return self.remoteness.argsort(stable=True)

    def winsorised(self, values: Tensor) -> Tensor:
        """The runs' values (M, G), with wild ones moved toward the best run's."""
        return values[self.order[0]].lerp(values, self.pull[:, None])

    def of_runs(self, which: Tensor) -> Focus:
        return Focus(self.remoteness[which], self.pull[which])


def _nearby(excess: Array, p: int) -> float:
    """The excess sum of squares up to which no run counts as remote.

    `excess` is that of the chosen runs that are close to the best. If the later ones fit badly, as beyond a jump, that
    is the simulator's roughness. The emulator must not pass wide of them, or it would never see that roughness.
    """
    since = excess[np.logical_or.accumulate(excess <= 2.0 * p)][1:]
    return NEARBY * float(np.median(since)) if len(since) >= p + 2 else 0.0
