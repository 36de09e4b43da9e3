"""Monte Carlo estimates of how an output's variance divides among the inputs, on functions drawn from its emulator.

All rest on one step: take a draw x of the inputs, keep some of them, and draw the rest again given those.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

from seqdesign.analysis.study import Study
from seqdesign.emulator.basis import Basis
from seqdesign.gp.paths import Paths
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks

LEVELS = np.linspace(0.01, 0.99, 25)  # the quantiles of an input at which its main effect is found


@dataclass(frozen=True)
class Sample:
    """One replicate: paths, and N draws of the inputs with the random numbers to draw each again."""

    study: Study
    basis: Basis
    paths: Paths
    latent: Array
    cube: Array

    @classmethod
    def of(cls, study: Study, basis: Basis, paths: Paths, n: int, rng: np.random.Generator) -> Sample:
        first, second = study.distribution.cubes(n, 2, rng)
        return cls(study, basis, paths, study.distribution.latent(first), second)

    def keeping(self, kept: NDArray[np.bool_], rows: slice = slice(None), latent: Array | None = None) -> Tensor:
        """The scores (N, 1 + S, K) with those inputs kept."""
        distribution, latent = self.study.distribution, self.latent[rows] if latent is None else latent
        return self.paths.at(self.study.unit(distribution.points(distribution.given(latent, kept, self.cube[rows]))))

    def product(self, a: Tensor, b: Tensor | None, c: Tensor, d: Tensor | None) -> Tensor:
        """The mean (1 + S, G) of (a − b)(c − d), in the output's units, from scores. None stands for the other's mean.

        Centring keeps the estimates from moving when a constant is added to the output.
        """
        basis = self.basis
        if basis.shift is None:
            left, right = (one - (one.mean(0) if other is None else other) for one, other in ((a, b), (c, d)))
            return torch.einsum(
                "gk,skl,gl->sg", basis.loadings, torch.einsum("nsk,nsl->skl", left, right), basis.loadings
            ) / len(a)
        parts = []
        for positions in chunks(torch.arange(len(basis.centre)), a[..., 0].numel() // 4):
            values = basis.at(positions).values
            left, right = (values(x) - (values(x).mean(0) if y is None else values(y)) for x, y in ((a, b), (c, d)))
            parts.append((left * right).mean(0))
        return torch.cat(parts, 1)

    def sobol(self) -> Array:
        """The variance, its first-order parts, then its total parts: (1 + S, 1 + 2 · inputs, G).

        These are the estimators of Saltelli et al. (2010) and Jansen (1999), which are best for small indices. For
        dependent inputs they give the indices of Kucherenko et al. (2012).
        """
        alone = np.eye(self.latent.shape[1], dtype=bool)
        x, z = self.keeping(alone.diagonal()), self.keeping(~alone.diagonal())
        both = torch.cat([x, z])
        first, total = [], []
        for kept in alone:
            own, others = self.keeping(kept), self.keeping(~kept)
            first.append(self.product(x, None, own, z))
            total.append(self.product(x, others, x, others) / 2)
            if not self.study.distribution.dependent:  # x and z may then trade places, for a second estimate free
                first[-1] = (first[-1] + self.product(z, None, others, x)) / 2
                total[-1] = (total[-1] + self.product(z, own, z, own) / 2) / 2
        return torch.stack([self.product(both, None, both, None), *first, *total], 1).numpy()

    def shapley(self, rng: np.random.Generator) -> Array:
        """Each input's Shapley effect (1 + S, inputs, G), not yet divided by their sum (Song, Nelson and Staum 2016).

        The inputs are drawn again one more at a time, in several orders, and each is given what it adds to the mean
        squared change.
        """
        orders = orders_for(self.latent.shape[1], rng)
        size, effects = 2 ** max(0, math.floor(math.log2(len(self.latent) / len(orders)))), dict[int, Array]()
        for i, order in enumerate(orders):
            rows, kept, before = slice(i * size, (i + 1) * size), np.ones(len(order), bool), np.zeros(1)
            x = self.keeping(kept, rows)
            for j in order:
                kept[j] = False
                other = self.keeping(kept, rows)
                change = self.product(x, other, x, other).numpy() / 2
                effects[j], before = effects.get(j, 0.0) + (change - before) / len(orders), change
        return np.stack([effects[j] for j in sorted(effects)], 1)

    def main_effects(self, position: int | None) -> Array:
        """E[f | an input] (1 + S, inputs, LEVELS), at one position of a curve or averaged along it."""
        basis = self.basis if position is None else self.basis.at(torch.tensor([position]))
        effects = []
        for kept in np.eye(self.latent.shape[1], dtype=bool):
            for level in special.ndtri(LEVELS):
                scores = self.keeping(kept, latent=np.full_like(self.latent, level))
                scores = scores.mean(0, keepdim=True) if basis.shift is None else scores
                pieces = chunks(scores, scores.shape[1] * len(basis.centre))
                effects.append(torch.cat([basis.values(piece).mean(-1) for piece in pieces]).mean(0))
        return torch.stack(effects, 1).unflatten(1, (-1, len(LEVELS))).numpy()


def orders_for(inputs: int, rng: np.random.Generator) -> list[tuple[int, ...]]:
    """Every order of a few inputs. Of more, a random one turned and reversed, so each input has each place twice."""
    if inputs <= 4:
        return list(itertools.permutations(range(inputs)))
    order = rng.permutation(inputs)
    return [tuple(np.roll(order, turn)[::way].tolist()) for turn in range(inputs) for way in (1, -1)]
