"""By how much an emulator understates its errors, since it takes its fitted hyperparameters to be known."""

from __future__ import annotations

import numpy as np
import torch

from seqdesign.emulator.building import least_runs
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import retuned

FOLDS = 5
MOST_RUNS = 600  # beyond these the hyperparameters are well enough known


def overconfidence(response: Response, rng: np.random.Generator) -> float:
    """The root mean square error of held-back runs over what was predicted for them, or one if that is less.

    The hyperparameters are tuned again without each fold, which leaving runs out in closed form would not do. The
    errors are not standardised one by one, since it is their absolute size that moves a variance or a quantile.
    """
    training, runs = response.training, len(response.training.u)
    few = runs * (FOLDS - 1) // FOLDS < max(least_runs(training), FOLDS)
    if few or len(response.process.sites) > MOST_RUNS or response.constant or response.sampled is not None:
        return 1.0
    squares, variances = 0.0, 0.0
    for fold in np.array_split(rng.permutation(runs), FOLDS):
        rest = training.of_runs(~torch.isin(torch.arange(runs), torch.tensor(fold)))
        mean, variance = retuned(rest, response, response.basis, 30).process.marginal(training.u[fold])
        squares += float((response.process.y[fold] - mean).square().sum())
        variances += float(variance.sum())
    return max(1.0, squares / variances) ** 0.5
