"""What is derived from the runs after a batch: runs → emulator → posterior → other fits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from seqdesign.calibration.best_run import hopeful, misfit_temperature, unexplained
from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.method import Method
from seqdesign.calibration.modes import find_modes
from seqdesign.calibration.posterior import from_the_prior
from seqdesign.calibration.tempering import VAGUE, Tempered, TrackRecord, tempered
from seqdesign.design.exploration import least_implausible, may_explore, other_minima
from seqdesign.design.policy import Aim, aim
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.observation.covariance import noise_ratio
from seqdesign.problem.problem import Problem
from seqdesign.sampling.smc import CAREFUL, QUICK, Population, proposal, reweight_and_move, temper
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.groups import FieldRuns
from seqdesign.surrogate.surprise import error_ratios
from seqdesign.surrogate.surrogate import Emulated

RECENT = 8  # runs whose errors check the emulator's variance
EXPLORING = 2.5  # the widening under which the best fit is known well enough to look for others like it
NEARLY = 1.5  # an error of this many tolerances is about small enough


@dataclass(frozen=True)
class CalibrationState:
    seed: int
    sample: Tempered
    minima: Array | None = None  # other fits that are not ruled out; None until the posterior itself is about known

    @classmethod
    def of(
        cls,
        problem: Problem,
        runs: Runs,
        failures: Failures,
        method: Method,
        seed: int,
        previous: CalibrationState | None,
    ) -> CalibrationState:
        """`previous` gives warm starts."""
        rng = stream(seed, "stage", len(runs))
        fitted_to = FieldRuns(problem, runs, method.kernel, previous.weighing if previous else None)
        fitted_to = previous.field.raised(fitted_to) if previous else fitted_to
        field = FieldEmulator.fit(fitted_to, rng, previous.field if previous else None)
        source = steering(field, failures, method, _first_temperature(fitted_to, previous))
        size = max(400, 40 * len(problem.unknowns.names)) // (2 if field.costly else 1)

        ratios, sampler = previous._ratios_with(runs) if previous else (), partial(_sampled, size, rng, previous)
        state = cls(seed, tempered(source, sampler, ratios, slack=2.0, rounds=2))
        if state.settled and not (previous and previous.settled):
            # A quick sample may fall short of the tails, where the emulator is least sure.
            population = from_the_prior(state.target, size, rng, CAREFUL, state.population.points)
            state = cls(seed, Tempered.of(state.sample.source, population, ratios))
        if state.sample.widening < EXPLORING:
            state = replace(state, minima=state._minima_under(state.sample, rng))
        return state

    @property
    def field(self) -> FieldEmulator:
        return self.sample.source.emulator

    @property
    def population(self) -> Population:
        return self.sample.population

    @property
    def target(self) -> UnitPosterior:
        return UnitPosterior(self.sample.source)

    @property
    def particles(self) -> Array:
        """The population in the user's units."""
        return self.sample.particles

    @property
    def draws(self) -> Array:
        """Its θ."""
        return self.field.problem.parameters_of(self.particles)

    @property
    def typical(self) -> Array:
        return np.median(self.particles, axis=0)

    @property
    def weighing(self) -> Array:
        """The particle that the next runs' misfits are weighed by."""
        return hopeful(self.field.problem, self.typical) if self.sample.widening > VAGUE else self.typical

    @property
    def settled(self) -> bool:
        return self.sample.error < NEARLY * self.sample.tolerance

    @property
    def doubt(self) -> float:
        """1 if another fit is still to be ruled out, 0 if none is, and NaN until that has been looked into."""
        return np.nan if self.minima is None else float(len(self.minima) > 0)

    @cached_property
    def fits(self) -> bool:
        """Whether the best particle accounts for the measurements as well as can be expected."""
        best = self.population.log_likelihood.argmax()
        return not unexplained(self.field.problem, self.particles[best], self.sample.fit.by_output[:, best])

    @property
    def noise_ratios(self) -> dict[str, float]:
        """Each output's noise over its nominal level."""
        problem = self.field.problem
        return {name: float(noise_ratio(problem, name, self.typical[None])[0]) for name in problem.outputs}

    @property
    def remark(self) -> str:
        if self.sample.widening > 100:
            return "looking for the best fit"
        if self.doubt > 0:
            return "looking for other fits"
        return f"emulator's error {self.sample.error / self.sample.tolerance:.2g} times what may be left"

    @property
    def track_record(self) -> TrackRecord:
        """Runs that have lately found a much better fit may well do so again, whatever the emulator says. So may those
        that are still looking for any fit at all."""
        runs, p, least = self.field.fitted_to, self.draws.shape[1], 1.0
        if runs.whole and self.sample.ratios and not self.settled:
            least = max(least, (runs.squares[:-p].min() - runs.squares.min()) / p)
        if (self.minima is None or len(self.minima)) and may_explore(runs, fits=False):
            least = max(least, misfit_temperature(runs))
        return TrackRecord(self.sample.ratios, least)

    def aim(
        self, field: FieldEmulator, failures: Failures, waiting: bool, last: Array | None, rng: np.random.Generator
    ) -> Aim:
        """What the next run is for. If runs are `waiting`, `field` has the variance that it will have after them."""
        sample = self.sample.given(field, failures, rng) if waiting or len(failures.regional) else self.sample
        return aim(sample, self._minima_under(sample, rng) if waiting and self.doubt > 0 else self.minima, last, rng)

    def _minima_under(self, sample: Tempered, rng: np.random.Generator) -> Array:
        """While nothing fits, even the least implausible places count."""
        if not may_explore(self.field.fitted_to, self.fits):
            return sample.population.points[:0]
        minima = other_minima(sample, rng)
        return minima if self.fits or len(minima) else least_implausible(sample, rng)

    def _ratios_with(self, runs: Runs) -> tuple[float, ...]:
        seen = {point.tobytes() for point in self.field.runs.points}
        new = np.array([point.tobytes() not in seen for point in runs.points])
        if not (new := new & self.field.problem.at_last_level(runs.points)).any():  # the others' errors do no harm
            return self.sample.ratios
        ratios = error_ratios(self.field.emulator, runs.points[new], self.field.at_field(runs.values)[new])
        recent = RECENT if self.field.problem.fidelity is None else RECENT // 2
        return (*self.sample.ratios, *ratios.tolist())[-recent:]


