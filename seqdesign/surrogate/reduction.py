"""A few directions that stand for many conditions, so that a particle's cost grows with their number only linearly.

Over the conditions, the kernel's factor in x is ZZᵀ plus a remainder, by pivoted Cholesky. The runs' own inputs are
the first pivots, so the runs say nothing of the remainder. Only its correlation is given up: it is kept as independent
variance, which by Hadamard's inequality overstates the emulator's uncertainty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.process import Process
from seqdesign.gp.separable import Separable
from seqdesign.numerics.arrays import Array, Index

FEW = 64  # measurements, up to which the dense form is as quick
EXTRA = 40  # pivots beyond the runs' own inputs
NEGLIGIBLE = 1e-3  # the remainder, summed over the measurements, in units of the noise's variance


@dataclass(frozen=True)
class Reduction:
    conditions: Tensor  # (J, m, r): Z
    runs: Tensor  # (J, M, r): its rows at the runs' inputs
    remainder: Tensor  # (J, m)
    pivots: Tensor  # (J, r, d): their features
    cholesky: Tensor  # (J, r, r): Z's rows at them
    used: Tensor  # (J, r, 1): zero for the directions that only pad a kernel's own to the common number

    @classmethod
    def of(cls, process: Process, kernel: Separable, x: Tensor, n: int) -> Reduction | None:
        """For conditions with the features x (J, m, d) and n measurements; None if it would save little."""
        (size, m, d), components = x.shape, process.y.shape[1]
        if n <= FEW or m == 1 or process.sites.along is not None:
            return None
        every = torch.cat([x, process.features[..., :d]], 1)
        least = max(1e-13, NEGLIGIBLE / (n * float(process.variance.max())))
        found = [_pivoted(matrix, m, least) for matrix in kernel.over_x(every, every).numpy()]
        r = max(len(order) for order, _ in found)
        if 1.5 * components * r > n:
            return None
        z, pivots, used = x.new_zeros(size, every.shape[1], r), x.new_zeros(size, r, d), x.new_zeros(size, r, 1)
        cholesky = torch.eye(r, dtype=x.dtype).repeat(size, 1, 1)
        for j, (order, columns) in enumerate(found):
            own = len(order)
            z[j, :, :own], pivots[j, :own], used[j, :own] = torch.from_numpy(columns), every[j, order], 1
            cholesky[j, :own, :own] = z[j, order, :own].tril()
        return cls(z[:, :m], z[:, m:], (1 - z[:, :m].square().sum(-1)).clamp_min(0), pivots, cholesky, used)

    def at(self, correlation: Tensor) -> Tensor:
        """Zᵀ (J, r, C) at other inputs, from their correlation (J, r, C) with the pivots."""
        return torch.linalg.solve_triangular(self.cholesky, correlation * self.used, upper=False)


def _pivoted(matrix: Array, m: int, least: float) -> tuple[Index, Array]:
    """The pivots and the factor's columns: among the rows after the first m, and then some among those."""
    left, columns, order = matrix.diagonal().copy(), np.zeros((len(matrix) - m + EXTRA, len(matrix))), list[int]()
    for start, end, most in (m, len(matrix), len(matrix) - m), (0, m, EXTRA):
        for _ in range(most):
            pivot, step = start + int(left[start:end].argmax()), len(order)
            if left[pivot] < least and order:
                break
            columns[step] = (matrix[pivot] - columns[:step, pivot] @ columns[:step]) / np.sqrt(left[pivot])
            left -= columns[step] ** 2
            order.append(pivot)
    return np.array(order), columns[: len(order)].T
