"""One output's measurements, with their replicates merged where that loses nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from seqdesign.numerics.arrays import Array, Index


@dataclass(frozen=True)
class Rows:
    """One output's measurements one by one."""

    number: Index  # which row of the field's tables, counted through them all
    z: Array  # as measured; of a censored one, the limit
    value: Array  # on the errors' own scale; of a count, the y that it suggests
    sigma: Array  # on that scale
    side: Index  # −1 for "at most z", 1 for "above z", and otherwise 0
    given: Mapping[str, Array] = field(default_factory=dict)  # the settings of the errors that differ by row
    location: Index = field(default_factory=lambda: np.empty(0, np.intp))  # which of the n settings

    def __getitem__(self, which: Index) -> Rows:
        parts = (part[which] for part in (self.number, self.z, self.value, self.sigma, self.side))
        return Rows(*parts, given={key: column[which] for key, column in self.given.items()})  # type: ignore[misc,arg-type]


@dataclass(frozen=True)
class Measurements:
    """One output at its n settings, which are sorted.

    Under independent Gaussian errors, the precision-weighted mean of a setting's replicates says all that they say
    about the simulator. Their scatter about it says something only about the noise, and is kept for that. Under other
    errors nothing is `pooled`, and each row is a setting of its own.

    Where the noise is not `known`, the figures here are for a nominal level, `noise`, which the likelihood rescales.
    """

    condition: Index  # (n,) rows of Field.conditions
    position: Index  # (n,) rows of Field.positions
    mean: Array  # (n,)
    variance: Array  # (n,) of that mean
    scatter: float  # Σ ((value − mean) / σ)² over the rows
    noise: float  # the root mean square of σ over the rows
    rows: Rows
    known: bool
    pooled: bool

    @classmethod
    def of(cls, rows: Rows, places: Index, known: bool, pooled: bool = True) -> Measurements:
        """`places` (rows, 2) holds each row's condition and position."""
        locations, location = np.unique(places, axis=0, return_inverse=True)
        # Summing in one order, whatever the table's, makes a shuffled table give the same campaign to the bit.
        order = np.lexsort((rows.sigma, rows.value, location.ravel()))
        locations, location = (locations, location.ravel()[order]) if pooled else (places[order], np.arange(len(order)))
        rows, unit = replace(rows[order], location=location), rows.sigma.max()
        weight = (unit / rows.sigma) ** 2
        total = np.bincount(location, weight)
        mean = np.bincount(location, weight * rows.value) / total if pooled else rows.value
        scatter = float((((rows.value - mean[location]) / rows.sigma) ** 2).sum())
        noise = float(unit * np.sqrt(np.mean(1 / weight)))
        return cls(locations[:, 0], locations[:, 1], mean, unit**2 / total, scatter, noise, rows, known, pooled)

    @property
    def count(self) -> int:
        return len(self.rows.z)

    @property
    def replicates(self) -> int:
        """The degrees of freedom in the scatter."""
        return self.count - len(self.mean)

    @property
    def places(self) -> Index:
        return np.column_stack([self.condition, self.position])[self.rows.location]

    @property
    def repeated(self) -> bool:
        """Whether anything was measured twice, pooled or not."""
        return len(np.unique(self.places, axis=0)) < self.count

    @cached_property
    def censored(self) -> bool:
        return bool(self.rows.side.any())

    @cached_property
    def spread(self) -> float:
        return spread_of(self.rows.value)

    def without(self, numbers: Index) -> Measurements:
        kept = np.flatnonzero(~np.isin(self.rows.number, numbers))
        return Measurements.of(self.rows[kept], self.places[kept], self.known, self.pooled)

    def unpooled(self) -> Measurements:
        return Measurements.of(self.rows, self.places, self.known, False)


def spread_of(values: Array) -> float:
    """The size of an output: its standard deviation, or failing that its magnitude."""
    size = float(np.abs(values).max())
    return float(np.sort(values).std()) if np.ptp(values) > 1e-12 * size else size or 1.0


def positive(sds: Array) -> Array:
    """The sds, with the smallest positive one in place of any other. A custom model may give a zero no variance."""
    usable = np.isfinite(sds) & (sds > 0)
    return np.where(usable, sds, sds[usable].min() if usable.any() else 1.0)
