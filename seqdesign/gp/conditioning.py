"""Conditioning on observations. Fitting, prediction and joint calibration all go through this one place.

It is always a dense Cholesky factor with a relative nugget. GPyTorch's `ExactGP` would swap in iterative solves, clamp
small variances and add absolute jitter, by global settings, where calibration needs 10⁻¹⁰ of the prior's variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from seqdesign.gp.kernel import Kernel
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import half_log_det

# The least variance of a process, in units of its resolution: a constant output must not give log 0.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Conditioned:
    """Generalised least squares of k columns y on q regressors H, under each of J correlation matrices R = LLᵀ."""

    cholesky: Tensor  # (J, n, n): L, or the identity where that `failed`
    failed: Tensor  # (J,)
    span: Tensor  # (J, n, q): Q in L⁻¹H = QS
    triangle: Tensor  # (J, q, q): S
    projection: Tensor  # (J, q, k): Sβ
    residual: Tensor  # (J, n, k): L⁻¹(y − Hβ)

    @classmethod
    def on(cls, kernel: Kernel, sites: Sites, h: Tensor, y: Tensor) -> Conditioned:
        """h is (n, q), and y (J or 1, n, k)."""
        matrix = kernel.among(sites)
        cholesky, info = torch.linalg.cholesky_ex(matrix)
        if (failed := (info > 0) | ~cholesky[:, -1, -1].isfinite()).any():
            eye = torch.eye(len(sites), dtype=matrix.dtype)
            cholesky = torch.linalg.cholesky(torch.where(failed[:, None, None], eye, matrix))
        columns = torch.cat([h.expand(len(y), -1, -1), y], -1)
        regressors, white = torch.linalg.solve_triangular(cholesky, columns, upper=False).tensor_split([h.shape[1]], -1)
        if h.shape[1] == 1:  # the usual case, in which a QR factorisation's gradient would take a tenth of the time
            span = regressors / (triangle := regressors.norm(dim=1, keepdim=True))
        else:
            span, triangle = torch.linalg.qr(regressors)
        projection = span.mT @ white
        return cls(cholesky, failed, span, triangle, projection, white - span @ projection)

    @property
    def dof(self) -> int:
        return self.span.shape[1] - self.span.shape[2]

    @property
    def coefficients(self) -> Tensor:
        """β (J, q, k)."""
        return torch.linalg.solve_triangular(self.triangle, self.projection, upper=True)

    @property
    def variance(self) -> Tensor:
        """s² (J, k), the restricted maximum-likelihood estimate."""
        return self.residual.square().sum(1) / max(self.dof, 1) + LEAST_VARIANCE

    def log_evidence(self, variance: Tensor) -> Tensor:
        """The restricted log likelihood (J, k) of columns with these s², up to a constant.

        It is −½((n − q) log s² + log|R| + log|HᵀR⁻¹H|), with the mean's coefficients and the variance integrated out.
        """
        half_log_dets = half_log_det(self.cholesky) + half_log_det(self.triangle.abs())
        value = -max(self.dof, 1) / 2 * variance.log() - half_log_dets[:, None]
        return torch.where(self.failed[:, None], -torch.inf, value)