def steering(field: FieldEmulator, failures: Failures, method: Method, temperature: float) -> Emulated:
    """The source that runs are chosen by.

    A point simulator's emulator knows some conditions long before the others. The conditional likelihood weighs them
    accordingly, which one temperature cannot, and so finds the posterior in fewer runs.
    """
    conditional = method.conditional or not field.problem.curve
    return Emulated(field, True, failures, conditional, 1.0 if conditional else temperature)


def _sampled(
    size: int,
    rng: np.random.Generator,
    previous: CalibrationState | None,
    target: UnitPosterior,
    last: Population | None,
) -> Population:
    """Carried on from the last sample if it is near enough. Either way, it may jump to what is downhill of a run."""
    if (start := last or (previous.population if previous else None)) is None:
        return temper(target, size, rng, QUICK)
    assert isinstance(target.source, Emulated)
    problem, points = target.source.problem, target.source.emulator.runs.points
    tried = problem.prior.scale.to_unit(problem.theta(points))
    starts = np.vstack([tried[-2:], rng.permutation(tried)[:4], problem.parameters_of(start.points[:2])])
    modes = find_modes(target, starts, start.points, steps=6)
    moved = reweight_and_move(target, start, rng, QUICK, modes)
    return moved or temper(target, size, rng, QUICK, proposal(start.points, rng, modes))


def _first_temperature(runs: FieldRuns, previous: CalibrationState | None) -> float:
    """Where the search starts for the least temperature that covers the emulator's error.

    Higher ones may cover it too, so the start is well under the last; unless nothing fits yet.
    """
    start = 1.0 if previous is None else max(previous.sample.widening / 3, min(previous.sample.widening, 1.5))
    return max(start, misfit_temperature(runs)) if may_explore(runs, fits=False) else start
