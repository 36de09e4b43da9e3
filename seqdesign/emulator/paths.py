"""Whole functions drawn from an emulator, cheap to evaluate anywhere.

Each is the emulator's mean given the runs and some simulated ones, as in Oakley and O'Hagan (2002). What it leaves out
is the variance that would remain after those too, which is small and rough where they are dense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.evidence import least_nugget
from seqdesign.emulator.kriging import Kriging
from seqdesign.numerics.tensors import add_diagonal, chunks, root, tensor


@dataclass(frozen=True)
class Paths:
    """The emulator's mean, followed by S draws of the simulator's mean response."""

    member: Kriging
    anchors: Tensor  # (J, Z, D): the features of the simulated runs
    weights: Tensor  # (K, n + Z, 1 + S)
    coefficients: Tensor  # (K, q, 1 + S)

    @classmethod
    def drawn(cls, member: Kriging, anchors: Tensor, size: int, rng: np.random.Generator) -> Paths:
        """`size` draws, simulated at the points `anchors` (Z, D)."""
        process, kernel, group = member.process, member.process.kernel, member.process.group
        explained = process.explained(process.with_runs(anchors))
        left = kernel.among(anchors) - explained @ explained.mT
        factor = root(add_diagonal(left, least_nugget(len(process.u) + len(anchors))))
        sd = torch.cat([0 * process.variance[None], member.sd_factors(size, rng) * process.variance.sqrt()]).T[:, None]
        weights, coefficients = [], []
        for k, j in enumerate(group.tolist()):
            shift, jolt = (
                tensor(rng.standard_normal((n, size + 1))) * sd[k] for n in (member.span.shape[2], len(anchors))
            )
            # The joint Cholesky factor is [[L, 0], [E, factor]]; these are the two blocks of a solve with its
            # transpose.
            second = torch.linalg.solve_triangular(factor[j].T, jolt, upper=True)
            pull = member.span[j] @ shift + explained[j].T @ second
            first = process.weights[:, [k]] - torch.linalg.solve_triangular(process.cholesky[j].T, pull, upper=True)
            weights.append(torch.cat([first, second]))
            coefficients.append(member.coefficients[:, [k]] + member.spread[j] @ shift)
        return cls(member, kernel.features(anchors), torch.stack(weights), torch.stack(coefficients))

    def at(self, u: Tensor) -> Tensor:
        """The scores (N, 1 + S, K) at u (N, D)."""
        size = self.weights.shape[1] * len(self.anchors) + self.weights[:, 0].numel()
        return torch.cat([self._at(piece) for piece in chunks(u, 4 * size)])

    def _at(self, u: Tensor) -> Tensor:
        process = self.member.process
        features, own = process.kernel.features(u), len(self.anchors) - 1
        correlation = torch.cat([process.with_runs(u), process.kernel.between(features, self.anchors)], -1)
        scores = torch.cat([correlation[:own] @ self.weights[:own], correlation[own] @ self.weights[own:]])
        return (scores + self.member.regressors(u) @ self.coefficients).permute(1, 2, 0) + process.level
