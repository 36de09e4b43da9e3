"""Kullback–Leibler divergences between distributions known by their draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import Mixture, best_mixtures, spread, whiten


@dataclass(frozen=True)
class Density:
    """Draws, and two estimates of their density, each made from one half of them."""

    halves: tuple[Array, Array]
    mixtures: tuple[Mixture, Mixture]

    @classmethod
    def of(cls, draws: Array, rng: np.random.Generator) -> Density:
        """Gaussian mixtures with as many components as best predict the other half.

        Copies of one draw, which any Metropolis chain has, stay in the same half.
        """
        _, which = np.unique(draws, axis=0, return_inverse=True)
        side = (rng.permutation(which.max() + 1) % 2 == 0)[which.ravel()]
        a, b = draws[side], draws[~side]
        return cls((a, b), best_mixtures(a, b, rng))

    def kl(self, other: Density) -> float:
        """KL(this ‖ other), as the mean of log(p̂ / q̂) over these draws.

        No draw is scored by a mixture that was fitted to it, so the errors of the two fits largely cancel.
        """
        terms = [
            own.log_density(draws) - np.mean([theirs.log_density(draws) for theirs in other.mixtures], axis=0)
            for own, draws in zip(self.mixtures, self.halves[::-1], strict=True)
        ]
        return max(0.0, float(np.concatenate(terms).mean()))


def gaussian_kl(a: Array, b: Array) -> float:
    """The mean of the two KL divergences between Gaussians matched to two samples: gsKL (Acerbi 2018).

    It sees only means and covariances, and so is very sensitive to a little mass far out.
    """
    total = 0.0
    for first, second in (a, b), (b, a):
        white = whiten(first, second)
        total += (spread(white) ** 2).sum() + (white.mean(0) ** 2).sum() - a.shape[1]
    return float(total / 4)
