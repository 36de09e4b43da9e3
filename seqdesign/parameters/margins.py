"""The prior of one quantity, as its user states it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array

MOMENTS = {"mean", "mu", "loc", "sd", "std", "sigma", "scale", "var", "variance"}  # labels that no pair of bounds has


class IntegerPrior:
    """A discrete distribution, with each whole number's probability spread over the unit interval about it.

    A sampler then needs no moves of its own for it. Its draws are rounded before anything is worked out from them.
    """

    def __init__(self, what: str, stated: Any) -> None:
        if isinstance(stated, type) or (isinstance(stated, stats.rv_discrete) and stated.numargs):
            raise InputError(f"{what} has a family for a prior; freeze it with its values, as in stats.randint(1, 9).")
        self.stated, self._ppf = stated, getattr(stated, "icdf", None) or stated.ppf
        with np.errstate(all="ignore"):
            if np.ndim(median := self._ppf(0.5)) or not np.isfinite(median):
                raise InputError(f"{what} has a discrete prior whose arguments are not valid, or are arrays.")
        values = np.append(getattr(getattr(stated, "dist", stated), "xk", []), median)
        if (values != np.round(values)).any():
            raise InputError(f"{what} has a discrete prior on fractions; let it be a whole number that picks one.")
        if stated.pmf(median) > 1 - 1e-12:
            raise InputError(f"{what} can only be {median:g}; to fix it, give that number in place of a prior.")

    def support(self) -> tuple[float, float]:
        low, high = self.stated.support()
        return low - 0.5, high + 0.5

    def logpdf(self, x: Array) -> Array:
        return self.stated.logpmf(np.floor(x + 0.5))

    def cdf(self, x: Array) -> Array:
        k = np.floor(x + 0.5)
        return self.stated.cdf(k) - (k + 0.5 - x) * self.stated.pmf(k)

    def ppf(self, q: Array) -> Array:
        k = self._ppf(q)
        return k + 0.5 - np.clip((self.stated.cdf(k) - q) / np.maximum(self.stated.pmf(k), 1e-300), 1e-9, 1 - 1e-9)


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
    labels = stated.index if isinstance(stated, pd.Series) else getattr(stated, "_fields", ())
    if MOMENTS & {str(label).lower() for label in labels}:
        raise InputError(
            f"{what} is given as {listed(labels)}, which are not bounds. Give (low, high), or for a prior a "
            "distribution such as stats.norm(mean, sd)."
        )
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
        raise InputError(f"{what} has equal bounds ({low:g}, {high:g}). Give it a range; or, to fix it, one number.")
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
        if np.ndim(stated.icdf(0.5)) or is_discrete(stated):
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
    return _one_period(what, stated, quartiles)


def _one_period(what: str, stated: Any, quartiles: Array) -> Any:
    """A von Mises prior is cut to the period about its centre. Any other whose density repeats for ever is refused."""
    if stated.dist.name == "vonmises":
        return stats.vonmises_line(*stated.args, **stated.kwds)
    if np.isfinite(stated.support()).all() or type(stated.dist).__module__.startswith("scipy."):
        return stated
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        below, above = stated.cdf(quartiles + 20 * np.ptp(quartiles) * np.array([-1, 1]))
    if below < -0.01 or above > 1.01:
        raise InputError(
            f"{what} has a prior whose probabilities add up to more than one, as a periodic one's do. Give it a "
            "finite support, such as one period."
        )
    return stated


def positive_margin(what: str, stated: Any) -> Any:
    """The same, for a quantity that cannot be negative."""
    if (frozen := margin(what, stated)).support()[0] < 0:
        raise InputError(f"{what} has a prior that allows negative values; use one such as stats.lognorm or halfnorm.")
    return frozen


def is_discrete(stated: Any) -> bool:
    # SciPy does not export the class of its newer discrete ones.
    kinds = (stated if isinstance(stated, type) else type(getattr(stated, "dist", stated))).__mro__
    return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)
