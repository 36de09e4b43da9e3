"""Whether Markov chains have mixed, by the rank-normalised split diagnostics of Vehtari et al. (2021)."""

from __future__ import annotations

import numpy as np
from scipy import fft, special, stats

from seqdesign.numerics.arrays import Array


def r_hat(chains: Array) -> Array:
    """For chains (C, steps, p): the larger of R-hat for the values and for their distance from the median, (p,)."""
    folded = np.abs(chains - np.median(chains, axis=(0, 1)))
    return np.maximum(*(np.sqrt(np.divide(*_variances(_scores(values)))) for values in (chains, folded)))


def effective_size(chains: Array) -> Array:
    """The bulk effective sample size (p,), with autocorrelations summed by Geyer's initial monotone sequence."""
    scores = _scores(chains)
    (count, steps, _), (pooled, within) = scores.shape, _variances(scores)
    power = np.abs(fft.rfft(scores - scores.mean(1, keepdims=True), 2 * steps, axis=1)) ** 2
    correlation = 1 - (within - fft.irfft(power, axis=1)[:, :steps].mean(0) / steps) / pooled
    pairs = correlation[: steps // 2 * 2].reshape(-1, 2, scores.shape[2]).sum(1)
    return count * steps / np.maximum(2 * np.minimum.accumulate(pairs.clip(0)).sum(0) - 1, 0.25)


def _scores(chains: Array) -> Array:
    """Each chain cut in two, with values replaced by the normal scores of their ranks."""
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    ranks = stats.rankdata(split.reshape(-1, split.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(split.shape)


def _variances(scores: Array) -> tuple[Array, Array]:
    """The variance over all the chains, and within them."""
    steps, within = scores.shape[1], scores.var(1, ddof=1).mean(0) + 1e-12
    return within * (steps - 1) / steps + scores.mean(1).var(0, ddof=1), within
