"""What stands between the simulator and the measurements: noise and discrepancy, each known or given a prior."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats

from seqdesign import limits
from seqdesign.errors import InputError, by_name, listed
from seqdesign.observation.field import Field, Series
from seqdesign.observation.measurements import Measurements, spread_of
from seqdesign.observation.noise.model import NoiseModel
from seqdesign.observation.noise.normal import Normal
from seqdesign.observation.noise.scales import IDENTITY, Transform
from seqdesign.parameters.margins import is_distribution, margin, positive_margin

# The default prior's least noise, over the measurements' spread. Exact data would otherwise have no proper posterior.
NOISE_FLOOR = 1e-6
SLOW = 15  # minutes, beyond which a discrepancy is warned of, and is no practical remedy
DENSE = 100  # settings, up to which a discrepancy is as quick as a matrix as it is in state-space form


@dataclass(frozen=True)
class Discrepancy:
    """The prior of a bias b(x): a Gaussian process of mean zero, with a Matérn-5/2 kernel.

    Each setting is a number, which fixes it, a frozen ``scipy.stats`` distribution, or None for the default.

    Attributes:
        sd: The standard deviation of b: in the output's units, or on the scale that its errors work on.
        length: Its correlation length, in an input's units; or input → that.
    """

    sd: Any = None
    length: Any = None


@dataclass(frozen=True)
class Input:
    """An input that an output depends on."""

    name: str
    column: int  # of the field's locations
    span: float | None  # the distance over which a bias may be expected to change; None for categories
    curve: bool


@dataclass(frozen=True)
class Errors:
    """One output's errors. What is not a number or a column is a nuisance parameter, and is held by its name."""

    model: NoiseModel
    inputs: tuple[Input, ...]
    gaussian: bool  # whether they are jointly Gaussian on their own scale; if not, each row has a density of its own
    numbers: Mapping[str, float] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    along: int | None = None  # the column of the locations along which they are correlated, or the bias is filtered
    sd: str | None = None  # the discrepancy's; None without one
    lengths: tuple[str, ...] = ()  # its length in each of the inputs
    filtered: bool = False  # whether the discrepancy is in state-space form

    @property
    def noise(self) -> str | None:
        """The name of the errors' sd, if that is inferred."""
        return self.names.get("sd")

    @property
    def scale(self) -> Transform:
        """That of the measurements' values."""
        return self.model.link if isinstance(self.model, Normal) else IDENTITY

    @property
    def power(self) -> float | None:
        """The exponent λ, if the likelihood is a sum of squares in the simulator's y^λ; or at zero, in its logs."""
        return None if "offset" in self.model.settings else getattr(self.scale, "exponent", None)

    @property
    def correlated(self) -> bool:
        return "correlation" in self.model.settings and isinstance(self.model, Normal)

    @property
    def independent_gaussian(self) -> bool:
        return self.gaussian and not self.correlated and self.model.covariance is None

    @property
    def dense(self) -> bool:
        """Whether there is a discrepancy whose covariance is a full matrix."""
        return self.sd is not None and not self.filtered

    @property
    def plain(self) -> bool:
        """Whether they are independent, Gaussian, and simply added to the value."""
        return self.gaussian and self.scale is IDENTITY and self.model.settings.keys() == {"sd"}


def read_errors(
    data: Field, models: Mapping[str, NoiseModel], discrepancy: Any, inputs: Mapping[str, tuple[Input, ...]]
) -> tuple[dict[str, Errors], dict[str, Any]]:
    """Each output's errors, and the nuisance parameters of them all: name → a number or a prior."""
    outputs, nuisances, biases = {}, dict[str, Any](), by_name("discrepancy", discrepancy, tuple(data.outputs))
    every = tuple(dict.fromkeys(one.name for own in inputs.values() for one in own))
    for name, measured in data.outputs.items():
        errors, stated = _noise(data, name, models[name], inputs[name])
        nuisances |= stated
        if (bias := _discrepancy(biases[name])) is not None:
            errors, stated = _with_bias(data, name, errors, bias, by_name("length", bias.length, every, "inputs"))
            nuisances |= stated
            if not errors.filtered:
                limits.BIASED.check(f'The output "{name}" has', len(measured.mean))
        outputs[name] = errors
    return outputs, nuisances


def slow_discrepancies(data: Field, outputs: Mapping[str, Errors]) -> Iterator[str]:
    """A warning for each discrepancy that will be slow."""
    for name, errors in outputs.items():
        n = len(data.outputs[name].mean)
        if errors.sd and (minutes := bias_minutes(n, errors.filtered, errors.gaussian)) > SLOW:
            growth = "in step with" if errors.filtered else "as the cube of"
            how = " It is far quicker along one curve input, with independent Gaussian errors." * (not errors.filtered)
            yield (
                f'The discrepancy of "{name}" spans {n:,} settings, and its cost grows {growth} that. Expect about '
                f"{_rough(minutes)} for the posterior, and {_rough(minutes / 30)} to choose each run. Average "
                f"nearby measurements, or allow for the misfit by correlated errors.{how}"
            )


def bias_minutes(n: int, filtered: bool, gaussian: bool) -> float:
    """About how long a posterior takes with a discrepancy at n settings: 300,000 likelihoods, on one core."""
    seconds = 1.5e-7 * n * max(1, n / 2000) if filtered else 2e-8 * n**2 + 2e-11 * n**3
    return seconds * (1 if gaussian else 3) * 300_000 / 60


