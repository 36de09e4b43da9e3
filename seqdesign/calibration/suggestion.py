"""Which measurement to make next: the one with the greatest expected information about the parameters.

A new measurement z, after those already chosen, tells H(z | chosen) − H(z | chosen, θ). Both are estimated from
measurements that are simulated under the posterior's draws, as the entropy of what a regression leaves of z. Unlike
nested Monte Carlo, that needs no more draws for a larger gain, and takes any subset of θ.

A `SMALL` gain, such as that of one more pixel of an image, would be lost in the error of those two entropies. It is
taken as ½ log(1 + v / N) instead. Here v is the variance of z that θ explains, and N = exp(2H) / 2πe is the entropy
power of what is left. For Gaussian errors and a linear model that is exact.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.questions import Question
from seqdesign.calibration.relevance import independent_blocks, only_at, relevant
from seqdesign.calibration.simulation import simulated
from seqdesign.errors import ExtrapolationWarning, counted
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.entropy import conditional_entropy, regressed
from seqdesign.numerics.streams import stream
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.noise.counts import Count
from seqdesign.observation.noise.model import GAIN_AND_OFFSET

DRAWS = 8000
SMALL = 0.03  # nats
# So many candidates are simulated together: along a curve, and where each has a covariance with all the others.
TOGETHER = (500, 80)
# A long list of candidates is first screened with about so many simulated measurements, and at least so many of each.
SCREENING, LEAST_DRAWS = 10_000_000, 1000


@dataclass(frozen=True)
class Suggestion:
    rows: Index  # of the candidates, in order
    gains: Array  # each given those before it
    alone: Array  # every candidate's, by itself
    narrowing: Array  # (p,): each parameter's expected sd after them all, over its sd now


def suggest(
    target: LogPosterior[Any], particles: Array, question: Question, n: int, about: list[int], draws: int = DRAWS
) -> Suggestion:
    observations, errors = target.observations, target.observations.errors[question.output]
    linked = errors.dense or len(np.unique(question.x[:, : observations.field.conditions.shape[1]], axis=0)) > 1
    size, particles = TOGETHER[linked], particles.repeat(max(1, draws // len(particles) // (1 + linked)), 0)
    theta = observations.parameters.scale.to_unit(observations.theta(particles))
    listed, alone = np.arange(len(question.x)), None
    if len(listed) > size:  # the best by themselves go on, and some of all the rest, which may suit them as partners
        few = slice(None, None, max(1, len(particles) // max(SCREENING // len(listed), LEAST_DRAWS)))
        parts = np.array_split(listed, -(-len(listed) // size))
        blocks = (_Trial(target, particles[few], question[part]) for part in parts)
        alone = np.concatenate([trial.gains(theta[few, about], [])[0] for trial in blocks])
        order = np.argsort(-alone, kind="stable")
        listed = np.union1d(order[: size // 2], listed[:: -(-2 * len(listed) // size)])
    trial, chosen, gains, made = _Trial(target, particles, question[listed]), list[int](), list[float](), list[Array]()
    for _ in range(n):
        found, z = trial.gains(theta[:, about], made)
        alone = found if alone is None else alone
        chosen.append(best := int(found.argmax()))
        gains.append(found[best])
        made.append(z[:, best])
    assert alone is not None
    values = observations.theta(particles)
    left = regressed(np.column_stack(made), values, values).std(0) / np.maximum(values.std(0), 1e-300)
    return Suggestion(listed[chosen], np.array(gains), alone, np.minimum(left, 1.0))


def warn_if_unsure(target: LogPosterior[Any], particles: Array, question: Question, labels: list[object]) -> None:
    """Of candidates where the emulator's own error is large beside both the noise and what θ changes."""
    output, shares = question.output, np.empty(len(question.x))
    noise = np.median(target.observations.resolution(output, np.median(particles, axis=0))) ** 2
    for rows in independent_blocks(target, question):
        moments = [one.outputs[output] for one in only_at(target, question[rows]).forecasts(particles)]
        means = np.vstack([mean.numpy() for mean, _ in moments])
        variance = np.vstack([v.diagonal().numpy() for _, v in moments if v is not None]).mean(0)
        shares[rows] = variance / (noise + means.var(0))
    if len(unsure := np.flatnonzero(shares > 0.25)):
        warnings.warn(
            f"The emulator cannot tell what the simulator gives at {counted(len(unsure), 'candidate')}, the first "
            f"in row {labels[unsure[0]]}: no run was made near there. Its doubt counts as noise, so their gains are "
            "understated.",
            ExtrapolationWarning,
            stacklevel=3,
        )


def _unexplained(expected: Array, given: Array) -> Array:
    """The variance (C,) of the columns of `expected` (N, C) that a regression on `given` (N, k) leaves."""
    return (regressed(given, expected, expected) if given.shape[1] else expected).var(0)


class _Trial:
    """Measurements at all the candidates under each particle, on the scale where their errors are simplest."""

    def __init__(self, target: LogPosterior[Any], particles: Array, question: Question) -> None:
        observations, self._errors = target.observations, target.observations.errors[question.output]
        distribution = ErrorDistribution(observations, question.output, particles)
        settings = distribution.settings | {key: column[None] for key, column in question.given.items()}
        if self._errors.model.covariance is not None or (self._errors.plain and "sd" not in self._errors.names):
            settings["sd"] = question.noise[None]
        self._settings = {key: one for key, one in settings.items() if key not in (*GAIN_AND_OFFSET, "covariance")}
        asked = replace(question, of="continuation" if self._errors.correlated else "reading")
        self._values = distribution.inside(simulated(relevant(target, asked), particles, asked, stream(0, "trial")))

    def gains(self, theta: Array, made: list[Array]) -> tuple[Array, Array]:
        """Each candidate's gain after the measurements that were `made`, and its own measurement."""
        expected, z = self._measured(len(made))
        before, after = (np.column_stack([*made, *more]) if made or more else z[:, :0] for more in ([], [theta]))
        left = conditional_entropy(z, expected, after)
        explained = np.maximum(_unexplained(expected, before) - _unexplained(expected, after), 0)
        with np.errstate(all="ignore"):
            small = np.nan_to_num(np.log1p(2 * np.pi * np.e * explained / np.exp(2 * left)) / 2)
        return np.where(small < SMALL, small, np.maximum(conditional_entropy(z, expected, before) - left, SMALL)), z

    def _measured(self, step: int) -> tuple[Array, Array]:
        """All the candidates get the same random numbers, so that their gains differ by no chance."""
        model, y = self._errors.model, self._values
        normals = stream(0, "noise", step).standard_normal((len(y), 1))
        if isinstance(model, Count):  # a count has no density, so a Gaussian of the same Fisher information stands in
            return (steady := model.stabilised(y, **self._settings)), steady + normals
        expected = self._errors.scale.forward(y)
        if self._errors.correlated:  # its error is in already, and is the same if it is read again
            return expected, expected + 1e-3 * normals * (expected.std(0) + self._settings["sd"].mean())
        columns = [
            model.sample(
                y[:, [j]],
                stream(0, "noise", step),
                **{key: one[:, [min(j, one.shape[1] - 1)]] for key, one in self._settings.items()},
            )
            for j in range(y.shape[1])
        ]
        return expected, self._errors.scale.forward(np.hstack(columns))
