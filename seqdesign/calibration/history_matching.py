"""History matching: which parameter values the measurements rule out, whatever their odds against each other."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.model import ObservationModel
from seqdesign.sampling.smc import THOROUGH, proposal, temper
from seqdesign.surrogate.covariance import Covariance


@dataclass(frozen=True)
class HistoryMatch:
    """The space not ruled out.

    Attributes:
        cutoff: The implausibility above which θ is ruled out.
        share: How much of the prior's mass is left.
        draws: Draws from the prior within that space, with a column for each parameter. Empty if nothing is left.
    """

    cutoff: float
    share: float
    draws: pd.DataFrame = field(repr=False)


def implausibility(target: LogPosterior[Any], theta: Array) -> Array:
    """max |z − μ(θ)| / √(emulator + noise + discrepancy variance), over every setting and output.

    The target has its nuisance parameters pinned.
    """
    observations, parts = target.observations, [torch.zeros(0, dtype=torch.float64)]
    distributions = {y: ErrorDistribution(observations, y, theta[:1]) for y in observations.field.outputs}
    for forecast in target.forecasts(theta):
        scores = [
            _distances(distributions[y], mean, v, target.surrogate.exact) for y, (mean, v) in forecast.outputs.items()
        ]
        parts.append(torch.cat(scores, 1).amax(1))
    return torch.cat(parts).nan_to_num(np.inf, posinf=np.inf).numpy()


def _distances(distribution: ErrorDistribution, mean: Tensor, covariance: Covariance | None, exact: bool) -> Tensor:
    """Errors that are not Gaussian are measured by their normal scores, so that a cutoff means the same for all."""
    errors, misfit = distribution.spec, distribution.compare(mean)
    size, variance = misfit.residual.abs(), misfit.noise.diagonal()
    if not errors.gaussian and errors.sd is None:
        low, high = distribution.normal_scores(distribution.reading(mean.numpy()))
        size = tensor(np.maximum(np.maximum(low, -high), 0)) * variance.sqrt()
    if misfit.impossible is not None and exact:
        size = torch.where(misfit.impossible[:, None], torch.inf, size)
    return size / (variance + (0 if covariance is None else covariance.scaled(misfit.slope).diagonal())).sqrt()


def default_cutoff(observations: ObservationModel) -> float:
    """Three, or more with so many settings that the true θ would exceed three at one of them over 5% of the time."""
    return max(3.0, float(stats.norm.isf(0.025 / sum(len(m.mean) for m in observations.field.outputs.values()))))


@dataclass(frozen=True)
class _NotRuledOut(LogPosterior[Any]):
    cutoff: float = 3.0

    def log_likelihood(self, u: Array) -> Array:
        """One inside, and so steeply less outside that tempering walks in and the evidence is the share."""
        return -1e4 * np.maximum(implausibility(self, self.natural(u)) - self.cutoff, 0)


def history_match(
    target: LogPosterior[Any], cutoff: float, n: int, hint: Array, rng: np.random.Generator
) -> HistoryMatch:
    """`hint` holds unit coordinates that are likely to be inside, so that no part of the posterior is missed."""
    target = _NotRuledOut(target.surrogate, cutoff=cutoff)
    found = temper(target, max(n, 1000), rng, THOROUGH, proposal(hint, rng), fresh_share=0.8)
    inside = found.log_likelihood == 0
    draws = pd.DataFrame(target.natural(found.points[inside][:n]), columns=list(target.parameters.names))
    return HistoryMatch(cutoff, float(min(1.0, np.exp(found.log_evidence) * inside.mean())), draws)
