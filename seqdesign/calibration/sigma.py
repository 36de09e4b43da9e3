"""Σ under each particle. The likelihood, the criteria and the predictions learn it here and nowhere else."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.kernel import stationary
from seqdesign.emulator.noise import Noise
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.problem import Problem


def sigma(problem: Problem, output: str, particles: Array) -> Noise:
    """The noise of one output's merged measurements, plus its discrepancy."""
    ratio = noise_ratio(problem, output, particles)
    return Noise(tensor(ratio[:, None] ** 2 * problem.field.outputs[output].variance), bias(problem, output, particles))


def noise_ratio(problem: Problem, output: str, particles: Array) -> Array:
    """Each particle's noise over the level that the measurements were merged at: (P,), or (1,) if they agree."""
    name = problem.errors.outputs[output].noise
    return np.ones(1) if name is None else problem.setting(name, particles) / problem.field.outputs[output].noise


def bias_sd(problem: Problem, output: str, particles: Array) -> Array:
    name = problem.errors.outputs[output].sd
    return np.zeros(1) if name is None else problem.setting(name, particles)


def bias(problem: Problem, output: str, particles: Array) -> Tensor | None:
    """The discrepancy's prior covariance (P or 1, n, n) between the output's settings."""
    errors, field = problem.errors.outputs[output], problem.field
    if errors.sd is None:
        return None
    x = field.settings(output)
    features = [np.zeros((1, len(x), 1))]
    for name, column, length in zip(problem.conditions + problem.curve, x.T, errors.lengths, strict=True):
        # Any two categories are a distance of one apart.
        coordinates = (column[:, None] == np.unique(column)) / 2**0.5 if name in problem.levels else column[:, None]
        features.append((coordinates - coordinates.mean(0)) / problem.setting(length, particles)[:, None, None])
    size = max(len(part) for part in features)
    joined = torch.cat([tensor(part).expand(size, -1, -1) for part in features], -1)
    return (
        stationary("matern52").forward(joined, joined) * tensor(bias_sd(problem, output, particles))[:, None, None] ** 2
    )
