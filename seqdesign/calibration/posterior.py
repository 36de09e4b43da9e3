"""The posterior of the parameters, as something to draw from."""

from __future__ import annotations

import numbers
from functools import cached_property

import numpy as np
import pandas as pd

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.modes import find_modes
from seqdesign.calibration.smc import THOROUGH, Population, proposal, renew, temper
from seqdesign.calibration.source import Source
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread

SCOUTS = 1000
PARTICLES = 4000


class Posterior:
    """The posterior of θ. Its large sample is drawn when it is first needed."""

    def __init__(self, source: Source, seed: int, guess: Array | None = None) -> None:
        self._target, self._seed, self._guess = UnitPosterior(source), seed, guess
        self._names = list(source.problem.parameters)

    def sample(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """`n` draws, with a column for each parameter. The same seed gives the same draws."""
        if not isinstance(n, numbers.Integral) or n < 1:
            raise InputError(f"The number of draws is {n!r}; give a whole number of at least 1.")
        with one_thread():
            drawn = renew(self._target, self._population, int(n), stream(settle_seed(seed), "sample"))
        return pd.DataFrame(self._target.natural(drawn.points), columns=self._names)

    def __repr__(self) -> str:
        return f"Posterior({', '.join(self._names)})"

    @property
    def _draws(self) -> Array:
        """The large sample itself, in the user's units."""
        return self._target.natural(self._population.points)

    @cached_property
    def _population(self) -> Population:
        """A small population comes all the way from the prior, owing nothing to any guess, and guides a large one."""
        rng = stream(self._seed, "posterior")
        with one_thread():
            guess = temper(self._target, SCOUTS, rng, THOROUGH).points
            if self._guess is not None:
                guess = rng.permutation(np.vstack([guess, self._guess]))
            modes = find_modes(self._target, np.vstack([guess[:16], self._target.draw_prior(96, rng)]), steps=20)
            return temper(self._target, PARTICLES, rng, THOROUGH, proposal(guess, rng, modes))
