"""Full Bayes: draws of a kernel's lengths under Paulo's exponential priors, by Hamiltonian Monte Carlo."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from torch import Tensor

from seqdesign.gp.evidence import Evidence
from seqdesign.gp.fitting import lengths_and_noise, with_gradient
from seqdesign.gp.separable import Separable
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor

MULTIPLE = 10.0  # each prior's mean, over the estimate
ROUNDS = 20
LEAPS = 4

Density = Callable[[Array], tuple[Array, Array]]  # points (C, f) → the log density (C,) and its gradient


def sample_hyperparameters(estimate: Separable, evidence: Evidence, n: int, rng: np.random.Generator) -> Tensor:
    """n draws (n, hyperparameters) about one kernel, the maximum of the `evidence`.

    Each β = length^(−α), and the nugget of noisy data, is exponential with a mean of `MULTIPLE` times its estimate.
    α is two unless the kernel has exponents; those and the warps stay as estimated.
    """
    free, exponents = lengths_and_noise(estimate, evidence), estimate.exponents
    powers = np.ones(estimate.hyperparameters.shape[1])
    powers[estimate.columns("log_length")] = -2.0 if exponents is None else -exponents[0].numpy()
    centre, powers = estimate.hyperparameters[0, free].numpy(), powers[free]

    def whole(points: Array) -> Tensor:
        hyperparameters = estimate.hyperparameters.repeat(len(points), 1)
        hyperparameters[:, free] = tensor(points)
        return hyperparameters

    def density(points: Array) -> tuple[Array, Array]:
        parts = [
            with_gradient(
                lambda hyperparameters: evidence(estimate.with_hyperparameters(hyperparameters)), piece.numpy()
            )
            for piece in chunks(whole(points.clip(-30, 30)), len(evidence.sites) ** 2)
        ]
        value, gradient = (np.concatenate(part) for part in zip(*parts, strict=True))
        log_ratio = (powers * (points - centre)).clip(None, 100) - np.log(MULTIPLE)
        return value + (log_ratio - np.exp(log_ratio)).sum(1), gradient[:, free] + powers * (1 - np.exp(log_ratio))

    return whole(_hamiltonian(density, centre, n, rng))


def _hamiltonian(density: Density, start: Array, chains: int, rng: np.random.Generator) -> Array:
    """The last points of that many chains, whose mass matrix is the curvature at `start`."""
    nudges = 0.02 * np.eye(len(start))
    curvature = (density(start - nudges)[1] - density(start + nudges)[1]) / 0.04
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    shape = axes / np.sqrt(np.maximum(sizes, 2.0))  # the prior alone curves about this much
    points, step = np.tile(start, (chains, 1)), 0.4
    height, slope = density(points)
    for _ in range(ROUNDS):
        momentum, steps = rng.standard_normal(points.shape), step * rng.uniform(0.5, 1.5, (chains, 1))
        trial, pushed, there = points, momentum, (height, slope)
        for _ in range(LEAPS):
            pushed = pushed + steps / 2 * (there[1] @ shape).clip(-1e3, 1e3)
            trial = trial + steps * pushed @ shape.T
            there = density(trial)
            pushed = pushed + steps / 2 * (there[1] @ shape).clip(-1e3, 1e3)
        gain = there[0] - height + ((momentum**2).sum(1) - (pushed**2).sum(1)) / 2
        take = np.log(rng.random(chains)) < gain
        points, slope = np.where(take[:, None], trial, points), np.where(take[:, None], there[1], slope)
        height, step = np.where(take, there[0], height), step * np.exp(take.mean() - 0.75)
    return points
