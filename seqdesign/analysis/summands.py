"""A few values that stand for a long curve in a sum over its positions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.response import Response
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.tensors import tensor

SHORT = 500  # positions, up to which a curve is worked on whole
SAMPLED = 200  # positions of a longer curve on a log scale, in each replicate


@dataclass(frozen=True)
class Summands:
    """Values whose covariances, times `weights`, add up to those of the whole curve.

    Attributes:
        basis: The way from the scores to these g values. The positions that were asked for come first.
        weights: Shape (g,).
    """

    basis: Basis
    weights: Array

    @classmethod
    def of(cls, response: Response, positions: Index, rng: np.random.Generator) -> Summands:
        """On a linear scale the sum is exact. On a log scale it is an unbiased estimate."""
        basis, own = response.basis, torch.from_numpy(positions)
        if len(positions) == len(basis.centre):
            return cls(basis, np.ones(len(positions)))
        if basis.shift is not None:
            spread = (response.training.values / basis.resolution.max()).var(0).numpy() + 1e-300
            sampled, weights = sample_positions(spread + spread.mean() / 4, rng)
            return cls(basis.at(torch.cat([own, torch.from_numpy(sampled)])), np.append(0 * positions, weights))
        # With loadings = QR, the rows of R have the same sums of products as all the rows of the loadings.
        triangle = torch.linalg.qr(basis.loadings, mode="r").R
        loadings = torch.cat([basis.loadings[own], triangle])
        resolution = torch.cat([basis.resolution[own], basis.resolution.min().expand(len(triangle))])
        ones = tensor(np.ones(len(loadings)))
        return cls(Basis(resolution, None, 0 * ones, ones, loadings), np.append(0 * positions, np.ones(len(triangle))))


def sample_positions(importance: Array, rng: np.random.Generator) -> tuple[Index, Array]:
    """A systematic sample of positions in proportion to their `importance` (G,), and the weight of each in a sum."""
    chances = importance / importance.sum()
    marks = (np.arange(SAMPLED) + rng.random()) / SAMPLED
    sampled = np.searchsorted(chances.cumsum(), marks).clip(max=len(chances) - 1)
    return sampled, 1 / (SAMPLED * chances[sampled])
