"""The correlation between derivatives of a process, which GPyTorch has only for all of them at once."""

from __future__ import annotations

import functools
import math

import gpytorch
import torch
from torch import Tensor

from seqdesign.errors import InputError
from seqdesign.gp.families import AnovaKernel, PowerExponentialKernel, shapes


def differentiated(kernel: gpytorch.kernels.Kernel, a: Tensor, b: Tensor, da: Tensor, db: Tensor) -> Tensor:
    """k(a, b) differentiated along da in a and along db in b; a zero direction leaves it be."""
    if not isinstance(kernel, AnovaKernel):
        return kernel.forward(a, b) * _multiplier(_nu(kernel), a, b, da, db)
    product = a.new_ones(())
    for ai, bi, dai, dbi, w in zip(*(part.split(1, -1) for part in (a, b, da, db)), shapes(kernel, a), strict=True):
        product = product * ((1 - w) * (dai == 0) * (dbi.mT == 0) + w * differentiated(kernel.term, ai, bi, dai, dbi))
    return product


def _nu(kernel: gpytorch.kernels.Kernel) -> float:
    """Matérn's ν. A power-exponential kernel is differentiable only where its exponent is two, and so is the RBF."""
    if isinstance(kernel, gpytorch.kernels.RBFKernel | PowerExponentialKernel):
        return math.inf
    if isinstance(kernel, gpytorch.kernels.MaternKernel) and kernel.nu in (1.5, 2.5):
        return kernel.nu
    raise InputError(f"Derivatives cannot be used with a {type(kernel).__name__}.")


def _multiplier(nu: float, a: Tensor, b: Tensor, da: Tensor, db: Tensor) -> Tensor:
    """With δ = a − b: ∂k/∂b = ρδk, and ∂²k/∂a∂bᵀ = (ρI − τδδᵀ)k."""
    gap_a = (a * da).sum(-1)[..., None] - da @ b.mT
    gap_b = a @ db.mT - (b * db).sum(-1)[..., None, :]
    rho: Tensor | float = 1.0
    tau: Tensor | float = 1.0
    if nu < math.inf:
        # By differences: the square root would magnify a matrix product's rounding, where two sites share a point.
        gaps = (one - other.mT for one, other in zip(a.split(1, -1), b.split(1, -1), strict=True))
        s = (functools.reduce(torch.add, map(torch.square, gaps)).clamp_min(1e-20) * 2 * nu).sqrt()
        if nu == 2.5:
            rho, tau = 5 * (1 + s) / (3 + 3 * s + s**2), 25 / (3 + 3 * s + s**2)
        else:
            rho, tau = 3 / (1 + s), 9 / (s * (1 + s))
    still_a, still_b = (da == 0).all(-1)[..., None], (db == 0).all(-1)[..., None, :]
    return still_a * still_b + rho * (still_a * gap_b - still_b * gap_a + da @ db.mT) - tau * gap_a * gap_b
