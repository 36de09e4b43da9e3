"""What is derived from the runs after a batch: runs → emulator → posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqdesign.calibration.doubt import Doubt, Reachable, doubt, long_shots, unexplored
from seqdesign.calibration.likelihood import UnitPosterior, fit_of
from seqdesign.calibration.modes import find_modes
from seqdesign.calibration.posterior import Posterior
from seqdesign.calibration.sigma import noise_ratio
from seqdesign.calibration.smc import QUICK, Population, proposal, temper
from seqdesign.calibration.source import Emulated
from seqdesign.emulator.field import FieldEmulator
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import Mixture
from seqdesign.numerics.streams import stream
from seqdesign.problem.failures import Failures
from seqdesign.problem.problem import Problem
from seqdesign.problem.runs import Runs

# Until the emulator hides less than this where most of the posterior is, everything is in doubt and none is sought.
SETTLED = 0.1
# A rough simulator cannot be explored everywhere, so what is unexplored counts only up to these runs a dimension.
EXPLORING = 10
SPARE = 0.01
DOUBT = 0.05  # the mass that could lie where the emulator is unsure, relative to the posterior's, and not matter


@dataclass(frozen=True)
class Stage:
    seed: int
    field: FieldEmulator
    failures: Failures
    population: Population
    hidden: float  # what the emulator still hides, in nats: ½ log det(I + Σ⁻¹V) over the posterior
    doubt: Doubt | None = None

    @classmethod
    def of(cls, problem: Problem, runs: Runs, failures: Failures, seed: int, previous: Stage | None) -> Stage:
        """`previous` gives warm starts."""
        rng = stream(seed, "stage", len(runs))
        field = FieldEmulator.fit(
            problem, runs, rng, previous.field if previous else None, previous.finer if previous else None
        )
        target = UnitPosterior(Emulated(field, failures=failures))
        size = max(400, 50 * len(problem.unknowns.names)) // (1 + field.dear)
        population = temper(target, size, rng, QUICK, previous._guess(target, runs, rng) if previous else None)
        hiddens = fit_of(target.source, target.natural(population.points)).hidden
        stage = cls(seed, field, failures, population, float(hiddens.mean()))
        if np.median(hiddens) > SETTLED:
            return stage
        # Doubt is dear to look for. So little is slow to come back, and so much is not cleared by one run.
        if previous and previous.doubt and len(runs) == len(previous.field.runs) + 1:
            every = 4 if previous.doubt.weight < 1e-3 else 2 if previous.doubt.weight > 4 * DOUBT else 1
            if (len(runs) - 1) % every:
                return replace(stage, doubt=previous.doubt)
        earlier = previous.doubt.points if previous and previous.doubt else None
        found = doubt(Emulated(field), population, failures, rng, earlier)
        if stage._exploring:
            vague = unexplored(Emulated(field), population, failures, rng)
            found = vague if vague.weight > max(found.weight, DOUBT) else found
        return replace(stage, doubt=found)

    def doubtful(self, turn: int, failures: Failures) -> Array | None:
        """What is in doubt, if it is its turn: every other run, or every one once the bulk needs no more.

        With nothing in doubt, the runs that confirm the posterior are spare, and go to long shots.
        """
        if self.doubt is None or not (turn % 2 or self.hidden < 1e-3):
            return None
        if self._exploring and max(self.hidden, self.doubt.weight) < SPARE:
            points = long_shots(Emulated(self.field), self.population, stream(self.seed, "long shots", turn))
        elif self.doubt.weight < self.hidden:
            return None
        else:
            points = self.target.natural(self.doubt.points)
        points = points[~failures.at(points)]
        return points if len(points) else None

    def expecting(self, field: FieldEmulator, failures: Failures, rng: np.random.Generator) -> Stage:
        """The stage once several pending runs are in, if they fall as predicted. `field` has that variance.

        They may be all that the bulk needs, and then the next run is better spent on what they leave in doubt.
        """
        hidden = float(fit_of(Emulated(field), self.particles[:100]).hidden.mean())
        if hidden > SETTLED:
            return self
        earlier = self.doubt.points if self.doubt else None
        found = doubt(Emulated(field), self.population, failures, rng, earlier)
        return replace(self, hidden=hidden, doubt=found) if found.weight > DOUBT or not self.doubt else self

    def reachable(self, failures: Failures, rng: np.random.Generator) -> Array:
        """Particles from the posterior given that the simulator works there, by the latest `failures`."""
        if not failures.at(self.particles).any():
            return self.particles
        target, guess = Reachable(Emulated(self.field), failures), proposal(self.population.points, rng)
        return target.natural(temper(target, len(self.particles), rng, QUICK, guess, fresh_share=0.6).points)

    @property
    def remark(self) -> str:
        return f"emulator hides {self.hidden:.2g} nats"

    @property
    def target(self) -> UnitPosterior:
        return UnitPosterior(Emulated(self.field, failures=self.failures))

    @property
    def particles(self) -> Array:
        """The population in the user's units."""
        return self.target.natural(self.population.points)

    @property
    def draws(self) -> Array:
        """Its θ."""
        return self.particles[:, : len(self.field.problem.parameters)]

    @property
    def noise_ratios(self) -> dict[str, float]:
        """Each output's noise over its nominal level."""
        problem = self.field.problem
        return {name: float(np.median(noise_ratio(problem, name, self.particles))) for name in problem.outputs}

    @property
    def finer(self) -> dict[str, float]:
        return {name: min(1.0, ratio) for name, ratio in self.noise_ratios.items()}

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.target.source, self.seed, self.population.points)

    @property
    def _exploring(self) -> bool:
        return len(self.field.runs) < EXPLORING * (len(self.field.problem.arguments) + 2)

    @property
    def _quiet(self) -> bool:
        """Whether no run is being spent far from the posterior, where it might turn up another mode."""
        return self.doubt is not None and self.doubt.weight < DOUBT and not self._exploring

    def _guess(self, target: UnitPosterior, runs: Runs, rng: np.random.Generator) -> Mixture:
        """Where the next posterior, `target`, may be: where this one is, or downhill of a run or of a prior draw."""
        problem = self.field.problem
        if self.hidden < SETTLED and len(runs) % 3 and len(runs) == len(self.field.runs) + 1 and self._quiet:
            return proposal(self.population.points, rng)
        tried = problem.prior.scale.to_unit(problem.theta(runs.points))
        starts = np.vstack([tried[-4:], rng.permutation(tried)[:12], target.draw_prior(8, rng)[:, : tried.shape[1]]])
        return proposal(self.population.points, rng, find_modes(target, starts, self.population.points, steps=8))
