"""Where observations were made. A *site* is a point at which either the value or one partial derivative is taken."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sites:
    u: Tensor  # (n, D), in about the unit cube
    along: Tensor | None = None  # (n, D): a row is zero for a value, and has a single one for a derivative
    remoteness: Tensor | None = None  # (n,): how far each is from the observations that matter most

    def __len__(self) -> int:
        return len(self.u)

    def followed_by(self, u: Tensor) -> Sites:
        """With values at u (N, D) too, none of them remote."""
        along = None if self.along is None else torch.cat([self.along, torch.zeros_like(u)])
        remoteness = None if self.remoteness is None else torch.cat([self.remoteness, u.new_zeros(len(u))])
        return Sites(torch.cat([self.u, u]), along, remoteness)
