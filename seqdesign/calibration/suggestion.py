"""Which measurement to make next: the one with the greatest expected information about the parameters.

A new measurement z, after those already chosen, tells H(z | chosen) − H(z | chosen, θ). Both are estimated from
measurements that are simulated under the posterior's draws, as the entropy of what a regression leaves of z. Unlike
nested Monte Carlo, that needs no more draws for a larger gain, and takes any subset of θ.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.questions import Question
from seqdesign.calibration.simulation import simulated
from seqdesign.errors import ExtrapolationWarning, counted
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.entropy import conditional_entropy, regressed
from seqdesign.numerics.streams import stream
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.noise.counts import Count
from seqdesign.observation.noise.model import GAIN_AND_OFFSET

DRAWS = 8000
# So many candidates are simulated together: along a curve, and where each has a covariance with all the others.
TOGETHER = (500, 80)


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
        blocks = (_Trial(target, particles, question[part]) for part in np.array_split(listed, -(-len(listed) // size)))
        alone = np.concatenate([trial.gains(theta[:, about], [])[0] for trial in blocks])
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
    observations, n, shares = target.observations, len(target.observations.field.outputs[question.output].mean), []
    noise = np.median(observations.resolution(question.output, np.median(particles, axis=0))) ** 2
    for start in range(0, len(question.x), TOGETHER[1]):
        longer = target.with_observations(
            observations.extended(question.output, question.x[start : start + TOGETHER[1]])
        )
        moments = [one.outputs[question.output] for one in longer.forecasts(particles)]
        means = np.vstack([mean[:, n:].numpy() for mean, _ in moments])
        variance = np.vstack([v.diagonal()[:, n:].numpy() for _, v in moments if v is not None]).mean(0)
        shares.append(variance / (noise + means.var(0)))
    if len(unsure := np.flatnonzero(np.concatenate(shares) > 0.25)):
        warnings.warn(
            f"The emulator cannot tell what the simulator gives at {counted(len(unsure), 'candidate')}, the first "
            f"in row {labels[unsure[0]]}: no run was made near there. Its doubt counts as noise, so their gains are "
            "understated.",
            ExtrapolationWarning,
            stacklevel=3,
        )


class _Trial:
    """Measurements at all the candidates under each particle, on the scale where their errors are simplest."""

    def __init__(self, target: LogPosterior[Any], particles: Array, question: Question) -> None:
        observations, self._errors = target.observations, target.observations.errors[question.output]
        distribution = ErrorDistribution(observations, question.output, particles)
        settings = distribution.settings | {key: column[None] for key, column in question.given.items()}
        if self._errors.model.covariance is not None or (self._errors.plain and "sd" not in self._errors.names):
            settings["sd"] = question.noise[None]
        self._settings = {key: one for key, one in settings.items() if key not in (*GAIN_AND_OFFSET, "covariance")}
        of = "continuation" if self._errors.correlated else "reading"
        self._values = distribution.inside(simulated(target, particles, replace(question, of=of), stream(0, "trial")))

    def gains(self, theta: Array, made: list[Array]) -> tuple[Array, Array]:
        """Each candidate's gain after the measurements that were `made`, and its own measurement."""
        expected, z = self._measured(len(made))
        before, after = (np.column_stack([*made, *more]) if made or more else z[:, :0] for more in ([], [theta]))
        return np.maximum(conditional_entropy(z, expected, before) - conditional_entropy(z, expected, after), 0), z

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
