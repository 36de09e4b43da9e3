"""Hyperparameters that maximise the evidence, with each process's mean and variance profiled out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from seqdesign.emulator.kernel import Kernel
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal, half_log_det, tensor
from seqdesign.problem.scale import Scale

LENGTHS = (1e-3, 1e3)
LARGEST_BEND = 20.0
LARGEST_NUGGET = 0.1
# Each e-fold of nugget costs this much log evidence, so it rises only where the runs insist.
NUGGET_PRICE = 0.2
# The least variance of a process, in units of its resolution: a constant output must not give log 0.
LEAST_VARIANCE = 1e-12


def least_nugget(runs: int) -> float:
    """The rounding error in a correlation matrix's eigenvalues grows with its size; the nugget stays above it."""
    return 1e-13 * max(runs, 10)


@dataclass(frozen=True)
class Hyperprior:
    """Independent normal priors on the log lengths and the bends."""

    centre: Array  # (2D,)
    sd: Array

    @classmethod
    def vague(cls, scale: Scale) -> Hyperprior:
        """Lengths about the cube's own, which grows as √D. Bends between none and a log, where there can be one."""
        scale = scale.embedded
        dimension, positive = len(scale.width), (scale.origin > 0) & ~scale.logged
        log = np.minimum(np.log1p(scale.width / np.where(positive, scale.origin, np.inf)), LARGEST_BEND)
        bend_sd = np.where(scale.origin == 0, 1.0, np.maximum(0.5, log / 2))
        lengths = np.full(dimension, math.log(0.5 * math.sqrt(dimension)))
        return cls(np.append(lengths, log / 2), np.append(np.full(dimension, 1.5), bend_sd))


def log_evidence(kernel: Kernel, u: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The restricted log likelihood (J,), up to a constant, and its gradient (J, 2D + 1) in the kernel's settings.

    u is (M, D), and y (J, M, k) holds the k independent columns that each of the J kernels serves. With
    P = R⁻¹ − R⁻¹11ᵀR⁻¹ / 1ᵀR⁻¹1 and s² = yᵀPy / (M − 1), a column adds −½((M − 1) log s² + log|R| + log 1ᵀR⁻¹1).
    The derivative in R is written out, so autograd has only the kernel to go through.
    """
    freedom, k = max(len(u) - 1, 1), y.shape[-1]
    with torch.inference_mode(False), torch.enable_grad():
        settings = kernel.settings.clone().requires_grad_()
        live = replace(kernel, settings=settings)
        features = live.features(u.clone())
        correlation = live.between(features, features)
    cholesky, failed = torch.linalg.cholesky_ex(add_diagonal(correlation.detach(), kernel.nugget[:, None]))
    if failed.any():
        cholesky[failed > 0] = torch.eye(len(u), dtype=u.dtype)
    white = torch.linalg.solve_triangular(cholesky, torch.cat([torch.ones_like(y[..., :1]), y], -1), upper=False)
    ones, columns = white[..., :1], white[..., 1:]
    mass = ones.square().sum(-2, keepdim=True)
    residual = columns - ones * (ones.mT @ columns) / mass
    variance = residual.square().sum(-2, keepdim=True) / freedom + LEAST_VARIANCE
    value = -freedom / 2 * variance.log().sum((-2, -1)) - k * (half_log_det(cholesky) + mass.log()[:, 0, 0] / 2)

    pulls = torch.cat([ones * (k / mass).sqrt(), residual / variance.sqrt()], -1)
    pulls = torch.linalg.solve_triangular(cholesky.mT, pulls, upper=True)
    slope = (pulls @ pulls.mT - k * torch.cholesky_inverse(cholesky)) / 2
    (gradient,) = torch.autograd.grad(correlation, settings, slope)
    gradient[:, -1] = slope.diagonal(dim1=-2, dim2=-1).sum(-1) * kernel.nugget
    return torch.where(failed > 0, -torch.inf, value), torch.where(failed[:, None] > 0, 0.0, gradient)


def tune(start: Kernel, u: Tensor, y: Tensor, prior: Hyperprior, steps: int) -> tuple[Kernel, Array]:
    """The J kernels of `start`, each climbed to a mode for its columns of y (J, M, k), and their log posteriors."""
    dimension, floor = start.dimension, math.log(least_nugget(len(u)))
    box = [np.log(LENGTHS)] * dimension + [(-LARGEST_BEND, LARGEST_BEND)] * dimension
    low, high = np.array([*box, (floor, math.log(LARGEST_NUGGET))]).T
    # L-BFGS-B's first step is the raw gradient and its test for progress is relative. So it is shown a loss of order
    # one, in which the nugget, whose log has far to travel, takes longer strides.
    size, stride = y.shape[-2] * y.shape[-1], np.append(np.ones(2 * dimension), 4.0)

    def loss(scaled: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        settings = scaled * stride
        value, gradient = log_evidence(replace(start, settings=tensor(settings)), u, y[batch_indices])
        z = (settings[:, :-1] - prior.centre) / prior.sd
        penalty = (z**2).sum(1) / 2 + NUGGET_PRICE * (settings[:, -1] - floor)
        pull = np.column_stack([z / prior.sd, np.full(len(z), NUGGET_PRICE)])
        return np.minimum((penalty - value.numpy()) / size, 1e3), (pull - gradient.numpy()) * stride / size

    best, losses, _ = fmin_l_bfgs_b_batched(
        loss,
        np.clip(start.settings.numpy(), low, high) / stride,
        bounds=list(zip(low / stride, high / stride, strict=True)),
        factr=None,
        ftol=1e-4,
        pgtol=2e-3,
        maxiter=steps,
        maxls=6,
        pass_batch_indices=True,
    )
    return replace(start, settings=tensor(best * stride)), -size * np.asarray(losses)
