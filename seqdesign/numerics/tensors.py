"""Double-precision tensors, whatever the user's default dtype, and factors that add no absolute jitter."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

# Work on this many numbers at a time: memory stays flat, and the arrays stay in cache.
CHUNK = 500_000


def tensor(values: ArrayLike) -> Tensor:
    """A float64 copy of `values`."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


def chunks(rows: Tensor, numbers_per_row: int) -> tuple[Tensor, ...]:
    """`rows` in pieces small enough for work that takes `numbers_per_row` numbers each."""
    return rows.split(max(1, CHUNK // max(1, numbers_per_row)))


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """`matrix` (..., n, n) with `values` (..., n) or (..., 1) added along its diagonal."""
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(values)
    return result


def half_log_det(cholesky: Tensor) -> Tensor:
    """½ log det(LLᵀ) for triangular factors (..., n, n)."""
    return cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def root(covariance: Tensor) -> Tensor:
    """Cholesky factors of covariances (..., n, n) that rounding may have left just short of positive definite.

    Jitter is relative to the largest variance, and goes only to the matrices that need it.
    """
    largest = covariance.diagonal(dim1=-2, dim2=-1).detach().abs().amax(-1, keepdim=True).clamp_min(1e-300)
    jitter = torch.zeros_like(largest)
    for power in range(-14, 4):
        factor, failed = torch.linalg.cholesky_ex(add_diagonal(covariance, jitter))
        if not failed.any():
            return factor
        jitter = torch.where(failed.unsqueeze(-1) > 0, largest * 10.0**power, jitter)
    raise FloatingPointError("A covariance matrix holds numbers that are not finite.")
