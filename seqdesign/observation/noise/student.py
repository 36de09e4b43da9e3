"""Errors with heavy tails."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.model import NoiseModel


@dataclass(frozen=True, eq=False, repr=False)
class StudentT(NoiseModel):
    """y + sd · t, for measurements with outliers. The fewer degrees of freedom, `dof`, the less those count."""

    sd: Any = None
    _: KW_ONLY
    dof: Any = 4

    @property
    def constant_sd(self) -> bool:
        return True

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        sd, dof = settings["sd"], settings["dof"]
        height = -special.betaln(dof / 2, 0.5) - np.log(sd * np.sqrt(dof))
        return height - (dof + 1) / 2 * np.log1p(((z - y) / sd) ** 2 / dof)

    def log_tail(self, z: Array, y: Array, upper: bool, **settings: Array) -> Array:
        return np.log(special.stdtr(settings["dof"], (y - z if upper else z - y) / settings["sd"]))

    def sample(self, y: Array, rng: np.random.Generator, **settings: Array) -> Array:
        return y + settings["sd"] * rng.standard_t(settings["dof"], y.shape)

    def variance(self, y: Array, **settings: Array) -> Array:
        return settings["sd"] ** 2 * (settings["dof"] + 3) / (settings["dof"] + 1)

    def _own_settings(self) -> dict[str, Any]:
        return {"sd": True if self.sd is None else self.sd, "dof": True if self.dof is None else self.dof}
