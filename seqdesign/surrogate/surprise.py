"""How new runs fell against what an emulator predicted for them (Bastos and O'Hagan 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import root, tensor
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import Emulated

RECENT = 8  # runs whose errors check the emulator's variance
WORST_RATIO = 20.0  # so that one run across a kink does not decide the overconfidence


@dataclass(frozen=True)
class Surprise:
    """N runs that the emulators had not seen, against their predictions.

    Errors are standardised where an emulator is Gaussian: on its log scale if it has one, and for a curve by component.
    A value that a log scale rules out is infinitely surprising.
    """

    missed_by: dict[str, float]  # for each output, a run's largest error, as a length in units of the resolution
    standardised: Array  # each run's error in each component, over its predicted standard deviation
    mahalanobis: float  # eᵀV⁻¹e, which should be near the number of standardised errors
    ratios: Array  # (N,): each run's squared error over its predicted variance, both summed over its values

    @classmethod
    def of(cls, surrogate: Emulated, runs: Runs) -> Surprise:
        missed_by, by_run, distance = dict[str, float](), [list[float]() for _ in range(len(runs))], 0.0
        squares, variances = np.zeros((2, len(runs)))
        for one in surrogate.emulators:
            for name, response in one.responses.items():
                values = one.group.curves(runs, name)[:, 0]
                if not len(rows := np.flatnonzero(one.group.holds(runs.points) & ~np.isnan(values).all(1))):
                    continue
                u = one.group.unit(runs.points[rows])
                (mean, variance), unit = response.marginal(u), response.basis.resolution
                seen = torch.where(tensor(values[rows]).isnan(), mean, tensor(values[rows]))
                errors = ((seen - mean) / unit).square().sum(1).numpy()
                squares[rows] += errors
                variances[rows] += (variance / unit.square()).sum(1).numpy()
                missed_by[name] = max(missed_by.get(name, 0.0), errors.max() ** 0.5)
                (scores,), (covariance,) = response.process.joint(u[None])
                gap = response.basis.scores(seen) - scores
                distance += float(
                    torch.linalg.solve_triangular(root(covariance), gap.T[..., None], upper=False).square().sum()
                )
                for row, standardised in zip(rows, gap / covariance.diagonal(dim1=-2, dim2=-1).sqrt().T, strict=True):
                    by_run[row] += standardised.nan_to_num(-np.inf, np.inf, -np.inf).tolist()
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.nan_to_num(squares / variances, nan=1e12).clip(0, 1e12)
        return cls(missed_by, np.concatenate(by_run), np.nan_to_num(distance, nan=np.inf, posinf=np.inf), ratios)


def overconfidence(ratios: Sequence[float]) -> float:
    """The factor by which the emulator's variance has understated the latest runs' squared errors; at least one."""
    return max(1.0, float(np.minimum(ratios[-RECENT:] or 1.0, WORST_RATIO).mean()))
