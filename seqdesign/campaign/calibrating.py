"""What a campaign infers from its runs after a batch: runs → emulators → posterior → other modes → verdict."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from seqdesign.calibration.best_run import misfit_temperature, reset_inflated_noise
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.method import Method, Solution, as_it_is
from seqdesign.calibration.modes import find_modes
from seqdesign.calibration.posterior import from_the_prior
from seqdesign.calibration.tempering import VAGUE, TemperedSample, cautious_target, solve_temperature
from seqdesign.campaign.record import Record
from seqdesign.campaign.stopping import Obstacle, Progress, Verdict, confirming_runs, judge_posterior
from seqdesign.campaign.task import Task
from seqdesign.design.exploration import Search
from seqdesign.design.places import among_failures
from seqdesign.design.restarts import AGREEING, Descents
from seqdesign.design.state import Knowledge
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.sampling.smc import QUICK, Population, proposal, reweight_and_move, temper
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.misfits import Misfits
from seqdesign.surrogate.surprise import overconfidence

# The search for the temperature starts at the last one divided by this, so that it finds the lowest solution.
COOLING = 3.0


@dataclass(frozen=True)
class Calibrating:
    """A campaign's posterior after a batch.

    Attributes:
        search: The search for other fits. It holds the posterior's sample and the misfit at each θ that has been run.
        ratios: Each last-level run's squared error over the variance that was predicted for it.
        progress: An entry for each batch so far.
    """

    search: Search
    ratios: tuple[float, ...]
    progress: tuple[Progress, ...] = ()

    @classmethod
    def after(
        cls, record: Record, new: Runs, ratios: tuple[float, ...], task: Task, previous: Calibrating | None
    ) -> Calibrating:
        """From the record, whose `new` runs came after `previous`. That gives the warm starts."""
        runs = record.succeeded
        rng, last = stream(task.seed, "stage", len(runs)), previous.surrogate if previous else None
        typical = previous.typical if previous else None
        surrogate = Emulated.fit(record.interface, task.observations, runs, rng, task.method.kernel, typical, last)
        misfits, explored = Misfits.of_the_runs(surrogate), record.explored()

        target = LogPosterior(surrogate, conditional=task.method.conditional, failures=record.failures)
        agreed = Descents(surrogate, misfits, explored).agree
        least_start = 1.0 if agreed else misfit_temperature(surrogate, misfits)
        sample = _posterior(target, least_start, overconfidence(ratios), previous, rng)
        inference = cls._following(previous, new, Search(sample, misfits, explored, task.seed), ratios)
        # A sample that is carried from batch to batch creeps along a curved ridge, and may not have reached its ends.
        if inference.verdict.converged and not (previous and previous.verdict.converged):
            fresh = _afresh(sample, rng)
            if not fresh.settled or len(among_failures(fresh)):
                return cls._following(previous, new, replace(inference.search, sample=fresh), ratios)
        return inference

    @classmethod
    def _following(
        cls, previous: Calibrating | None, new: Runs, search: Search, ratios: tuple[float, ...]
    ) -> Calibrating:
        """The state that follows `previous`, with a `Progress` entry for the `new` runs."""
        sample, space = search.sample, search.sample.target.surrogate.space
        change = _change(sample, previous.sample) if previous else np.nan
        checks = int((space.at_last_level(new.points) & sample.near(space.theta(new.points))).sum())
        batch = Progress(len(new) - int(new.searching.sum()), sample.error, change, search.unresolved, checks)
        return cls(search, ratios, (*(previous.progress if previous else ()), batch))

    @cached_property
    def verdict(self) -> Verdict:
        """The stopping rule."""
        space, points = self.surrogate.space, self.surrogate.runs.points
        if (
            space.feasible(points) & space.at_last_level(points) & (space.condition_of(points) >= 0)
        ).sum() >= space.size:
            return Verdict()  # every possible run has been made
        if self.surrogate.flat:
            return Verdict(Obstacle.FLAT)
        if self.search.may_fit_better:
            return Verdict(Obstacle.NO_FIT, self.search.descents.agreeing, AGREEING)
        runs = confirming_runs(len(space.parameters.names), len(self.surrogate.emulators))
        return judge_posterior(self.progress, self.sample.tolerance, runs, (runs - 1) // 2 if space.last_level else 0)

    def solution(self, method: Method, seed: int) -> Solution:
        """The posterior to report. Once the campaign has converged, it is the very one that the campaign stopped on."""
        sample, expected, p = self.sample, self.misfits.expected, len(self.misfits.theta[0])
        floor = 1.0  # under the widening
        # Runs that have lately found a much better fit may well do so again, whatever the emulator says.
        if self.ratios and not sample.settled and len(expected) > p:
            floor = max(floor, (expected[:-p].min() - expected.min()) / p)
        # So may runs that are still looking for any fit at all.
        if self.search.may_fit_better:
            floor = max(floor, misfit_temperature(self.surrogate, self.misfits))
        cautious = partial(cautious_target, seed=seed, overconfidence=sample.overconfidence, least_widening=floor)
        target = replace(sample.target, conditional=method.conditional)
        tempering = as_it_is if self.verdict.converged else cautious
        return method.solve_emulated(target, seed, sample.population.points, tempering)

    def for_design(
        self, surrogate: Emulated, failures: Failures, pending: Array, rng: np.random.Generator
    ) -> tuple[Array, Knowledge]:
        """The particles and the knowledge to choose a run by. `surrogate` is conditioned on the `pending` runs."""
        unchanged = surrogate is self.surrogate and not len(failures.regional)
        sample = self.sample if unchanged else self.sample.for_design(surrogate, failures, rng)
        checking = self.verdict.obstacle is Obstacle.UNCHECKED and not surrogate.space.at_last_level(pending).any()
        return sample.particles, Knowledge(sample, self.misfits, checking)

    @property
    def sample(self) -> TemperedSample:
        return self.search.sample

    @property
    def misfits(self) -> Misfits:
        return self.search.misfits

    @property
    def surrogate(self) -> Emulated:
        return self.sample.target.surrogate

    @property
    def particles(self) -> Array:
        return self.sample.particles

    @property
    def best_fits(self) -> Array:
        """Where θ is thought to be (N, p): the posterior's draws; or, while the emulator is vague, the best run."""
        if self.sample.widening < VAGUE:
            return self.surrogate.observations.theta(self.particles)
        return self.misfits.theta[[self.misfits.expected.argmin()]]

    @property
    def typical(self) -> Array:
        """The particle whose noise weighs the runs' misfits in the next fit."""
        median = np.median(self.particles, axis=0)
        return reset_inflated_noise(self.surrogate.observations, median) if self.sample.widening > VAGUE else median

    @property
    def remark(self) -> str:
        """For the progress bar."""
        if self.sample.widening > 100:
            return "looking for the best fit"
        if self.progress[-1].unresolved:
            return "looking for other fits"
        return f"emulator's error is {self.sample.error / self.sample.tolerance:.2g} times the tolerance"


