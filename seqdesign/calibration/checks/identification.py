"""What the measurements cannot tell, or cannot tell apart, each as a sentence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from seqdesign.calibration.least_squares import LeastSquares
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.errors import listed
from seqdesign.numerics.arrays import Array
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.space import ParameterSpace

UNIFORM_SD = 12**-0.5


def among_parameters(prior: ParameterSpace, draws: Array) -> Iterator[str]:
    """Parameters that stay vague: because others can make up for them, or because they make no difference."""
    cdf, named = prior.cdf(draws), set()
    ranks = stats.rankdata(draws, axis=0) / len(draws) - 0.5
    for j in np.flatnonzero(cdf.std(0) > 0.3 * UNIFORM_SD).tolist():
        name, others = prior.names[j], [k for k in range(len(prior.names)) if k != j]
        if _left_over(ranks, j, others) < 0.1:
            for k in list(others):
                others = fewer if _left_over(ranks, j, fewer := [i for i in others if i != k]) < 0.1 else others
            if (group := frozenset([j, *others])) not in named:
                named.add(group)
                yield (
                    f'"{name}" is confounded with {listed(prior.names[k] for k in others)}: the measurements fix a '
                    "combination of them, but not each one. Fix one by other means, or measure something that "
                    "separates them."
                )
        elif stats.kstest(cdf[:, j], "uniform").statistic < 0.12 and cdf[:, j].std() > 0.85 * UNIFORM_SD:
            yield f'"{name}" is not identified: its posterior is much the same as its prior.'


def _left_over(ranks: Array, j: int, others: list[int]) -> float:
    """The share of one parameter's variance that a cubic in each of the others does not explain."""
    design = np.hstack([np.ones((len(ranks), 1)), *(ranks[:, others] ** power for power in (1, 2, 3))])
    return float((ranks[:, j] - design @ np.linalg.lstsq(design, ranks[:, j])[0]).var() / ranks[:, j].var())


def with_discrepancy(target: LogPosterior[Any], typical: Array, best: Array) -> Iterator[str]:
    """Parameters that would be several times better known, by Laplace's approximation, if the bias were known."""
    observations = target.observations
    if not observations.has_discrepancy:
        return
    biased = LeastSquares.under(target, typical)
    plain = replace(
        biased, distributions={name: replace(one, biased=False) for name, one in biased.distributions.items()}
    )
    u = observations.parameters.scale.to_unit(best[None])
    wide, narrow = (np.linalg.inv(squares.expansion(u)[2][0]).diagonal() for squares in (biased, plain))
    for name, ratio in zip(observations.parameters.names, np.sqrt(wide / narrow), strict=True):
        if ratio > 2:
            yield (
                f'"{name}" is confounded with the discrepancy, which can mimic it: it is about {ratio:.0f} times less '
                "certain than if the bias were known, and leans on the discrepancy's prior. Predictions are less "
                "affected."
            )


def of_the_noise(observations: ObservationModel) -> Iterator[str]:
    for name, measured in observations.field.outputs.items():
        if measured.known:
            continue
        if measured.replicates and measured.scatter < 1e-12:
            yield (
                f'The replicates of "{name}" are identical, which says that there is no noise at all. If rows were '
                "entered twice, remove them; if the values are rounded, give the noise."
            )
        elif observations.errors[name].sd and not measured.repeated:
            yield (
                f'Without replicates the noise of "{name}" cannot be told from a rough discrepancy, so how they share '
                "the misfit rests on their priors. Repeat some measurements, or give the noise."
            )
        elif measured.count < len(observations.parameters.names) / len(observations.field.outputs) + 3:
            yield (
                f'There are too few measurements of "{name}" to infer its noise, so the intervals rest on the '
                "noise's prior. Give the noise if you can."
            )
