"""The posterior of the parameters, as something to draw from."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.modes import find_modes
from seqdesign.calibration.tempering import TrackRecord, reported, tempered
from seqdesign.errors import count
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.progress import working
from seqdesign.sampling.metropolis import CHAINS, metropolis
from seqdesign.sampling.mixing import effective_size, r_hat
from seqdesign.sampling.smc import QUICK, THOROUGH, Effort, Population, proposal, renew, temper
from seqdesign.surrogate.surrogate import Emulated, Source


@dataclass(frozen=True)
class Sampling:
    sampler: str = "smc"
    draws: int = 4000


class Posterior:
    """The posterior of θ. Its large sample is drawn when it is first needed."""

    def __init__(
        self,
        source: Source,
        seed: int,
        guess: Array | None = None,
        how: Sampling | None = None,
        record: TrackRecord | None = None,
    ) -> None:
        """An emulated source's temperature is only where the search for the right one starts."""
        self._source, self._seed, self._guess, self._how = source, seed, guess, how or Sampling()
        self._names, self._record = list(source.problem.parameters), record or TrackRecord()

    def sample(self, n: int, seed: int | None = None, *, settings: bool = False) -> pd.DataFrame:
        """`n` draws, with a column for each parameter. The same seed gives the same draws.

        With `settings`, each inferred setting of the errors and the discrepancy has a column too.
        """
        with one_thread(), working("drawing"):
            drawn = renew(
                self._target, self._population, count("The number of draws", n), stream(settle_seed(seed), "sample")
            )
        problem = self._source.problem
        prior = problem.unknowns if settings else problem.prior
        frame = pd.DataFrame(self._target.natural(drawn.points)[:, : len(prior.names)], columns=list(prior.names))
        return frame.astype(dict.fromkeys(itertools.compress(prior.names, prior.is_integer), np.int64))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``ess`` and ``r_hat``, with a row for each parameter and each sampled setting.

        SMC has no chains, so no R-hat; its ESS is from how well its particles remember their ancestors.
        """
        population, chains = self._sampled
        if chains is None:
            memory = max(population.autocorrelation, 0.0)
            columns = {"ess": len(population.points) * (1 - memory) / (1 + memory), "r_hat": np.nan}
            return pd.DataFrame(columns, index=list(self._target.source.unknowns.names))
        return pd.DataFrame(
            {"ess": effective_size(chains), "r_hat": r_hat(chains)}, index=list(self._target.source.unknowns.names)
        )

    def to_arviz(self) -> Any:
        """The large sample for ArviZ, with the noise and the discrepancy's settings if they were sampled."""
        try:
            import arviz
        except ImportError:
            raise ImportError(
                "to_arviz needs ArviZ, which comes with seqdesign's extra: pip install '.[arviz]'."
            ) from None
        chains = 1 if self._sampled[1] is None else CHAINS
        names = self._target.source.unknowns.names
        group = {name: column.reshape(chains, -1) for name, column in zip(names, self._particles.T, strict=True)}
        return arviz.from_dict(posterior=group)

    def __repr__(self) -> str:
        return f"Posterior({', '.join(self._names)})"

    @property
    def _particles(self) -> Array:
        """The large sample itself, in the user's units."""
        return self._target.natural(self._population.points)

    @property
    def _draws(self) -> Array:
        """Its θ."""
        return self._particles[:, : len(self._names)]

    @property
    def _unrounded(self) -> Array:
        """The same with each whole number spread over the interval about it, for what expects a density."""
        return self._target.unrounded(self._population.points)[:, : len(self._names)]

    def _some(self, n: int) -> Array:
        """At most n of the particles, evenly through the sample."""
        particles = self._particles
        return particles[:: -(-len(particles) // n)]

    @property
    def _population(self) -> Population:
        return self._sampled[0]

    @property
    def _target(self) -> UnitPosterior:
        return self._start[0]

    @cached_property
    def _start(self) -> tuple[UnitPosterior, Array | None]:
        """The posterior at its temperature, and a guess at it."""
        source, rng = self._source, stream(self._seed, "temperature")
        if not isinstance(source, Emulated) or source.conditional or not source.uncertain:
            return UnitPosterior(source), self._guess

        def sample(target: UnitPosterior, last: Population | None) -> Population:
            guess = self._guess if last is None else last.points
            return temper(target, 500, rng, QUICK, None if guess is None else proposal(guess, rng))

        with one_thread(), working("sampling the posterior"):
            found = tempered(source, sample, self._record.ratios)
        return UnitPosterior(reported(found, self._record.least_widening)), found.population.points

    @cached_property
    def _sampled(self) -> tuple[Population, Array | None]:
        """Under SMC a smaller population comes all the way from the prior, and is then multiplied."""
        (target, guess), rng, size = self._start, stream(self._seed, "posterior"), self._how.draws
        with one_thread(), working("sampling the posterior"):
            if self._how.sampler == "metropolis":
                return metropolis(target, size, rng)
            cheap = isinstance(target.source, Emulated) and not target.source.emulator.costly
            few = from_the_prior(target, max(size // (2 if cheap else 4), 200), rng, THOROUGH, guess)
            return renew(target, few, size, rng, THOROUGH.final_autocorrelation), None


def from_the_prior(
    target: UnitPosterior, size: int, rng: np.random.Generator, effort: Effort, guess: Array | None
) -> Population:
    """At least that many draws that owe nothing to the guess but help in finding narrow modes."""
    problem, size = target.source.problem, max(size, 40 * len(target.source.unknowns.names))
    if guess is None:
        guess = temper(target, size // 2, rng, QUICK).points
    starts = np.vstack([guess[:16], target.draw_prior(min(64, size // 20), rng)])
    modes = find_modes(target, problem.parameters_of(starts), guess, steps=12)
    return temper(target, size, rng, effort, modes=proposal(guess, rng, modes))
