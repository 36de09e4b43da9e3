"""What stands between the simulator and the measurements: noise and discrepancy, each known or given a prior."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy import stats

from seqdesign.errors import InputError
from seqdesign.problem.field import Field, by_name
from seqdesign.problem.priors import is_distribution, margin

# The default prior's least noise, over the measurements' spread. Exact data would otherwise have no proper posterior.
NOISE_FLOOR = 1e-6


@dataclass(frozen=True)
class Discrepancy:
    """The prior of a bias b(x): a Gaussian process of mean zero, with a Matérn-5/2 kernel.

    Each setting is a number, which fixes it, a frozen ``scipy.stats`` distribution, or None for the default.

    Attributes:
        sd: The standard deviation of b, in the output's units.
        length: Its correlation length, in an input's units; or input → that.
    """

    sd: Any = None
    length: Any = None


@dataclass(frozen=True)
class Errors:
    """The names, among an `ErrorModel`'s settings, of those that belong to one output."""

    noise: str | None = None  # None where the field states the noise
    sd: str | None = None  # None without a discrepancy
    lengths: tuple[str, ...] = ()


@dataclass(frozen=True)
class ErrorModel:
    outputs: Mapping[str, Errors]
    settings: Mapping[str, Any] = field(default_factory=dict)  # name → a number or a prior

    @classmethod
    def stated(cls, measurements: Field, noise: Any, discrepancy: Any, spans: Mapping[str, float]) -> ErrorModel:
        """`spans` has, for each input, the distance over which a bias may be expected to change."""
        names, outputs, settings = tuple(measurements.outputs), {}, {}
        noises, biases = by_name("noise", noise, names), by_name("discrepancy", discrepancy, names)
        for name, measured in measurements.outputs.items():
            errors, bias = Errors(), _discrepancy(biases[name])
            if not measured.known:
                errors = Errors(f"noise_{name}")
                weak = stats.lognorm(2.5, loc=NOISE_FLOOR * measured.spread, scale=0.1 * measured.spread)
                settings[f"noise_{name}"] = _setting(f'The noise of "{name}"', noises[name], weak)
            if bias is not None:
                # Densest at zero, so the simulator explains what it can; heavy-tailed, so the data can overrule that.
                leaning = stats.lomax(3, scale=0.5 * measured.spread)
                settings[f"discrepancy_sd_{name}"] = _setting("The discrepancy's sd", bias.sd, leaning)
                lengths = {
                    f"discrepancy_length_{name}_{x}": _setting(
                        f'The discrepancy\'s length in "{x}"', stated, stats.lognorm(1, scale=spans[x])
                    )
                    for x, stated in by_name("length", bias.length, tuple(spans), "inputs").items()
                }
                settings |= lengths
                errors = Errors(errors.noise, f"discrepancy_sd_{name}", tuple(lengths))
            outputs[name] = errors
        return cls(outputs, settings)

    @property
    def priors(self) -> dict[str, Any]:
        return {name: setting for name, setting in self.settings.items() if is_distribution(setting)}

    @property
    def biased(self) -> bool:
        return any(errors.sd for errors in self.outputs.values())


def _discrepancy(stated: Any) -> Discrepancy | None:
    if isinstance(stated, Discrepancy) or stated is None:
        return stated
    if stated not in (True, False):
        raise InputError(f"discrepancy is {stated!r}; give True, False, a Discrepancy(sd, length), or output → one.")
    return Discrepancy() if stated else None


def _setting(what: str, stated: Any, default: Any) -> Any:
    if stated is None:
        return default
    if isinstance(stated, numbers.Real) and 0 < float(stated) < float("inf"):
        return float(stated)
    if not is_distribution(stated):
        raise InputError(f"{what} is {stated!r}; give a positive number, or a frozen scipy.stats distribution.")
    if (frozen := margin(what, stated)).support()[0] < 0:
        raise InputError(f"{what} has a prior that allows negative values; use one such as stats.lognorm or halfnorm.")
    return frozen
