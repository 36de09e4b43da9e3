"""The climb to a mode of the posterior of a kernel's parameters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from seqdesign.gp.evidence import Evidence, log_reference_prior
from seqdesign.gp.kernel import Kernel
from seqdesign.gp.nugget import least_nugget
from seqdesign.gp.parameters import box_of
from seqdesign.gp.separable import Separable
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor

AnyKernel = TypeVar("AnyKernel", bound=Kernel)

# L-BFGS-B's first step is the raw gradient. These parameters have far to travel, and so take longer strides.
STRIDES = {"log_variance": 4.0, "log_shape": 4.0, "shaping": 4.0}
THOROUGH = 150  # steps; a shorter climb is one of many, and also stops on a looser tolerance


def with_gradient(function: Callable[[Tensor], Tensor], hyperparameters: Array) -> tuple[Array, Array]:
    """The values (J,) at rows of hyperparameters, and their gradients. Where either is not finite, −∞ and zero."""
    with torch.enable_grad():
        at = tensor(hyperparameters).requires_grad_()
        value = function(at)
        (gradient,) = torch.autograd.grad(value.sum(), at)
    lost = ~(value.isfinite() & gradient.isfinite().all(1))
    return value.detach().masked_fill(lost, -torch.inf).numpy(), gradient.masked_fill(lost[:, None], 0.0).numpy()


def fit_kernel(start: AnyKernel, evidence: Evidence, steps: int, reference: bool = False) -> tuple[AnyKernel, Array]:
    """The J kernels of `start`, each climbed to a mode, and their log posteriors. `reference` adds that prior."""
    (low, high), here = _box(start, evidence), start.hyperparameters.numpy()
    stride = np.ones(len(low))
    for name, _ in start.named_parameters():
        stride[start.columns(name)] = STRIDES.get(name.rpartition(".")[2], 1.0)
    free = lengths_and_noise(start, evidence) if reference and isinstance(start, Separable) else []

    # After a line search that failed, the optimiser's own point and value need not belong together.
    best, heights = np.clip(here, low, high), np.full(len(here), -np.inf)

    def loss(scaled: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        def log_posterior(hyperparameters: Tensor) -> Tensor:
            kernel = start.with_hyperparameters(hyperparameters)
            value = evidence.rows(batch_indices)(kernel) + kernel.log_prior()
            return value + log_reference_prior(kernel, evidence, free) if free else value

        # The test for progress is relative, so the loss is made to be of order one.
        value, gradient = with_gradient(log_posterior, scaled * stride)
        higher = value > heights[batch_indices]
        rows = np.array(batch_indices)[higher]
        best[rows], heights[rows] = scaled[higher] * stride, value[higher]
        return np.minimum(-value / evidence.size, 1e3), -gradient * stride / evidence.size

    care = 1.0 if steps < THOROUGH else 0.01
    fmin_l_bfgs_b_batched(
        loss,
        best / stride,
        bounds=list(zip(low / stride, high / stride, strict=True)),
        factr=None,
        ftol=1e-4 * care,
        pgtol=2e-3 * care,
        maxiter=steps,
        maxls=6 if steps < THOROUGH else 20,
        pass_batch_indices=True,
    )
    return start.with_hyperparameters(tensor(best)), heights


def best_of_many(kernel: Kernel, evidence: Evidence, n: int, rng: np.random.Generator) -> Tensor:
    """n random hyperparameters about one kernel's, from the best. They have a nugget that forgives a near miss."""
    tried = rng.normal(kernel.hyperparameters.numpy(), 1.5, (n, kernel.hyperparameters.shape[1]))
    tried[:, kernel.columns("nugget.log_variance")] = math.log(1e-2)
    hyperparameters = tensor(tried.clip(*_box(kernel, evidence)))
    pieces = map(kernel.with_hyperparameters, chunks(hyperparameters, len(evidence.sites) ** 2))
    heights = torch.cat([evidence(piece) + piece.log_prior() for piece in pieces])
    return hyperparameters[heights.nan_to_num(-math.inf).argsort(descending=True)]


def _box(kernel: Kernel, evidence: Evidence) -> Array:
    box = box_of(kernel)
    for own in map(kernel.columns, kernel.frozen):
        box[:, own] = kernel.hyperparameters[0, own].numpy()
    box[0, kernel.columns("nugget.log_variance")] = math.log(least_nugget(len(evidence.sites)))
    return box


def lengths_and_noise(kernel: Separable, evidence: Evidence) -> list[int]:
    """The columns that Paulo's priors are on: the lengths of the inputs that vary, and the nugget of noisy data."""
    varying = kernel.columns("log_length").start + np.flatnonzero(np.ptp(evidence.sites.u.numpy(), axis=0) > 0)
    return varying.tolist() + ([kernel.columns("nugget.log_variance").start] if kernel.nugget.noisy else [])
