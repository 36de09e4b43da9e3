"""History matching: which parameter values the measurements rule out, whatever their odds against each other."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.problem.problem import Problem
from seqdesign.sampling.smc import THOROUGH, proposal, temper
from seqdesign.surrogate.covariance import Covariance
from seqdesign.surrogate.surrogate import Emulated, Source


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


def implausibility(source: Source, theta: Array) -> Array:
    """max |z − μ(θ)| / √(emulator + noise + discrepancy variance), over every setting and output.

    The source's problem has its errors pinned.
    """
    problem, parts = source.problem, [torch.zeros(0, dtype=torch.float64)]
    instruments = {y: ErrorDistribution(problem, y, theta[:1]) for y in problem.field.outputs}
    for forecast in source.forecasts(theta) if len(theta) else ():
        scores = [
            _distances(instruments[y], mean, v, isinstance(source, Emulated))
            for y, (mean, v) in forecast.outputs.items()
        ]
        parts.append(torch.cat(scores, 1).amax(1))
    return torch.cat(parts).nan_to_num(np.inf, posinf=np.inf).numpy()


def _distances(instrument: ErrorDistribution, mean: Tensor, covariance: Covariance | None, emulated: bool) -> Tensor:
    """Errors that are not Gaussian are measured by their normal scores, so that a cutoff means the same for all."""
    errors, misfit = instrument.problem.errors.outputs[instrument.output], instrument.compare(mean)
    size, variance = misfit.residual.abs(), misfit.noise.diagonal()
    if not errors.gaussian and errors.sd is None:
        low, high = instrument.normal_scores(instrument.reading(mean.numpy()))
        size = tensor(np.maximum(np.maximum(low, -high), 0)) * variance.sqrt()
    if misfit.impossible is not None and not emulated:
        size = torch.where(misfit.impossible[:, None], torch.inf, size)
    return size / (variance + (0 if covariance is None else misfit.carried(covariance).diagonal())).sqrt()


def default_cutoff(problem: Problem) -> float:
    """Three, or more with so many settings that the true θ would exceed three at one of them over 5% of the time."""
    return max(3.0, float(stats.norm.isf(0.025 / sum(len(m.mean) for m in problem.field.outputs.values()))))


@dataclass(frozen=True)
class _NotRuledOut(UnitPosterior):
    cutoff: float

    def log_likelihood(self, u: Array) -> Array:
        """One inside, and so steeply less outside that tempering walks in and the evidence is the share."""
        return -1e4 * np.maximum(implausibility(self.source, self.natural(u)) - self.cutoff, 0)


def history_match(source: Source, cutoff: float, n: int, hint: Array, rng: np.random.Generator) -> HistoryMatch:
    """`hint` holds unit coordinates that are likely to be inside, so that no part of the posterior is missed."""
    target = _NotRuledOut(source, cutoff)
    found = temper(target, max(n, 1000), rng, THOROUGH, proposal(hint, rng), fresh_share=0.8)
    inside = found.log_likelihood == 0
    draws = pd.DataFrame(target.natural(found.points[inside][:n]), columns=list(source.problem.parameters))
    return HistoryMatch(cutoff, float(min(1.0, np.exp(found.log_evidence) * inside.mean())), draws)