def can_filter(data: Field, name: str, errors: Errors) -> int | None:
    """The column of the locations along which a discrepancy has a state-space form, if there is one."""
    varying = [one for one in errors.inputs if np.ptp(data.locations(name)[:, one.column])]
    alone = len(data.conditions) == 1 and len(varying) == 1 and varying[0].span is not None
    return varying[0].column if errors.independent_gaussian and alone else None


def _rough(minutes: float) -> str:
    size, unit = (60, "hours") if minutes > 120 else (1, "minutes") if minutes > 2 else (1 / 60, "seconds")
    return f"{float(f'{minutes / size:.1g}'):,.0f} {unit}"


def _noise(data: Field, name: str, model: NoiseModel, inputs: tuple[Input, ...]) -> tuple[Errors, dict[str, Any]]:
    measured, stated = data.outputs[name], model.settings
    # Independent relative errors are taken row by row, where a misfit is measured better far from the fit.
    gaussian = (
        isinstance(model, Normal) and not measured.censored and ("relative" not in stated or "correlation" in stated)
    )
    errors, series = Errors(model, inputs, gaussian), None
    if errors.correlated:
        errors = replace(errors, along=(along := _correlated_along(name, inputs)))
        series = _checked(name, data.series(name, along))
    priors = {
        key: _default(key, errors, measured, series) if one is True else margin(key, one)
        for key, one in stated.items()
        if one is True or is_distribution(one)
    }
    names = {key: f"{'noise' if key == 'sd' else key}_{name}" for key in priors}
    fixed = {key: float(one) for key, one in stated.items() if key not in priors and not isinstance(one, str)}
    return replace(errors, numbers=fixed, names=names), {names[key]: prior for key, prior in priors.items()}


def _default(key: str, errors: Errors, measured: Measurements, series: Series | None) -> Any:
    """The weak priors, which docs/methods.md lists."""
    if key == "sd":
        return stats.lognorm(2.5, loc=NOISE_FLOOR * measured.spread, scale=0.1 * measured.spread)
    if key == "offset":
        return stats.t(3, scale=float(np.abs(errors.scale.inverse(measured.mean)).max()) or 1.0)
    if key == "correlation":
        assert series is not None
        gaps = series.gap[np.isfinite(series.gap)]
        steps = gaps.sum() / np.isinf(series.gap).sum() / np.median(gaps)  # in one series
        return stats.lognorm(1 + np.log(steps + 1) / 4, scale=np.median(gaps) * steps**0.5 / 3)
    return {
        "relative": stats.lognorm(1.5, scale=0.1),
        "dof": stats.gamma(2, loc=1, scale=10),
        "dispersion": stats.lognorm(2, scale=10),
        "gain": stats.lognorm(3),
    }[key]


def _correlated_along(name: str, inputs: tuple[Input, ...]) -> int:
    numeric = [one for one in inputs if one.curve and one.span is not None]
    if len(numeric) != 1:
        has = f"runs along {listed(one.name for one in numeric)}" if numeric else "has none; name one in curve"
        raise InputError(f'correlation is a length along one numeric input of a curve, but "{name}" {has}.')
    return numeric[0].column


def _checked(name: str, series: Series) -> Series:
    if not series.gap.all():
        raise InputError(
            f'"{name}" has replicates, which correlation would force to have the same error. Average them, or add a '
            "column of words that says which series each is in, to both inputs and curve."
        )
    if np.isinf(series.gap).all():
        raise InputError(f'No series of "{name}" has more than one measurement, so correlation has nothing to act on.')
    return series


def _with_bias(
    data: Field, name: str, errors: Errors, bias: Discrepancy, lengths: Mapping[str, Any]
) -> tuple[Errors, dict[str, Any]]:
    measured = data.outputs[name]
    on_link = (
        measured.rows.value if isinstance(errors.model, Normal) else errors.model.link.forward(measured.rows.value)
    )
    # Densest at zero, so the simulator explains what it can; heavy-tailed, so the data can overrule that.
    sd = _setting("The discrepancy's sd", bias.sd, stats.lomax(3, scale=0.5 * spread_of(on_link)))
    stated = {
        f"discrepancy_length_{name}_{x.name}": _setting(
            f'The discrepancy\'s length in "{x.name}"', lengths[x.name], stats.lognorm(1, scale=x.span or 1.0)
        )
        for x in errors.inputs
    }
    errors = replace(errors, sd=f"discrepancy_sd_{name}", lengths=tuple(stated))
    if len(measured.mean) > DENSE and (along := can_filter(data, name, errors)) is not None:
        errors = replace(errors, along=along, filtered=True)
    return errors, {f"discrepancy_sd_{name}": sd} | stated


def _discrepancy(stated: Any) -> Discrepancy | None:
    if isinstance(stated, Discrepancy) or stated is None:
        return stated
    if stated not in (True, False):
        raise InputError(f"discrepancy is {stated!r}; give True, False, a Discrepancy(sd, length), or output → one.")
    return Discrepancy() if stated else None


def _setting(what: str, stated: Any, default: Any) -> Any:
    if stated is None or stated is True:
        return default
    if isinstance(stated, numbers.Real) and 0 < float(stated) < float("inf"):
        return float(stated)
    if not is_distribution(stated):
        raise InputError(f"{what} is {stated!r}; give a positive number, or a frozen scipy.stats distribution.")
    return positive_margin(what, stated)
