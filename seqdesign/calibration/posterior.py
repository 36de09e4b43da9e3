"""The posterior of the parameters, as something to draw from."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.modes import find_modes
from seqdesign.errors import count
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.clusters import separate
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.progress import working
from seqdesign.sampling.metropolis import CHAINS, metropolis
from seqdesign.sampling.mixing import effective_size, r_hat
from seqdesign.sampling.smc import QUICK, THOROUGH, Population, proposal, renew, temper

Start = tuple[LogPosterior[Any], Array | None]  # a target, and draws in unit coordinates from something like it


@dataclass(frozen=True)
class Sampling:
    sampler: str = "smc"
    draws: int = 4000
    silent: bool = False  # whether long work goes without a sign of progress


class Posterior:
    """The posterior of θ. Its large sample is drawn when it is first needed."""

    def __init__(self, start: Callable[[], Start], seed: int, how: Sampling) -> None:
        """`start` is called once, when the target is first needed."""
        self._find_start, self._seed, self._how = start, seed, how

    def sample(self, n: int, seed: int | None = None, *, settings: bool = False) -> pd.DataFrame:
        """`n` draws, with a column for each parameter. The same seed gives the same draws.

        With `settings`, each inferred setting of the errors and the discrepancy has a column too.
        """
        with one_thread(), working("drawing", self._how.silent):
            drawn = renew(
                self._target, self._population, count("The number of draws", n), stream(settle_seed(seed), "sample")
            )
        observations = self._target.observations
        prior = observations.unknowns if settings else observations.parameters
        frame = pd.DataFrame(self._target.natural(drawn.points)[:, : len(prior.names)], columns=list(prior.names))
        return frame.astype(dict.fromkeys(itertools.compress(prior.names, prior.is_integer), np.int64))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``ess`` and ``r_hat``, with a row for each parameter and each sampled setting.

        SMC has no chains, so no R-hat; its ESS is from how well its particles remember their ancestors.
        """
        population, chains = self._sampled
        if chains is None:
            autocorrelation = max(population.autocorrelation, 0.0)
            columns = {"ess": len(population.points) * (1 - autocorrelation) / (1 + autocorrelation), "r_hat": np.nan}
            return pd.DataFrame(columns, index=list(self._target.unknowns.names))
        return pd.DataFrame(
            {"ess": effective_size(chains), "r_hat": r_hat(chains)}, index=list(self._target.unknowns.names)
        )

    def to_arviz(self) -> Any:
        """The large sample for ArviZ, with the noise and the discrepancy's settings if they were sampled.

        It is an ``InferenceData`` under ArviZ 0, and an ``xarray.DataTree`` under ArviZ 1.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError(
                "to_arviz needs ArviZ, which comes with seqdesign's extra: pip install '.[arviz]'."
            ) from None
        chains = 1 if self._sampled[1] is None else CHAINS
        names = self._target.unknowns.names
        group = {name: column.reshape(chains, -1) for name, column in zip(names, self._particles.T, strict=True)}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=group)
        return arviz.from_dict({"posterior": group})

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
        """The same with each integer spread over the unit interval around it, for checks that expect a density."""
        return self._target.unrounded(self._population.points)[:, : len(self._names)]

    @cached_property
    def _modes(self) -> list[Index]:
        """The rows of the large sample in each separate mode, from the largest."""
        return separate(self._population.points[:, : len(self._names)])

    def _some(self, n: int) -> Array:
        """At most n of the particles, evenly through the sample."""
        particles = self._particles
        return particles[:: -(-len(particles) // n)]

    @property
    def _population(self) -> Population:
        return self._sampled[0]

    @property
    def _target(self) -> LogPosterior[Any]:
        return self._start[0]

    @property
    def _names(self) -> tuple[str, ...]:
        return self._target.parameters.names

    @cached_property
    def _start(self) -> Start:
        with one_thread(), working("sampling the posterior", self._how.silent):
            return self._find_start()

    @cached_property
    def _sampled(self) -> tuple[Population, Array | None]:
        """Under SMC a smaller population comes all the way from the prior, and is then multiplied."""
        (target, guess), rng, size = self._start, stream(self._seed, "posterior"), self._how.draws
        with one_thread(), working("sampling the posterior", self._how.silent):
            if self._how.sampler == "metropolis":
                return metropolis(target, size, rng)
            few = from_the_prior(target, size // (4 if target.surrogate.costly else 2), rng, guess)
            return renew(target, few, size, rng, THOROUGH.final_autocorrelation), None


def from_the_prior(target: LogPosterior[Any], size: int, rng: np.random.Generator, guess: Array | None) -> Population:
    """At least that many draws that owe nothing to the guess but help in finding narrow modes."""
    observations, size = target.observations, max(size, 200, 40 * len(target.unknowns.names))
    if guess is None:
        guess = temper(target, size // 2, rng, QUICK).points
    starts = np.vstack([guess[:16], target.draw_prior(min(64, size // 20), rng)])
    modes = find_modes(target, observations.theta(starts), guess, steps=12)
    return temper(target, size, rng, THOROUGH, modes=proposal(guess, rng, modes))
