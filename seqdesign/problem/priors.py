"""Independent priors on the parameters."""

from __future__ import annotations

from collections.abc import Container, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.problem.scale import Scale

# An unbounded prior is sent to the unit interval from this quantile to its mirror image.
TAIL = 1e-3


class Prior:
    """The joint prior of θ. Columns follow `names`; densities and draws are in the user's units."""

    def __init__(self, parameters: Mapping[str, Any], positive: Container[str] = ()) -> None:
        """The `positive` names are put on a log scale whatever their priors."""
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError('parameters must map at least one name to its prior, as in {"g": (6, 14)}.')
        self.names, self._stated, self._positive = tuple(parameters), dict(parameters), positive
        self.margins = tuple(margin(f'The parameter "{name}"', stated) for name, stated in parameters.items())
        self.low, self.high = np.array(
            [_support(*pair) for pair in zip(parameters.values(), self.margins, strict=True)]
        ).T
        self.flat = np.array([one.dist.name == "uniform" for one in self.margins])
        start, median, end = self.quantile(np.array([[TAIL], [0.5], [1 - TAIL]]).repeat(len(self.names), 1))
        logged = np.array([_suits_a_log(*three) for three in zip(start, median, end, strict=True)]) & (self.low >= 0)
        logged |= [name in positive for name in self.names]
        whole = self.flat & ~logged
        self.scale = Scale.between(np.where(whole, self.low, start), np.where(whole, self.high, end), logged)

    def joined(self, settings: Mapping[str, Any]) -> Prior:
        """This prior followed by those of some positive settings."""
        positive = [name for name in self.names if name in self._positive]
        return Prior(self._stated | dict(settings), [*positive, *settings]) if settings else self

    @cached_property
    def inner(self) -> Array:
        """Finite bounds (2, p) just inside the support."""
        levels = np.where(np.isfinite([self.low, self.high]), 1e-4, 1e-12)
        return self.quantile(np.array([levels[0], 1 - levels[1]]))

    def quantile(self, levels: Array) -> Array:
        """The θ (N, p) at the given marginal probabilities (N, p)."""
        levels = np.clip(levels, 1e-15, 1 - 1e-15)
        columns = [one.ppf(column) for one, column in zip(self.margins, levels.T, strict=True)]
        return np.clip(np.column_stack(columns), self.low, self.high)

    def level(self, theta: Array) -> Array:
        """The marginal probabilities (N, p) below θ (N, p)."""
        return np.column_stack([one.cdf(column) for one, column in zip(self.margins, theta.T, strict=True)])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.quantile(rng.random((n, len(self.names))))

    def contains(self, theta: Array) -> Any:
        return ((theta >= self.low) & (theta <= self.high)).all(-1)

    def log_density(self, theta: Array) -> Array:
        density = np.where(self.contains(theta), -np.log((self.high - self.low)[self.flat]).sum(), -np.inf)
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(~self.flat):
                density += self.margins[j].logpdf(theta[:, j])
        # A density may be infinite at the very edge of its support, which has no mass.
        return np.where(np.isfinite(density), density, -np.inf)


class _Newer(stats.rv_continuous):
    """One of SciPy's newer distributions, such as ``stats.Normal()``, in the form of the classic ones."""

    def __init__(self, newer: Any, a: float, b: float, **_: Any) -> None:
        super().__init__(a=float(a), b=float(b), name=str(newer))
        self.newer = newer

    def _updated_ctor_param(self) -> dict[str, Any]:
        """What SciPy makes a copy from, on freezing."""
        return {"newer": self.newer, "a": self.a, "b": self.b}

    def _logpdf(self, x: Array) -> Array:
        return self.newer.logpdf(x)

    def _cdf(self, x: Array) -> Array:
        return self.newer.cdf(x)

    def _ppf(self, q: Array) -> Array:
        return self.newer.icdf(q)


def bounds(what: str, stated: Any) -> tuple[float, float]:
    """`stated` as a checked ``(low, high)``; `what` names it in errors."""
    try:
        if isinstance(stated, str | set | Mapping):
            raise TypeError
        low, high = (float(edge) for edge in stated)
    except (TypeError, ValueError):
        raise InputError(f"{what} is given as {stated!r}; give its bounds as two numbers, (low, high).") from None
    if not np.isfinite(high - low):
        raise InputError(f"{what} has bounds ({low:g}, {high:g}); both must be finite.")
    if low > high:
        raise InputError(f"{what} has its bounds reversed: ({low:g}, {high:g}). Write ({high:g}, {low:g}).")
    if low == high:
        raise InputError(
            f"{what} has equal bounds ({low:g}, {high:g}). Give it a range, or fix its value inside the simulator."
        )
    return low, high


def is_distribution(stated: Any) -> bool:
    return hasattr(stated, "logpdf") or hasattr(stated, "logpmf")


def margin(what: str, stated: Any) -> Any:
    """`stated` as a checked, frozen distribution."""
    if isinstance(stated, stats.rv_histogram):
        stated = stated()
    if hasattr(stated, "icdf"):
        if isinstance(stated, type):
            raise InputError(f"{what} has a family for a prior; give it values, as in stats.{stated.__name__}(...).")
        # SciPy does not export the class of its discrete ones.
        if np.ndim(stated.icdf(0.5)) or any(kind.__name__ == "DiscreteDistribution" for kind in type(stated).__mro__):
            raise InputError(f"{what} has the prior {stated}; give a continuous distribution of one variable.")
        stated = _Newer(stated, *stated.support())()
    if isinstance(stated, stats.rv_continuous):
        raise InputError(f"{what} has a family for a prior; freeze it with its values, as in stats.{stated.name}(...).")
    family = getattr(stated, "dist", stated)
    if isinstance(family, stats.rv_discrete):
        raise InputError(f"{what} has a discrete prior ({family.name}); give a continuous one, or (low, high).")
    if not isinstance(family, stats.rv_continuous):
        if hasattr(stated, "logpdf") or np.isscalar(stated):
            raise InputError(
                f"{what} has the prior {stated!r}; give (low, high), or a frozen continuous scipy.stats "
                "distribution of one variable, such as stats.norm(0, 1)."
            )
        low, high = bounds(what, stated)
        return stats.uniform(low, high - low)
    with np.errstate(all="ignore"):
        quartiles = np.array([stated.ppf(0.25), stated.ppf(0.75)])
    if quartiles.shape != (2,):
        raise InputError(f"{what} has a prior with arrays for arguments; give each parameter a prior of its own.")
    if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[1]):
        raise InputError(
            f"{what} has a {family.name} prior whose arguments are not valid; see scipy.stats.{family.name}."
        )
    return stated


def _support(stated: Any, frozen: Any) -> tuple[float, float]:
    """Stated bounds are kept to the bit: low + (high − low) may round past high."""
    low, high = frozen.support() if is_distribution(stated) else stated
    return float(low), float(high)


def _suits_a_log(start: float, median: float, end: float) -> bool:
    """Whether a prior is lopsided as it stands and about even on a log scale, as a log-normal one is."""
    if start <= 0 or (median - start) / (end - start) > 0.3:
        return False
    return bool(abs(np.log(median / start) / np.log(end / start) - 0.5) < 0.1)
