"""The numbers behind the plots of the fit. They are found once, however often they are drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.prediction import Predictive, predictive
from seqdesign.calibration.questions import Question
from seqdesign.calibration.residuals import quantile_residuals
from seqdesign.calibration.simulation import Drawn
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread
from seqdesign.observation.noise.counts import Binomial
from seqdesign.problem.problem import Problem
from seqdesign.report.layout import Layout

PARTICLES = 200


@dataclass(frozen=True)
class Band:
    """A prediction at N points, with its 90% interval."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Fitted:
    """A calibration's predictions in some panels.

    Attributes:
        particles: How many of the posterior's particles a prediction rests on. With none, only the best fit is drawn.
    """

    result: Calibration
    layouts: Sequence[Layout]
    particles: int = PARTICLES
    _bands: dict[tuple[Layout, str, bytes], Band] = field(default_factory=dict, init=False)
    _best: dict[str, tuple[Array, Array]] = field(default_factory=dict, init=False)

    def best(self, layout: Layout) -> tuple[Array, Array]:
        """For each of a panel's measurements, the reading that the best fit expects, and the quantile residual."""
        if layout.output not in self._best:
            self._best[layout.output] = standardised(self.result, layout.output)
        expected, residuals = self._best[layout.output]
        return expected[layout.rows], residuals[layout.rows]

    def measured(self, layout: Layout) -> Array:
        """A panel's measurements. Successes are a share of their trials, which is what the simulator gives."""
        rows = self.result._observations.field.outputs[layout.output].rows
        trials = _trials(self.result.problem, layout.output, rows.given)
        return (rows.z if trials is None else rows.z / trials)[layout.rows]

    def sides(self, layout: Layout) -> Array:
        """For each of a panel's measurements: −1 if it is below a limit, 1 if it is above one, and otherwise 0."""
        return self.result._observations.field.outputs[layout.output].rows.side[layout.rows].astype(float)

    def predicted(self, layout: Layout, of: str, points: Array) -> Band:
        if (key := (layout, of, points.tobytes())) not in self._bands:
            found = self._predictive(layout, of, points)
            self._bands[key] = Band(found.mean, found.sd, found.quantile(0.05), found.quantile(0.95))
        return self._bands[key]

    def _predictive(self, layout: Layout, of: str, points: Array) -> Predictive | Drawn:
        result, observations, output = self.result, self.result._observations, layout.output
        question, rows = Question.at(observations, output, of, points), observations.field.outputs[output].rows
        if observations.errors[output].plain and "sd" in rows.given and layout.along is not None:
            at, sigma = layout.locations[layout.location, layout.along], rows.sigma[layout.rows]
            question = replace(question, noise=np.interp(points[:, layout.along], np.sort(at), sigma[np.argsort(at)]))
        with one_thread():
            found = predictive(result._target, result.posterior._some(self.particles), question)
        trials = _trials(result.problem, output, question.given)
        if of == "measurement" and isinstance(found, Drawn) and trials is not None:
            return Drawn(found.draws / trials)
        return found


def standardised(result: Calibration, output: str) -> tuple[Array, Array]:
    """For each measurement, the reading that the best fit expects, and the quantile residual."""
    with one_thread():
        return quantile_residuals(result._target, result._best, output)


def _trials(problem: Problem, output: str, given: Mapping[str, Array]) -> Array | float | None:
    errors = problem._observations.errors[output]
    return given.get("trials", errors.numbers.get("trials")) if isinstance(errors.model, Binomial) else None
