"""The regressors h(u) of a process's prior mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

STEP = 1e-5  # of the central differences, in unit coordinates


@dataclass(frozen=True)
class Trend:
    """A constant, and then the unit coordinates if `linear`, or whatever `own` makes of them."""

    linear: bool = False
    own: Callable[[Array], Array] | None = None  # (N, D) → (N, any)
    mixing: Tensor | None = None  # (regressors, q): the combinations of them that the runs can tell apart

    def at(self, u: Tensor, along: Tensor | None = None) -> Tensor:
        """h (N, q) at the sites."""
        h = self._values(u)
        if along is not None:
            h = torch.where(along.any(-1, keepdim=True), self._slopes(u, along), h)
        return h if self.mixing is None else h @ self.mixing

    def reduced(self, u: Tensor, along: Tensor | None) -> Trend:
        """With regressors that are orthonormal over these sites, and none that repeats the others."""
        h = replace(self, mixing=None).at(u, along)
        size = h.norm(dim=0).clamp_min(1e-300)
        _, strengths, combinations = torch.linalg.svd(h / size, full_matrices=False)
        kept = strengths > 1e-9 * strengths[0]
        mixing = combinations[kept].T / strengths[kept] / size[:, None]
        return replace(self, mixing=torch.where(h.any(0)[:, None], mixing, 0.0))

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
