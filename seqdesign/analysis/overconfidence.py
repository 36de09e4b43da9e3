"""By how much an emulator understates its errors, since it takes its fitted hyperparameters to be known."""

from __future__ import annotations

import numpy as np
import torch

from seqdesign.emulator.building import least_runs
from seqdesign.emulator.fitting import retuned
from seqdesign.emulator.response import Response

FOLDS = 5
LARGEST = 6.0  # standard deviations; one run beyond that is a local failure, and should not widen everything
MOST_RUNS = 600  # beyond these the hyperparameters are well enough known


def overconfidence(response: Response, rng: np.random.Generator) -> float:
    """The root mean square of held-back runs' standardised errors, or one if that is less.

    The hyperparameters are tuned again without each fold, which leaving runs out in closed form would not do.
    """
    training, runs = response.training, len(response.training.u)
    few = runs * (FOLDS - 1) // FOLDS < max(least_runs(training), FOLDS)
    if few or len(response.process.u) > MOST_RUNS or response.constant or response.sampled is not None:
        return 1.0
    ratios = []
    for fold in np.array_split(rng.permutation(runs), FOLDS):
        rest = training.of_runs(~torch.isin(torch.arange(runs), torch.tensor(fold)))
        mean, variance = retuned(rest, response, response.basis, 30).estimated.marginal(training.u[fold])
        ratios.append((response.process.y[fold] - mean).square().sum(1) / variance.sum(1))
    return max(1.0, float(torch.cat(ratios).clamp_max(LARGEST**2).mean())) ** 0.5
