"""The posterior of the parameters, as something to draw from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.metropolis import CHAINS, metropolis
from seqdesign.calibration.mixing import effective_size, r_hat
from seqdesign.calibration.modes import find_modes
from seqdesign.calibration.smc import THOROUGH, Population, proposal, renew, temper
from seqdesign.calibration.source import Source
from seqdesign.errors import count
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread


@dataclass(frozen=True)
class Sampling:
    sampler: str = "smc"
    draws: int = 4000


class Posterior:
    """The posterior of θ. Its large sample is drawn when it is first needed."""

    def __init__(self, source: Source, seed: int, guess: Array | None = None, how: Sampling | None = None) -> None:
        self._target, self._seed, self._guess, self._how = UnitPosterior(source), seed, guess, how or Sampling()
        self._names = list(source.problem.parameters)

    def sample(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """`n` draws, with a column for each parameter. The same seed gives the same draws."""
        with one_thread():
            drawn = renew(
                self._target, self._population, count("The number of draws", n), stream(settle_seed(seed), "sample")
            )
        return pd.DataFrame(self._target.natural(drawn.points)[:, : len(self._names)], columns=self._names)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """``ess`` and ``r_hat``, with a row for each parameter and each sampled setting.

        SMC has no chains, so no R-hat; its ESS is from how well its particles remember their ancestors.
        """
        population, chains = self._sampled
        if chains is None:
            memory = max(population.memory, 0.0)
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

    def _some(self, n: int) -> Array:
        """At most n of the particles, evenly through the sample."""
        particles = self._particles
        return particles[:: -(-len(particles) // n)]

    @property
    def _population(self) -> Population:
        return self._sampled[0]

    @cached_property
    def _sampled(self) -> tuple[Population, Array | None]:
        """Under SMC a small population comes all the way from the prior, owing nothing to any guess, and guides a
        large one."""
        target, rng, size = self._target, stream(self._seed, "posterior"), self._how.draws
        with one_thread():
            if self._how.sampler == "metropolis":
                return metropolis(target, size, rng)
            guess = temper(target, max(size // 4, 200, 40 * len(target.source.unknowns.names)), rng, THOROUGH).points
            if self._guess is not None:
                guess = rng.permutation(np.vstack([guess, self._guess]))
            starts = np.vstack([guess[:16], target.draw_prior(size // 40, rng)])[:, : len(self._names)]
            modes = find_modes(target, starts, guess, steps=20)
            return temper(target, size, rng, THOROUGH, proposal(guess, rng, modes)), None
