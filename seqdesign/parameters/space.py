"""The parameter space: priors that are independent or joint, real or integer, and cut by any constraints."""

from __future__ import annotations

import copy
import math
import numbers
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array, Mask
from seqdesign.numerics.mixture import spread
from seqdesign.numerics.streams import stream
from seqdesign.parameters.constraints import Constraint
from seqdesign.parameters.joint import Joint
from seqdesign.parameters.margins import IntegerPrior, is_discrete, is_distribution, margin
from seqdesign.parameters.scale import Scale

# An unbounded prior is sent to the unit interval from this quantile to its mirror image.
TAIL = 1e-3
POOL = 4000  # draws that stand for a prior whose parameters depend on each other
MOST_TRIED = 2_000_000  # draws, in looking for some that meet the constraints


class ParameterSpace:
    """The joint prior of θ. Columns follow `names`; densities and draws are in the user's units.

    An integer's probability is spread over the unit interval around it, until it is `rounded`.

    Attributes:
        fixed: The parameters that are given a value, and so are no part of θ.
        declared: The names of both kinds, in their order.
    """

    def __init__(self, parameters: Mapping[Any, Any], constraints: Any = ()) -> None:
        self.declared, self.fixed = declared_names(parameters), dict[str, Any]()
        self.joints: list[tuple[list[int], Joint]] = []
        self._margins: dict[
            str, tuple[Any, float, float, bool]
        ] = {}  # each with its bounds, and whether it is an integer
        self._positive: set[str] = set()  # on a log scale, whatever their priors
        self._cuts: dict[str, tuple[float, float, bool]] = {}  # see `within`
        for key, stated in parameters.items():
            self._add(key, stated)
        if not self._margins:
            raise InputError('Every parameter is fixed; give at least one a prior, as in {"g": (6, 14)}.')
        self._settle()
        stated = [constraints] if isinstance(constraints, str) or not np.iterable(constraints) else constraints
        self.constraints = [Constraint.stated(one, i, self.declared) for i, one in enumerate(stated, 1)]
        self.dependent = bool(self.joints or self.constraints)
        self._pool: Array
        self._pool, self._share = self._explored() if self.dependent else (np.empty((0, 0)), 1.0)

    def joined(self, settings: Mapping[str, Any]) -> ParameterSpace:
        """This prior followed by those of some settings. The ones that are positive go on a log scale."""
        if not settings:
            return self
        other = copy.copy(self)
        other._margins = dict(self._margins)
        for name, stated in settings.items():
            other._add(name, stated)
        other._positive = self._positive | {name for name in settings if other._margins[name][1] >= 0}
        other._settle()
        return other

    def is_only_bounds(self, j: int) -> bool:
        """Whether a parameter's prior is uniform between its bounds, as it stands or on a log scale."""
        family = getattr(self.margins[j], "dist", None)
        return bool(self._alone[j]) and family is not None and family.name in ("uniform", "loguniform", "reciprocal")

    def within(self, cuts: Mapping[str, tuple[float, float, bool]]) -> ParameterSpace:
        """This prior, with some that are only bounds cut to (low, high, whether to work on a log scale)."""
        other = copy.copy(self)
        other._margins, other._cuts = dict(self._margins), dict(cuts)
        for name, (low, high, _) in cuts.items():
            other._add(name, (low, high) if self.flat[self.names.index(name)] else stats.loguniform(low, high))
        other._settle()
        other._pool, other._share = other._explored() if self.dependent else (self._pool, 1.0)
        return other

    @cached_property
    def inner(self) -> Array:
        """Finite bounds (2, p) just inside the support."""
        probabilities = np.where(np.isfinite([self.low, self.high]), 1e-4, 1e-12)
        probabilities[1] = 1 - probabilities[1]
        cut = np.isin(self.names, list(self._cuts))
        return np.where(cut, self.scale.from_unit(probabilities), self.quantile(probabilities))

    @cached_property
    def digest(self) -> str:
        """A short text that changes with the margins or the constraints, and not with rounding."""
        quantiles = self.quantile(np.array([[TAIL], [1 - TAIL]]).repeat(len(self.names), 1))
        margins = sorted(f"{x} {low:.5g} {high:.5g}" for x, low, high in zip(self.names, *quantiles, strict=True))
        return f"{zlib.crc32(repr([*margins, *(one.title for one in self.constraints)]).encode()):08x}"

    @cached_property
    def all_values(self) -> Array | None:
        """Every feasible θ (N, p), if all the parameters are integers and there are few values; otherwise None."""
        if not self.is_integer.all() or math.prod((self.high - self.low).tolist()) > 10_000:
            return None
        axes = np.meshgrid(*map(np.arange, self.low + 0.5, self.high), indexing="ij")
        theta = np.column_stack([axis.ravel() for axis in axes]).astype(float)
        return theta[self.meets_constraints(theta)]

    def quantile(self, probabilities: Array) -> Array:
        """The θ (N, p) at the given marginal probabilities (N, p), before any constraint."""
        probabilities = np.clip(probabilities, 1e-15, 1 - 1e-15)
        columns = [one.ppf(column) for one, column in zip(self.margins, probabilities.T, strict=True)]
        return np.clip(np.column_stack(columns), self.low, self.high)

    def cdf(self, theta: Array) -> Array:
        """The marginal probabilities (N, p) below θ (N, p), before any constraint."""
        return np.column_stack([one.cdf(column) for one, column in zip(self.margins, theta.T, strict=True)])

    def from_cube(self, cube: Array) -> Array:
        """Feasible values (N, p) that follow the prior if `cube` (N, p) is uniform, by the inverse CDF."""
        if not self.dependent:
            return self.rounded(self.quantile(cube))
        scores = special.ndtri(np.clip(cube, 1e-15, 1 - 1e-15))
        for columns, _ in self.joints:
            root = spread(special.ndtri(self.cdf(self._pool)[:, columns]))
            scores[:, columns] = scores[:, columns] @ (root / np.linalg.norm(root, axis=1, keepdims=True)).T
        theta = self.rounded(self.quantile(special.ndtr(scores)))
        # An infeasible value is replaced by a feasible draw. The nearest feasible value would lie on the boundary.
        draws = self.rounded(stream(zlib.crc32(cube.tobytes()), "feasible").choice(self._pool, len(cube)))
        return np.where(self.meets_constraints(theta)[:, None], theta, draws)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Not yet rounded."""
        theta = self._unconstrained(n, rng)
        if self.constraints and len(out := np.flatnonzero(~self._meets(theta))):
            theta[out, : self._pool.shape[1]] = self._wandered(len(out), rng)
        return theta

    def rounded(self, theta: Array) -> Array:
        if not self.is_integer.any():
            return theta
        return np.where(self.is_integer, np.clip(np.floor(theta + 0.5), self.low + 0.5, self.high - 0.5), theta)

    def interior_at(self, u: Array) -> Array:
        """The θ at unit coordinates, rounded and held just inside the support. Simulators often fail on a bound."""
        return self.rounded(np.clip(self.scale.from_unit(u), *self.inner))

    def contains(self, theta: Array) -> Any:
        return ((theta >= self.low) & (theta <= self.high)).all(-1)

    def feasible(self, theta: Array) -> Mask:
        """Whether the simulator may be run at each θ (N, p): it is in the prior's support, with whole integers."""
        return self.contains(theta) & (self.rounded(theta) == theta).all(1) & self.meets_constraints(theta)

    def meets_constraints(self, theta: Array) -> Mask:
        """Whether each θ (N, p) meets the constraints and avoids the prior's holes. The bounds are not checked."""
        if not (self.dependent or self.is_integer.any()):
            return np.ones(len(theta), bool)
        allowed = self._meets(theta)
        for j in np.flatnonzero(self.is_integer):
            if isinstance(one := self.margins[j], IntegerPrior):  # its values may have gaps between them
                allowed &= (
                    (one.logpdf(theta[:, j]) > -np.inf) | (theta[:, j] < self.low[j]) | (theta[:, j] > self.high[j])
                )
        for columns, joint in self.joints:
            allowed &= joint.log_density(theta[:, columns]) > -np.inf
        return allowed

    def log_density(self, theta: Array) -> Array:
        inside = self.contains(theta)
        density = np.where(inside, -np.log((self.high - self.low)[self.flat]).sum() - np.log(self._share), -np.inf)
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(self._alone & ~self.flat):
                density += self.margins[j].logpdf(theta[:, j])
            for columns, joint in self.joints:
                density[inside] += joint.log_density(theta[inside][:, columns])
        if self.constraints:
            density[inside] += np.where(self._meets(theta[inside]), 0.0, -np.inf)
        # A density may be infinite at the very edge of its support, which has no mass.
        return np.where(np.isfinite(density), density, -np.inf)

    def _add(self, key: Any, stated: Any) -> None:
        what = f'The parameter "{key}"'
        if isinstance(key, tuple):
            joint, start = Joint.stated(key, stated), len(self._margins)
            self.joints.append((list(range(start, start + len(key))), joint))
            self._margins |= zip(
                key, zip(joint.margins(), joint.low, joint.high, joint.is_integer, strict=True), strict=True
            )
        elif isinstance(stated, numbers.Real) and not isinstance(stated, bool):
            if not math.isfinite(stated):
                raise InputError(f"{what} is fixed at {stated}; give a finite number.")
            self.fixed[key] = int(stated) if isinstance(stated, numbers.Integral) else float(stated)
        else:
            one = IntegerPrior(what, stated) if is_discrete(stated) else margin(what, stated)
            # Stated bounds are kept to the bit: low + (high − low) may round past high.
            low, high = one.support() if is_distribution(stated) else stated
            self._margins[key] = one, float(low), float(high), isinstance(one, IntegerPrior)

    def _settle(self) -> None:
        for cached in "inner", "digest", "all_values":
            vars(self).pop(cached, None)
        self.names, (self.margins, *columns) = tuple(self._margins), zip(*self._margins.values(), strict=True)
        self.low, self.high, self.is_integer = map(np.array, columns)
        self.flat = np.array([hasattr(one, "dist") and one.dist.name == "uniform" for one in self.margins])
        self._alone = ~np.isin(np.arange(len(self.names)), [j for columns, _ in self.joints for j in columns])
        start, median, end = self.quantile(np.array([[TAIL], [0.5], [1 - TAIL]]).repeat(len(self.names), 1))
        logged = np.array([_suits_a_log(*three) for three in zip(start, median, end, strict=True)]) & (self.low >= 0)
        logged |= [name in self._positive for name in self.names]
        full = self.flat & ~logged
        for name, (_, _, on_a_log_scale) in self._cuts.items():
            j = self.names.index(name)
            logged[j], full[j] = on_a_log_scale, True
        self.scale = Scale.between(np.where(full, self.low, start), np.where(full, self.high, end), logged)

    def _unconstrained(self, n: int, rng: np.random.Generator) -> Array:
        theta = self.quantile(rng.random((n, len(self.names))))
        for columns, joint in self.joints if n else ():
            theta[:, columns] = joint.draw(n, rng)
        return theta

    def _meets(self, theta: Array, constraints: list[Constraint] | None = None) -> Any:
        met, rows = np.ones(len(theta), bool), self.rounded(theta)
        for constraint in self.constraints if constraints is None else constraints:
            if met.any():  # so one constraint may guard the next
                columns = zip(self.names, rows[met].T, self.is_integer, strict=True)
                values = {
                    name: column.astype(np.int64) if is_integer else column for name, column, is_integer in columns
                }
                values |= {name: np.full(met.sum(), value) for name, value in self.fixed.items()}
                met[met] = constraint.holds(values, int(met.sum()))
        return met

    def _explored(self) -> tuple[Array, float]:
        """Draws that meet the constraints, and the share of all draws that do."""
        rng, kept, tried = stream(0, "constraints"), np.empty((0, len(self.names))), 0
        while len(kept) < POOL and tried < MOST_TRIED:
            theta = self._unconstrained(max(POOL, tried // 2), rng)
            kept, tried = np.vstack([kept, theta[self._meets(theta)]]), tried + len(theta)
        if len(kept) < 2 * len(self.names) + 10:
            alone = [one.title for one in self.constraints if not self._meets(theta[:POOL], [one]).any()]
            titles = alone or [one.title for one in self.constraints]
            raise InputError(
                f"{'Hardly any' if len(kept) else 'No'} parameter values meet the "
                f"constraint{'s' * (len(titles) > 1)} {' and '.join(titles)}: {len(kept)} of {tried:,} draws from the "
                "prior did. Check the bounds; for an equality, work one parameter out inside the simulator."
            )
        return kept, len(kept) / tried

    def _wandered(self, n: int, rng: np.random.Generator) -> Array:
        """Draws of the parameters that meet the constraints, however few do: the pool's, moved by Metropolis."""
        pool, rest = self._pool, np.tile(self.inner.mean(0)[self._pool.shape[1] :], (n, 1))
        theta = pool[rng.integers(len(pool), size=n)]
        height = self.log_density(np.hstack([theta, rest]))
        for _ in range(3 * POOL // min(len(pool), POOL) if len(pool) > POOL / 20 else 60):
            a, b = pool[rng.integers(len(pool), size=(2, n))]
            trial = theta + (a - b) * 10 ** rng.uniform(-1.5, 0, (n, 1))
            there = self.log_density(np.hstack([trial, rest]))
            take = there - height > -rng.exponential(size=n)
            theta[take], height[take] = trial[take], there[take]
        return theta


def declared_names(parameters: Any) -> tuple[str, ...]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError('parameters must map at least one name to its prior, as in {"g": (6, 14)}.')
    names = tuple(name for key in parameters for name in (key if isinstance(key, tuple) and key else [key]))
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"parameters holds {name!r}, which is not a name; names are strings.")
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"The name {listed(twice)} is used twice in parameters; give it one prior.")
    return names


def _suits_a_log(start: float, median: float, end: float) -> bool:
    """Whether a prior is lopsided as it stands and about even on a log scale, as a log-normal one is."""
    if start <= 0 or (median - start) / (end - start) > 0.3:
        return False
    return bool(abs(np.log(median / start) / np.log(end / start) - 0.5) < 0.1)
