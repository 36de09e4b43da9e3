"""Measurements that are counts.

One count is added to each variance. The Fisher information is infinite at a mean of zero, though no count could tell
such a mean from a tenth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.model import NoiseModel
from seqdesign.observation.noise.scales import LOG, Logit, Transform
from seqdesign.parameters.margins import is_distribution

LARGEST = 1e15  # a mean that NumPy can draw from


@dataclass(frozen=True, eq=False, repr=False)
class Count(NoiseModel):
    is_count = True
    bounds = (0.0, math.inf)

    @property
    def link(self) -> Transform:
        return LOG

    def log_tail(self, z: Array, y: Array, upper: bool, **settings: Array) -> Array:
        family, *arguments = self._family(y, **settings)
        return (family.logsf if upper else family.logcdf)(z, *arguments)

    def sample(self, y: Array, rng: np.random.Generator, **settings: Array) -> Array:
        family, *arguments = self._family(np.minimum(y, LARGEST), **settings)
        return np.asarray(family.rvs(*arguments, size=y.shape, random_state=rng), float).reshape(y.shape)

    def centre(self, z: Array, **settings: Array) -> Array:
        return z + 0.5

    def stabilised(self, y: Array, **settings: Array) -> Array:
        """y on the scale where a count's Fisher information about it is one."""
        raise NotImplementedError

    def impossible(self, z: Array, **settings: Array) -> tuple[Any, str]:
        return (z < 0) | (z != np.round(z)), f"{type(self).__name__} takes counts, which are whole and not negative"

    def _family(self, y: Array, **settings: Array) -> tuple[Any, ...]:
        """SciPy's, and its arguments."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Poisson(Count):
    """A count of mean y, and of variance y."""

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        return special.xlogy(z, y) - y - special.gammaln(z + 1)

    def variance(self, y: Array, **settings: Array) -> Array:
        return y + 1

    def stabilised(self, y: Array, **settings: Array) -> Array:
        return 2 * np.sqrt(y)

    def _family(self, y: Array, **settings: Array) -> tuple[Any, ...]:
        return stats.poisson, y


@dataclass(frozen=True, eq=False, repr=False)
class NegativeBinomial(Count):
    """A count of mean y, and of variance y + y² / dispersion."""

    dispersion: Any = True

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        k = settings["dispersion"]
        ways = -special.betaln(k, z + 1) - np.log(k + z)
        return ways + special.xlogy(z, y / (k + y)) - k * np.log1p(y / k)

    def residual(self, z: Array, y: Array, log_density: Array, **settings: Array) -> Array:
        k = settings["dispersion"]
        half = special.xlogy(z, z) - special.xlogy(z, y) - (z + k) * np.log1p((z - y) / (y + k))
        return np.sign(z - y) * np.sqrt(2 * np.maximum(half, 0))

    def variance(self, y: Array, **settings: Array) -> Array:
        return y + y**2 / settings["dispersion"] + 1

    def stabilised(self, y: Array, **settings: Array) -> Array:
        return 2 * np.sqrt(settings["dispersion"]) * np.arcsinh(np.sqrt(y / settings["dispersion"]))

    def _family(self, y: Array, **settings: Array) -> tuple[Any, ...]:
        return stats.nbinom, settings["dispersion"], 1 / (1 + y / settings["dispersion"])

    def _own_settings(self) -> dict[str, Any]:
        if self.dispersion is False:
            raise InputError("dispersion is False; for counts with no extra dispersion, use Poisson().")
        return {"dispersion": True if self.dispersion is None else self.dispersion}


@dataclass(frozen=True, eq=False, repr=False)
class Binomial(Count):
    """The successes in so many `trials`, a number or a column's name, where y is the probability of one."""

    trials: Any

    bounds = (0.0, 1.0)

    @property
    def link(self) -> Transform:
        return Logit()

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        n = settings["trials"]
        return special.xlogy(z, y) + special.xlog1py(n - z, -y) - special.betaln(z + 1, n - z + 1) - np.log(n + 1)

    def variance(self, y: Array, **settings: Array) -> Array:
        return (y * (1 - y) + 1 / settings["trials"]) / settings["trials"]

    def stabilised(self, y: Array, **settings: Array) -> Array:
        return 2 * np.sqrt(settings["trials"]) * np.arcsin(np.sqrt(y))

    def centre(self, z: Array, **settings: Array) -> Array:
        return (z + 0.5) / (settings["trials"] + 1)

    def impossible(self, z: Array, **settings: Array) -> tuple[Any, str]:
        wrong, why = super().impossible(z)
        return (wrong, why) if wrong.any() else (z > settings["trials"], "that is more than its trials")

    def allows(self, key: str, values: Array) -> Any:
        return super().allows(key, values) & ((values == np.round(values)) | (key != "trials"))

    def wanted(self, key: str) -> str:
        return "a positive whole number" if key == "trials" else super().wanted(key)

    def _likeliest(self, z: Array, **settings: Array) -> Array:
        return z / settings["trials"]

    def _family(self, y: Array, **settings: Array) -> tuple[Any, ...]:
        return stats.binom, np.asarray(settings["trials"]).astype(np.int64), y

    def _own_settings(self) -> dict[str, Any]:
        if self.trials is None or isinstance(self.trials, bool) or is_distribution(self.trials):
            raise InputError("trials cannot be inferred; give a whole number, or the name of a column.")
        return {"trials": self.trials}
