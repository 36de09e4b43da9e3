"""The user's own model of the errors, and whatever else ``noise=`` may be given."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.model import GAIN_AND_OFFSET, NoiseModel
from seqdesign.observation.noise.normal import Normal
from seqdesign.parameters.margins import is_distribution, positive_margin

METHODS = ("log_density", "sample", "variance")


@dataclass(frozen=True, eq=False, repr=False)
class CustomNoise(NoiseModel):
    """An object with those three methods; and, if it likes, ``cdf``, ``settings``, ``gain`` and ``offset``."""

    given: Any

    def __repr__(self) -> str:
        return type(self.given).__name__

    @property
    def tails(self) -> bool:  # type: ignore[override]
        return hasattr(self.given, "cdf")

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        return self._called("log_density", (z, y), settings)

    def log_tail(self, z: Array, y: Array, upper: bool, **settings: Array) -> Array:
        below = self._called("cdf", (z, y), settings)
        return np.log1p(-below) if upper else np.log(below)

    def sample(self, y: Array, rng: np.random.Generator, **settings: Array) -> Array:
        return self._called("sample", (y,), settings, rng)

    def variance(self, y: Array, **settings: Array) -> Array:
        return self._called("variance", (y,), settings)

    def allows(self, key: str, values: Array) -> Any:
        return super().allows(key, values) if key in GAIN_AND_OFFSET else np.isfinite(values)

    def wanted(self, key: str) -> str:
        return super().wanted(key) if key in GAIN_AND_OFFSET else "finite"

    def _own_settings(self) -> dict[str, Any]:
        stated = getattr(self.given, "settings", {})
        if not isinstance(stated, Mapping) or any(one is True or one is None for one in stated.values()):
            raise InputError(f"{self!r}.settings must map each name to a number, a column's name or a prior.")
        return dict(stated)

    def _check(self, key: str, stated: Any, signed: bool = False) -> None:
        super()._check(key, stated, signed=True)

    def _called(self, method: str, arrays: tuple[Array, ...], settings: dict[str, Array], *rest: Any) -> Array:
        """With arrays of one shape, so that the user need not think about broadcasting."""
        every = np.broadcast_arrays(*arrays, *settings.values())
        named = dict(zip(settings, every[len(arrays) :], strict=True))
        with np.errstate(all="ignore"):
            found = np.asarray(getattr(self.given, method)(*every[: len(arrays)], *rest, **named), float)
        if found.shape != every[0].shape and not (method == "variance" and found.ndim == 0):
            raise InputError(
                f"{self!r}.{method} was given arrays of shape {every[0].shape} and returned shape {found.shape}; it "
                "should return a value for each element, and not their sum."
            )
        return np.broadcast_to(found, every[0].shape)


def noise_model(output: str, stated: Any) -> NoiseModel:
    """A number, a column's name, a prior and None all stand for Gaussian errors of that sd."""
    what = f'The noise of "{output}"'
    if isinstance(stated, NoiseModel):
        return stated
    if isinstance(stated, type) and hasattr(stated, "log_density"):
        raise InputError(f"{what} is the class {stated.__name__}; make one, as in {stated.__name__}().")
    if hasattr(stated, "log_density"):
        if lacking := [name for name in METHODS if not callable(getattr(stated, name, None))]:
            raise InputError(f"{what} is a {type(stated).__name__} without the method {listed(lacking)}.")
        return CustomNoise(stated, gain=getattr(stated, "gain", None), offset=getattr(stated, "offset", None))
    if is_distribution(stated):
        positive_margin(what, stated)
    elif isinstance(stated, bool) or not (stated is None or isinstance(stated, str | numbers.Real)):
        raise InputError(
            f"{what} is a {type(stated).__name__}; give a number, None to infer it, a scipy.stats prior or a model "
            "such as LogNormal(); or put the values in a column of the field table and give its name."
        )
    elif isinstance(stated, numbers.Real) and not 0 < float(stated) < np.inf:
        raise InputError(f"{what} is {stated}; a standard deviation must be positive and finite.")
    return Normal(stated)
