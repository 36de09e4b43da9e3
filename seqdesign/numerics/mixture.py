"""Gaussian mixtures fitted to draws: the sampler's proposals, and the densities behind the KL estimate.

The sampler fits one at every stage, hundreds of times a campaign, so this is a bare EM with no set-up cost.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from seqdesign.numerics.arrays import Array


def log_sum_exp(terms: Array) -> Array:
    """log Σ exp over the first axis."""
    top = terms.max(0)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(0))


def spread(points: Array) -> Array:
    """The Cholesky factor of the covariance of `points` (N, p), held just clear of singular."""
    across = np.ascontiguousarray(points.T)
    gaps = across - across.mean(1, keepdims=True)
    covariance = gaps @ gaps.T / len(points)
    floor = 1e-12 * covariance.diagonal() + (1e-15 * np.abs(across).max(1)) ** 2 + 1e-300
    return np.linalg.cholesky(covariance + np.diag(floor))


def whiten(points: Array, by: Array) -> Array:
    """`points` in coordinates where the draws `by` have mean zero and unit covariance."""
    return (points - by.mean(0)) @ np.linalg.inv(spread(by)).T


@dataclass(frozen=True)
class Mixture:
    """C components in p dimensions: Gaussian, or Student-t if `dof` is finite."""

    weights: Array  # (C,)
    means: Array  # (C, p)
    roots: Array  # (C, p, p), lower triangular
    dof: float = np.inf

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.roots)

    def log_terms(self, points: Array) -> Array:
        """log(weight × density) of each component at each point: (C, N)."""
        p, nu = self.means.shape[1], self.dof
        # NumPy is several times faster along a long last axis.
        white = self._whiteners @ (np.ascontiguousarray(points.T) - self.means[..., None])
        squares = np.einsum("cpn,cpn->cn", white, white)
        height = np.log(self.weights) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(1)
        if np.isinf(nu):
            return height[:, None] - p / 2 * np.log(2 * np.pi) - squares / 2
        height += special.gammaln((nu + p) / 2) - special.gammaln(nu / 2) - p / 2 * np.log(nu * np.pi)
        return height[:, None] - (nu + p) / 2 * np.log1p(squares / nu)

    def log_density(self, points: Array) -> Array:
        return log_sum_exp(self.log_terms(points))

    def blended(self, other: Mixture, share: float) -> Mixture:
        """This mixture with `share` of its weight given to the other's components."""
        weights = np.append((1 - share) * self.weights, share * other.weights)
        return Mixture(weights, np.vstack([self.means, other.means]), np.vstack([self.roots, other.roots]), self.dof)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.weights), n, p=self.weights)
        steps = rng.standard_normal((n, self.means.shape[1]))
        if np.isfinite(self.dof):
            steps /= np.sqrt(rng.chisquare(self.dof, (n, 1)) / self.dof)
        return self.means[which] + np.einsum("nij,nj->ni", self.roots[which], steps)


def fit_mixture(points: Array, components: int, rng: np.random.Generator, iterations: int = 5) -> Mixture:
    """A Gaussian mixture of at most `components` for `points` (N, p), by EM from a k-means++ partition."""
    size, p = points.shape
    centre, scale = points.mean(0), spread(points)
    across = np.linalg.inv(scale) @ (points - centre).T
    white = across.T
    shares = _partition(white, components, rng)
    for _ in range(iterations):
        shares = shares[shares.sum(1) >= 1]
        counts = shares.sum(1)
        means = shares @ white / counts[:, None]
        gaps = across - means[..., None]
        scatter = (gaps * shares[:, None]) @ gaps.mT
        # One pseudo-draw with the pooled covariance keeps a thinly held component from collapsing.
        pooled = scatter.sum(0) / size + 1e-10 * np.eye(p)
        roots = np.linalg.cholesky((scatter + pooled) / (counts[:, None, None] + 1))
        mixture = Mixture(counts / counts.sum(), means, roots)
        if len(counts) == 1:
            break
        terms = mixture.log_terms(white)
        shares = np.exp(terms - log_sum_exp(terms))
    return Mixture(mixture.weights, centre + mixture.means @ scale.T, scale @ mixture.roots)


def best_mixtures(a: Array, b: Array, rng: np.random.Generator) -> tuple[Mixture, Mixture]:
    """A mixture for each half of a sample, with as many components as best predict the other half."""
    best, best_score, setbacks = None, -np.inf, 0
    for size in 1, 2, 3, 4, 6, 8, 12, 16, 24:
        pair = fit_mixture(a, size, rng, iterations=30), fit_mixture(b, size, rng, iterations=30)
        score = pair[0].log_density(b).mean() + pair[1].log_density(a).mean()
        setbacks = 0 if best is None or score > best_score + 0.002 else setbacks + 1
        if setbacks == 0:
            best, best_score = pair, score
        if setbacks == 2:
            break
    assert best is not None
    return best


def _partition(points: Array, cells: int, rng: np.random.Generator) -> Array:
    """Membership (cells, N) of the nearest of some well-separated seeds."""
    squares = [((points - points[rng.integers(len(points))]) ** 2).sum(1)]
    while len(squares) < cells and (nearest := np.min(squares, axis=0)).sum() > 0:
        squares.append(((points - points[rng.choice(len(points), p=nearest / nearest.sum())]) ** 2).sum(1))
    return (np.argmin(squares, axis=0) == np.arange(len(squares))[:, None]).astype(float)
