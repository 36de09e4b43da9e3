"""A process's prior mean, which is linear in some regressors h(u)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import gpytorch
import torch
from torch import Tensor

from seqdesign.gp.parameters import holding
from seqdesign.gp.sites import Sites
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

STEP = 1e-5  # of the central differences, in unit coordinates


class Trend(gpytorch.means.Mean):
    """h(u)ᵀβ. h is a constant, and then the unit coordinates if `linear`, or whatever `own` makes of them.

    The `coefficients` (q, K) have a closed form given the kernel, so conditioning sets them, and no optimiser.
    """

    def __init__(self, linear: bool = False, own: Callable[[Array], Array] | None = None) -> None:
        super().__init__()
        self.linear, self.own = linear, own
        self.register_parameter("coefficients", torch.nn.Parameter(tensor([[0.0]]), requires_grad=False))
        self.register_buffer("mixing", None)  # (regressors, q): the combinations of them that the sites can tell apart

    def forward(self, u: Tensor, along: Tensor | None = None) -> Tensor:
        """(N, K)."""
        return self.regressors(u, along) @ self.coefficients

    def regressors(self, u: Tensor, along: Tensor | None = None) -> Tensor:
        """h (N, q)."""
        h = self._unmixed(u, along)
        return h if self.mixing is None else h @ self.mixing

    def with_coefficients(self, coefficients: Tensor) -> Self:
        return holding(self, {"coefficients": coefficients})

    def reduced(self, sites: Sites) -> Self:
        """With regressors that are orthonormal over these sites, and none that repeats the others."""
        if not self.linear and self.own is None:
            return self
        h = self._unmixed(sites.u, sites.along)
        size = h.norm(dim=0).clamp_min(1e-300)
        _, strengths, combinations = torch.linalg.svd(h / size, full_matrices=False)
        kept = strengths > 1e-9 * strengths[0]
        mixing = combinations[kept].T / strengths[kept] / size[:, None]
        return holding(self, {"mixing": torch.where(h.any(0)[:, None], mixing, 0.0)})

    def _unmixed(self, u: Tensor, along: Tensor | None) -> Tensor:
        h = self._values(u)
        return h if along is None else torch.where(along.any(-1, keepdim=True), self._slopes(u, along), h)

    def _values(self, u: Tensor) -> Tensor:
        ones = torch.ones_like(u[:, :1])
        if self.own is None:
            return torch.cat([ones, u], 1) if self.linear else ones
        h = torch.cat([ones, tensor(self.own(u.detach().numpy()))], 1)
        if u.requires_grad:  # the user's function is NumPy's, so autograd is handed its tangent
            for step, axis in zip((u - u.detach()).T, torch.eye(u.shape[1], dtype=u.dtype), strict=True):
                h = h + step[:, None] * self._slopes(u.detach(), axis.expand_as(u))
        return h

    def _slopes(self, u: Tensor, along: Tensor) -> Tensor:
        if self.own is None:
            return self._values(along) - self._values(torch.zeros_like(along))
        return (self._values(u + STEP * along) - self._values(u - STEP * along)) / (2 * STEP)
