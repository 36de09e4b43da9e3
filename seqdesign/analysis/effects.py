"""Monte Carlo estimates of how an output's variance divides among the inputs, on functions drawn from its emulator.

All rest on one step: take a draw x of the inputs, keep some of them, and draw the rest again given those.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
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

    def products(self, pairs: Callable[..., list[tuple[Tensor, Tensor]]], *scores: Tensor) -> Tensor:
        """The mean product (pairs, 1 + S, G) of each pair of differences that `pairs` makes of these draws.

        On a linear scale the differences are taken between scores, and otherwise between values.
        """
        basis, parts = self.basis, []
        if basis.shift is None:
            cross = torch.stack([torch.einsum("nsk,nsl->skl", a, b) / len(a) for a, b in pairs(*scores)])
            return torch.stack([((basis.loadings @ one) * basis.loadings).sum(-1) for one in cross])
        for positions in chunks(torch.arange(len(basis.centre)), 4 * scores[0][..., 0].numel()):
            values = map(basis.at(positions).values, scores)
            parts.append(torch.stack([(a * b).mean(0) for a, b in pairs(*values)]))
        return torch.cat(parts, -1)

    def sobol(self) -> Array:
        """The variance, its first-order parts, then its total parts: (1 + S, 1 + 2 · inputs, G).

        These are the estimators of Saltelli et al. (2010) and Jansen (1999), which are best for small indices. For
        dependent inputs they give the indices of Kucherenko et al. (2012). Centring keeps the estimates from moving
        when a constant is added to the output.
        """

        def pairs(x: Tensor, z: Tensor, own: Tensor, others: Tensor) -> list[tuple[Tensor, Tensor]]:
            moved, rest = own - z, x - others
            found = [(x - x.mean(0), moved), (rest, rest)]
            if not self.study.distribution.dependent:  # x and z may then trade places, for a second estimate free
                found += [(z.mean(0) - z, rest), (moved, moved)]
            return found

        alone = np.eye(self.latent.shape[1], dtype=bool)
        x, z = self.keeping(alone.diagonal()), self.keeping(~alone.diagonal())
        (variance,) = self.products(lambda both: [(centred := both - both.mean(0), centred)], torch.cat([x, z]))
        first, total = [], []
        for kept in alone:
            found = self.products(pairs, x, z, self.keeping(kept), self.keeping(~kept))
            first.append(found[0::2].mean(0))
            total.append(found[1::2].mean(0) / 2)
        return torch.stack([variance, *first, *total], 1).numpy()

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
                change = self.products(lambda a, b: [(gap := a - b, gap)], x, other)[0].numpy() / 2
                effects[j], before = effects.get(j, 0.0) + (change - before) / len(orders), change
        return np.stack([effects[j] for j in sorted(effects)], 1)

    def main_effects(self) -> Array:
        """E[f | an input] (1 + S, inputs, LEVELS), averaged over the positions of the basis."""
        basis, effects = self.basis, []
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