def _posterior(
    target: LogPosterior[Emulated],
    least_start: float,
    overconfidence: float,
    previous: Calibrating | None,
    rng: np.random.Generator,
) -> TemperedSample:
    """A sample of the target, at the temperature that covers the emulator's error.

    The search for that temperature starts no lower than `least_start`.

    If a run gives one value of many, the emulator knows some conditions long before the others. The conditional
    likelihood weighs them accordingly, which one temperature cannot. So it guides such a campaign until that is
    nearly accurate enough to stop. A campaign therefore stops only on the target's own likelihood.
    """
    surrogate = target.surrogate
    size = max(400, 40 * len(target.unknowns.names)) // (2 if surrogate.costly else 1)
    sampler = partial(_sampled, size, rng, previous)
    if target.conditional:
        return solve_temperature(target, sampler, overconfidence)
    one_value_of_many = not surrogate.interface.grid.names and not surrogate.by_single_conditions
    if not one_value_of_many:
        last = previous.sample.widening if previous else 1.0
        target = replace(target, temperature=max(last / COOLING, least_start))
    elif not (previous and previous.sample.settled):
        guide = solve_temperature(replace(target, conditional=True), sampler, overconfidence)
        if not guide.settled:
            return guide
    return solve_temperature(target, sampler, overconfidence, rough=True)


def _sampled(
    size: int,
    rng: np.random.Generator,
    previous: Calibrating | None,
    target: LogPosterior[Emulated],
    last: Population | None,
) -> Population:
    """Reweight the last sample if it is near enough, or else temper from it. Moves may jump to the modes near runs."""
    if (start := last or (previous.sample.population if previous else None)) is None:
        return temper(target, size, rng, QUICK)
    tried = target.parameters.scale.to_unit(target.surrogate.space.theta(target.surrogate.runs.points))
    starts = np.vstack([tried[-2:], rng.permutation(tried)[:4], target.observations.theta(start.points[:2])])
    modes = find_modes(target, starts, start.points, steps=6)
    moved = reweight_and_move(target, start, rng, QUICK, modes)
    return moved or temper(target, size, rng, QUICK, proposal(start.points, rng, modes))


def _afresh(sample: TemperedSample, rng: np.random.Generator) -> TemperedSample:
    """The same posterior, sampled in the way that the reported one is."""
    points = sample.population.points
    return replace(sample, population=from_the_prior(sample.target, len(points), rng, points))


def _change(new: TemperedSample, old: TemperedSample) -> float:
    """The mean of the two KL divergences between two posteriors. NaN stays NaN, and so never counts as no change.

    Their sum is E_new[δ] − E_old[δ], where δ is the difference of the log likelihoods. The evidences cancel, so the
    estimate has little noise when the change is small.
    """
    total = 0.0
    for one, other in (new, old), (old, new):
        some = one.population[: 64 if one.target.surrogate.costly else 200]
        total += float(np.mean(some.log_likelihood - other.target.log_likelihood(some.points)))
    return float(np.maximum(0.0, total / 2))
