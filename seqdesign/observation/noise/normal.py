"""Gaussian errors: on any scale, of any size, independent or not."""

from __future__ import annotations

import math
import numbers
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from scipy import special

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.matrix import read_covariance
from seqdesign.observation.noise.model import NoiseModel
from seqdesign.observation.noise.scales import IDENTITY, LOG, BoxCox, SquareRoot, Transform

NAMED: dict[str, Transform] = {"log": LOG, "sqrt": SquareRoot()}


@dataclass(frozen=True, eq=False, repr=False)
class Normal(NoiseModel):
    """Gaussian errors, of variance sd² + (relative · y)².

    A setting is a number, a column's name, a prior to infer it under, or True to infer it under a weak one.

    Attributes:
        sd: None infers it. With `relative`, it may be zero.
        relative: The part that grows with the value, as a share of it.
        correlation: A length ℓ along the curve's input. Errors within one series correlate as exp(−|Δ| / ℓ).
        covariance: A known matrix over the output's rows, in place of those three. A DataFrame goes by its labels.
        transform: ``"log"``, ``"sqrt"`` or a Box–Cox exponent. The errors are then on that scale.
        gain: The instrument reads gain · y + offset.
        offset: See `gain`.
    """

    sd: Any = None
    _: KW_ONLY
    relative: Any = None
    correlation: Any = None
    covariance: Any = None
    transform: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        transform, settings = self.transform, self.settings
        exponent = isinstance(transform, numbers.Real) and not isinstance(transform, bool) and math.isfinite(transform)
        if not (transform is None or exponent or (isinstance(transform, str) and transform in NAMED)):
            raise InputError(f'transform is {transform!r}; give "log", "sqrt", or a number for the Box–Cox exponent.')
        if transform is not None and "relative" in settings:
            raise InputError("relative and transform each make the errors grow with the value; give one of them.")
        if isinstance(self.correlation, str):
            raise InputError("correlation is one length for a whole series, so it cannot be a column; give a number.")
        if self.covariance is not None:
            if both := [key for key in ("sd", "relative", "correlation") if getattr(self, key) not in (None, False)]:
                raise InputError(f"covariance says all there is of the errors; leave out {listed(both)}.")
            matrix, labels = read_covariance(self.covariance)
            object.__setattr__(self, "covariance", matrix)
            object.__setattr__(self, "covariance_labels", labels)

    @property
    def constant_sd(self) -> bool:
        return "relative" not in self.settings

    @property
    def link(self) -> Transform:
        if self.transform is None:
            return IDENTITY
        return NAMED[self.transform] if isinstance(self.transform, str) else BoxCox(float(self.transform))

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return -math.inf if self.transform is None else 0.0, math.inf

    def spread(self, y: Array, sd: Array, relative: Array | None = None, **_: Array) -> Array:
        """The standard deviation, on the errors' own scale."""
        return sd if relative is None else np.hypot(sd, relative * y)

    def log_density(self, z: Array, y: Array, **settings: Array) -> Array:
        return -(self._standard(z, y, settings) ** 2) / 2 - np.log(self.spread(y, **settings) * math.tau**0.5)

    def log_tail(self, z: Array, y: Array, upper: bool, **settings: Array) -> Array:
        return special.log_ndtr(self._standard(z, y, settings) * (-1 if upper else 1))

    def sample(self, y: Array, rng: np.random.Generator, **settings: Array) -> Array:
        return self.link.inverse(self.link.forward(y) + self.spread(y, **settings) * rng.standard_normal(y.shape))

    def variance(self, y: Array, **settings: Array) -> Array:
        sd = self.spread(y, **settings)
        return (sd / self.link.slope(y, sd)) ** 2

    def residual(self, z: Array, y: Array, log_density: Array, **settings: Array) -> Array:
        """Relative errors are measured on the scale that steadies their variance, where far is never near."""
        if "relative" not in settings:
            return self._standard(z, y, settings)
        share = settings["relative"]
        knee = np.maximum(settings["sd"] / share, 1e-9 * np.abs(z))
        return (np.arcsinh(z / knee) - np.arcsinh(y / knee)) / share

    def impossible(self, z: Array, **settings: Array) -> tuple[Any, str]:
        if "relative" in settings and "sd" in settings:
            return (z == 0) & (
                settings["sd"] == 0
            ), "errors that are only relative leave no room for a zero; give an sd"
        least = "zero or more" if np.isfinite(self.link.forward(np.zeros(1))) else "positive"
        return ~np.isfinite(self.link.forward(z)), (
            f"under {self!r} a measurement must be {least}. If it is below a limit of detection, write it as <limit"
        )

    def allows(self, key: str, values: Array) -> Any:
        return super().allows(key, values) | ((values == 0) & (key == "sd") & (self.relative not in (None, False)))

    def _standard(self, z: Array, y: Array, settings: dict[str, Array]) -> Array:
        return (self.link.forward(z) - self.link.forward(y)) / self.spread(y, **settings)

    def _own_settings(self) -> dict[str, Any]:
        if self.covariance is not None:
            return {}
        if self.sd is False:
            raise InputError("sd is False; give a number, or None to infer it.")
        return {"sd": True if self.sd is None else self.sd, "relative": self.relative, "correlation": self.correlation}


@dataclass(frozen=True, eq=False, repr=False)
class LogNormal(Normal):
    """``Normal(transform="log")``: y is the median, and `sd` is about the errors' share of it."""

    relative: Any = field(default=None, init=False)
    covariance: Any = field(default=None, init=False)
    transform: Any = field(default="log", init=False)
