"""Entropies from samples, for many columns at once."""

from __future__ import annotations

import itertools

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from seqdesign.numerics.arrays import Array

CENTRES = 50  # of the radial basis functions
MOST_PAIRED = 12  # covariates, up to which each pair has a product among the regressors


def conditional_entropy(z: Array, expected: Array, given: Array) -> Array:
    """H(z | given) for each column of z (N, C), taken to have one shape, whose place and width depend on `given` (N,
    k).

    `expected` is z without any noise of mean zero, and so gives its place more exactly.
    """
    log_width = np.zeros((1, 1))
    if given.shape[1]:
        z, scores = regressed(given, expected, z), _normal_scores(given)
        sizes = np.abs(z - np.median(z, axis=0))
        sizes = np.log(sizes + 0.2 * np.median(sizes, axis=0) + 1e-300)
        basis = _orthonormal(np.column_stack([np.ones(len(z)), scores, scores**2]))
        log_width = basis @ (basis.T @ sizes)
        log_width = 1.2 * (log_width - log_width.mean(0))  # the floor under the logs has flattened them by about that
    spread = np.maximum(z.std(0), 1e-300)
    with np.errstate(divide="ignore"):
        found = stats.differential_entropy((z - np.median(z, axis=0)) / spread / np.exp(log_width), method="vasicek")
    return np.maximum(found, -30) + np.log(spread)


def regressed(given: Array, expected: Array, z: Array) -> Array:
    """z less a smooth fit to `expected`, with what the fit has used up of its scatter put back."""
    scores = _normal_scores(given)
    standard = (given - given.mean(0)) / np.maximum(given.std(0), 1e-300)
    pairs = itertools.combinations_with_replacement(range(given.shape[1]), 2)
    products = [scores[:, i] * scores[:, j] for i, j in pairs if i == j or given.shape[1] <= MOST_PAIRED]
    white = _orthonormal(standard.clip(-6, 6)) * len(given) ** 0.5
    radial = np.sqrt(1 + cdist(white, white[:: -(-len(white) // CENTRES)], "sqeuclidean"))
    basis = _orthonormal(np.column_stack([np.ones(len(given)), standard, *products, radial]))
    centred = expected - expected.mean(0)
    distinct = len(np.unique(given, axis=0))
    return (
        z - expected + (centred - basis @ (basis.T @ centred)) * (distinct / max(distinct - basis.shape[1], 1)) ** 0.5
    )


def _normal_scores(values: Array) -> Array:
    return special.ndtri(stats.rankdata(values, axis=0) / (len(values) + 1))


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-9 * sizes[0]]
