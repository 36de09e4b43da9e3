"""Random-walk Metropolis (Algorithm 8.1 of Gramacy 2020), with several chains side by side."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from seqdesign.numerics.arrays import Array
from seqdesign.sampling.mixing import effective_size, r_hat
from seqdesign.sampling.smc import Population, Target, evaluated, prior_draws

CHAINS = 16
ROUND = 250  # steps between one look at the chains and the next
WARM_UP_ROUNDS = 5
MOST_ROUNDS = 20


def metropolis(target: Target, size: int, rng: np.random.Generator) -> tuple[Population, Array]:
    """`size` draws, chain after chain, and the chains (CHAINS, steps, p) that they were thinned from.

    The chains start far apart, so that R-hat can see a mode that only some of them found. The step is tuned only while
    warming up. Then they run until they have mixed, or for a fixed time.
    """
    scouts = prior_draws(target, 20 * CHAINS, rng)
    state = scouts[np.argsort(-scouts.log_likelihood)[:CHAINS]]
    p = state.points.shape[1]
    shape: Array = 0.1 * np.eye(p)
    stride: Array = np.ones(CHAINS)
    for _ in range(WARM_UP_ROUNDS):
        trace, stride = _walk(target, state, shape, stride, rng, tuning=True)
        state, late = trace[-1], np.stack([step.points for step in trace[ROUND // 2 :]], 1)
        within = np.median([np.atleast_2d(np.cov(chain.T)) for chain in late], axis=0)
        values, vectors = np.linalg.eigh(within)
        if values.max() > 0:
            shape = vectors * np.sqrt(np.maximum(np.abs(values), 1e-10 * values.max()))
            stride = np.full(CHAINS, 2.38 / p**0.5)
    trace, stride = _walk(target, state, shape, stride, rng, tuning=True)
    kept, mixed = trace[-1:], False
    for _ in range(MOST_ROUNDS):
        kept += _walk(target, kept[-1], shape, stride, rng, tuning=False)[0]
        chains = np.stack([step.points for step in kept], 1)
        mixed = r_hat(chains).max() < 1.05 and effective_size(chains).min() > 200
        if mixed and len(kept) * CHAINS >= size and effective_size(chains).min() > size / 3:
            break
    picked = [kept[i] for i in np.linspace(0, len(kept) - 1, -(-size // CHAINS)).astype(int)]
    parts = (
        np.stack(column, 1) for column in zip(*((s.points, s.log_prior, s.log_likelihood) for s in picked), strict=True)
    )
    points, log_prior, log_likelihood = parts
    return Population(points.reshape(-1, p), log_prior.ravel(), log_likelihood.ravel(), np.nan, bool(mixed)), chains


def _walk(
    target: Target, state: Population, shape: Array, stride: Array, rng: np.random.Generator, tuning: bool
) -> tuple[list[Population], Array]:
    trace = []
    for _ in range(ROUND):
        trial = evaluated(target, state.points + stride[:, None] * (rng.standard_normal(state.points.shape) @ shape.T))
        take = (
            state.log_prior + state.log_likelihood - rng.exponential(size=CHAINS)
            < trial.log_prior + trial.log_likelihood
        )
        state = replace(
            state,
            points=np.where(take[:, None], trial.points, state.points),
            log_prior=np.where(take, trial.log_prior, state.log_prior),
            log_likelihood=np.where(take, trial.log_likelihood, state.log_likelihood),
        )
        trace.append(state)
        if tuning:
            stride = stride * np.exp(0.15 * (take - 0.3))
    return trace, stride
