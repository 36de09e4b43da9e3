"""The evidence for a kernel, with each process's mean and variance integrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from seqdesign.emulator.kernel import Kernel
from seqdesign.emulator.pullback import with_pullback
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal

# The least variance of a process, in units of its resolution: a constant output must not give log 0.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Sites:
    """Where n observations were made."""

    u: Tensor  # (n, D)
    along: Tensor | None  # (n, D), as the kernel takes it; None if all are values
    h: Tensor  # (n, q): the regressors of the prior mean

    @classmethod
    def of_values(cls, u: Tensor, along: Tensor | None = None) -> Sites:
        """With a constant for a mean."""
        return cls(u, along, torch.ones_like(u[:, :1]) if along is None else 1 - along.sum(1, keepdim=True))

    @property
    def freedom(self) -> int:
        return len(self.h) - self.h.shape[1]


def least_nugget(runs: int) -> float:
    """The rounding error in a correlation matrix's eigenvalues grows with its size; the nugget stays above it."""
    return 1e-13 * max(runs, 10)


def with_nugget(correlation: Tensor, nugget: Tensor) -> Tensor:
    """(J, n, n) with a nugget (J,) that is relative to each site's own variance, which for a derivative is not one."""
    return add_diagonal(correlation, nugget[:, None] * correlation.diagonal(dim1=-2, dim2=-1))


def log_evidence(kernel: Kernel, sites: Sites, y: Array) -> tuple[Array, Array]:
    """The restricted log likelihood (J,), up to a constant, and its gradient in the kernel's settings.

    y (J, n, k) holds the k independent columns that each of the J kernels serves. With
    P = R⁻¹ − R⁻¹H(HᵀR⁻¹H)⁻¹HᵀR⁻¹ and s² = yᵀPy / (n − q), a column adds −½((n − q) log s² + log|R| + log|HᵀR⁻¹H|).
    """
    freedom, (size, n, k), q = max(sites.freedom, 1), y.shape, sites.h.shape[1]
    correlation, pullback = with_pullback(kernel, sites.u, sites.along)
    nugget = np.exp(kernel.settings.numpy()[:, -1:])
    added, inverse, failed = nugget * correlation.diagonal(axis1=1, axis2=2), correlation.copy(), np.zeros(size, bool)
    inverse.reshape(size, -1)[:, :: n + 1] += added
    for j, matrix in enumerate(inverse):  # L⁻¹, in place: to LAPACK the transpose is upper triangular
        failed[j] = lapack.dpotrf(matrix.T, overwrite_a=True)[1] or lapack.dtrtri(matrix.T, overwrite_c=True)[1]
        if failed[j]:
            matrix[:] = np.eye(n)

    white, span = inverse @ y, inverse @ sites.h.numpy()
    if q > 1:
        span, triangle = np.linalg.qr(span)
        sizes = np.abs(triangle.diagonal(axis1=1, axis2=2))
    else:
        sizes = np.sqrt((span**2).sum(1))
        span /= sizes[:, None]
    residual = white - span @ (span.mT @ white)
    variance = (residual**2).sum(1, keepdims=True) / freedom + LEAST_VARIANCE
    half_log_dets = np.log(sizes).sum(1) - np.log(inverse.diagonal(axis1=1, axis2=2)).sum(1)
    value = -freedom / 2 * np.log(variance).sum((1, 2)) - k * half_log_dets

    pulls = inverse.mT @ np.concatenate([span * k**0.5, residual / np.sqrt(variance)], -1)
    slope = inverse.mT @ inverse
    slope *= -k / 2
    slope += pulls @ (pulls.mT / 2)
    diagonal = slope.reshape(size, -1)[:, :: n + 1]
    on_nugget = (diagonal * added).sum(1)
    diagonal *= 1 + nugget
    gradient = pullback(slope)
    gradient[:, -1] = on_nugget
    value[failed], gradient[failed] = -np.inf, 0.0
    return value, gradient


def orthonormal(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The QR factors of (..., n, q). One column needs only its length."""
    if columns.shape[-1] > 1:
        return tuple(torch.linalg.qr(columns))
    size = columns.square().sum(-2, keepdim=True).sqrt()
    return columns / size, size


def log_reference_prior(kernel: Kernel, sites: Sites, free: list[int]) -> tuple[Tensor, Tensor]:
    """The log density (J,) of the reference prior on the `free` settings, and its gradient in all of them.

    It is ½ log det of the matrix of tr(WᵢWⱼ), with Wᵢ = (∂R/∂ξᵢ)P and W₀ = RP for the variance (Berger, De Oliveira and
    Sansó 2001; for several lengths, Paulo 2005).
    """
    with torch.inference_mode(False), torch.enable_grad():
        settings = kernel.settings.clone().requires_grad_()
        live = replace(kernel, settings=settings)
        along = None if sites.along is None else sites.along.clone()
        matrix = with_nugget(live.among(sites.u.clone(), along), live.nugget)
        # Differentiating a gradient in its seed gives ∂R/∂ξᵢ whole, and differentiable in turn.
        seed = torch.zeros_like(matrix, requires_grad=True)
        (pulled,) = torch.autograd.grad(matrix, settings, seed, create_graph=True)
        changes = [torch.autograd.grad(pulled[:, i].sum(), seed, create_graph=True)[0] for i in free]
        contrasts = torch.linalg.qr(sites.h.clone(), mode="complete")[0][:, sites.h.shape[1] :]
        cholesky, failed = torch.linalg.cholesky_ex(contrasts.T @ matrix @ contrasts)
        whitener = torch.linalg.solve_triangular(cholesky, contrasts.T, upper=False)[:, None]
        w = (whitener @ torch.stack([matrix, *changes], 1) @ whitener.mT).flatten(2)
        value = torch.linalg.slogdet(add_diagonal(w @ w.mT, 1e-12))[1] / 2
        (gradient,) = torch.autograd.grad(value.sum(), settings)
    lost = (failed > 0) | ~value.isfinite() | ~gradient.isfinite().all(1)
    return torch.where(lost, -torch.inf, value.detach()), torch.where(lost[:, None], 0.0, gradient)
