"""What every model of the errors offers.

The posterior uses its log density, prediction its draws, and design and stopping its variance. Each method takes the
settings as keywords, and all its arguments broadcast against each other.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.scales import IDENTITY, Transform
from seqdesign.parameters.margins import is_distribution, margin, positive_margin
from seqdesign.tables.table import Table

GAIN_AND_OFFSET = ("gain", "offset")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseModel:
    gain: Any = None
    offset: Any = None

    is_count = False  # whether measurements are counts
    bounds = (-math.inf, math.inf)  # of y
    tails = True  # whether it has `log_tail`
    covariance = None  # a known matrix over the rows
    covariance_labels: ClassVar[tuple[Any, ...]] = ()  # the names of its rows, if it has any

    def __post_init__(self) -> None:
        for key, stated in self.settings.items():
            self._check(key, stated)

    def __repr__(self) -> str:
        stated = ((one.name, getattr(self, one.name)) for one in fields(self) if one.init)
        return f"{type(self).__name__}({', '.join(f'{key}={short(one)}' for key, one in stated if one is not None)})"

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Name → a number, a column's name, a prior, or True for the default prior."""
        stated = self._own_settings() | {key: getattr(self, key) for key in GAIN_AND_OFFSET}
        return {key: one for key, one in stated.items() if one is not None and one is not False}

    @property
    def constant_sd(self) -> bool:
        """Whether the errors' size is their setting sd, whatever the value."""
        return False

    @property
    def link(self) -> Transform:
        """The scale on which a discrepancy adds, and on which y is free to take any value."""
        return IDENTITY

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        """Up to a term in z alone."""
        raise NotImplementedError

    def log_tail(self, z: Array, y: Array, upper: bool, **settings: Array) -> Array:
        """The log probability of a measurement of at most z; or if `upper`, of one above z."""
        raise NotImplementedError

    def sample(self, y: Array, rng: np.random.Generator, **settings: Array) -> Array:
        raise NotImplementedError

    def variance(self, y: Array, **settings: Array) -> Array:
        """The inverse of a measurement's Fisher information about y."""
        raise NotImplementedError

    def centre(self, z: Array, **settings: Array) -> Array:
        """A y that z suggests, clear of the bounds."""
        return z

    def residual(self, z: Array, y: Array, log_density: Array, **settings: Array) -> Array:
        """The signed root of the deviance, given the `log_density` at y."""
        best = self._likeliest(z, **settings)
        return np.sign(best - y) * np.sqrt(np.maximum(2 * (self.log_density(z, best, **settings) - log_density), 0))

    def impossible(self, z: Array, **settings: Array) -> tuple[Any, str]:
        """Which measurements it could never give, and why."""
        return np.zeros(len(z), bool), ""

    def _likeliest(self, z: Array, **settings: Array) -> Array:
        return z

    def _own_settings(self) -> dict[str, Any]:
        return {}

    def _check(self, key: str, stated: Any, signed: bool = False) -> None:
        what, signed = f"{key} of {type(self).__name__}", signed or key in GAIN_AND_OFFSET
        if stated is True or isinstance(stated, str):
            return
        if is_distribution(stated):
            (margin if signed else positive_margin)(what, stated)
        elif not isinstance(stated, numbers.Real):
            raise InputError(
                f"{what} is a {type(stated).__name__}; give a number, True to infer it, or a scipy.stats prior; or "
                "put the values in a column of the field table and give its name."
            )
        elif not self.allows(key, np.array(float(stated))):
            raise InputError(f"{what} is {stated}; it must be {self.wanted(key)}.")

    def allows(self, key: str, values: Array) -> Any:
        """Which of these a setting may be."""
        return np.isfinite(values) & (values != 0 if key == "gain" else (values > 0) | (key == "offset"))

    def wanted(self, key: str) -> str:
        return {"offset": "finite", "gain": "finite, and not zero"}.get(key, "positive and finite")


def without_gain(settings: Mapping[str, Array]) -> dict[str, Array]:
    """The settings that a noise model's methods take: all but the gain and the offset."""
    return {key: one for key, one in settings.items() if key not in GAIN_AND_OFFSET}


def short(value: Any) -> str:
    """A setting or a prior, in a few words."""
    if is_distribution(value) and hasattr(value, "dist"):
        stated = [*map(short, value.args), *(f"{key} = {short(one)}" for key, one in value.kwds.items())]
        return value.dist.name if "(" in value.dist.name else f"{value.dist.name}({', '.join(stated)})"
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return f"a {' × '.join(map(str, value.shape))} matrix"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def setting_column(table: Table, model: NoiseModel, key: str) -> Array:
    """A setting of the errors that is stated as a column."""
    values = table.numbers(column := model.settings[key])
    for row in np.flatnonzero(~model.allows(key, values))[:1]:
        role, what = ("noise", "a standard deviation") if key == "sd" else (key, "it")
        raise InputError(
            f'{table.title} has {values[row]:g} in the {role} column "{column}", {table.place(row)}; '
            f"{what} must be {model.wanted(key).removesuffix(' and finite')}."
        )
    return values
