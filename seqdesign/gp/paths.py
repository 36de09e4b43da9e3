"""Whole functions drawn from a process, cheap to evaluate anywhere.

Each is the mean given the observations and some simulated ones, as in Oakley and O'Hagan (2002). What it leaves out
is the variance that would remain after those too, which is small and rough where they are dense.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.nugget import least_nugget
from seqdesign.gp.process import Process
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import add_diagonal, chunks, root, tensor


@dataclass(frozen=True)
class Paths:
    """The process's mean, followed by S draws of it, without its nugget."""

    process: Process
    anchors: Tensor  # (J, Z, any): the features of the simulated observations
    weights: Tensor  # (K, n + Z, 1 + S)
    coefficients: Tensor  # (K, q, 1 + S)

    @classmethod
    def drawn(
        cls, process: Process, anchors: Tensor, size: int, rng: np.random.Generator, gaussian: bool = False
    ) -> Paths:
        """`size` draws, simulated at the points `anchors` (Z, D). If `gaussian`, the variance is taken as known."""
        explained, features = process.explained(process.with_sites(Sites(anchors))), process.kernel.features(anchors)
        left = process.kernel.between(features, features) - explained @ explained.mT
        factor = root(add_diagonal(left, least_nugget(len(process.sites) + len(anchors))))
        factors = process.sd_factors(size, rng)
        factors = torch.ones_like(factors) if gaussian else factors
        sd = torch.cat([0 * process.variance[None], factors * process.variance.sqrt()]).T[:, None]
        weights, coefficients, q = [], [], process.span.shape[2]
        for k, j in enumerate(process.group.tolist()):
            shift, jolt = (tensor(rng.standard_normal((n, size + 1))) * sd[k] for n in (q, len(anchors)))
            # The joint Cholesky factor is [[L, 0], [E, factor]]; these are the two blocks of a solve with its
            # transpose.
            second = torch.linalg.solve_triangular(factor[j].T, jolt, upper=True)
            pull = process.span[j] @ shift + explained[j].T @ second
            first = process.weights[:, [k]] - torch.linalg.solve_triangular(process.cholesky[j].T, pull, upper=True)
            weights.append(torch.cat([first, second]))
            coefficients.append(process.mean.coefficients[:, [k]].repeat(1, size + 1))
            coefficients[-1][:q] += process.spread[j] @ shift
        return cls(process, features, torch.stack(weights), torch.stack(coefficients))

    def at(self, u: Tensor) -> Tensor:
        """The values (N, 1 + S, K) at u (N, D)."""
        size = self.weights.shape[1] * len(self.anchors) + self.weights[:, 0].numel()
        return torch.cat([self._at(piece) for piece in chunks(u, 4 * size)])

    def _at(self, u: Tensor) -> Tensor:
        process = self.process
        features, own = process.kernel.features(u), len(self.anchors) - 1
        correlation = torch.cat([process.with_sites(Sites(u)), process.kernel.between(features, self.anchors)], -1)
        values = torch.cat([correlation[:own] @ self.weights[:own], correlation[own] @ self.weights[own:]])
        return (values + process.mean.regressors(u) @ self.coefficients).permute(1, 2, 0)
