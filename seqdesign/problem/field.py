"""Field measurements, with their replicates merged."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array, Index
from seqdesign.problem.columns import Table
from seqdesign.problem.priors import is_distribution


@dataclass(frozen=True)
class Rows:
    """One output's measurements one by one."""

    number: Index  # which row of the table
    setting: Index  # which of the distinct settings
    z: Array
    sigma: Array


@dataclass(frozen=True)
class Measurements:
    """One output at its n distinct settings.

    The precision-weighted mean of a setting's replicates says all that they say about the simulator. Their scatter
    about it says something only about the noise, and is kept for that. Where the noise is not `known`, the figures
    here are for a nominal level, `noise`, which the likelihood rescales.
    """

    condition: Index  # (n,) rows of Field.conditions
    position: Index  # (n,) rows of Field.positions
    mean: Array  # (n,)
    variance: Array  # (n,) of that mean
    scatter: float  # Σ ((z − mean) / σ)² over the rows
    noise: float  # the root mean square of σ over the rows
    rows: Rows
    known: bool

    @classmethod
    def merged(cls, number: Index, places: Index, z: Array, sigma: Array, known: bool) -> Measurements:
        """`places` (rows, 2) holds each row's condition and position."""
        settings, setting = np.unique(places, axis=0, return_inverse=True)
        # Summing in one order, whatever the table's, makes a shuffled table give the same campaign to the bit.
        order = np.lexsort((sigma, z, setting.ravel()))
        rows, unit = Rows(number[order], setting.ravel()[order], z[order], sigma[order]), sigma.max()
        weight = (unit / rows.sigma) ** 2
        total = np.bincount(rows.setting, weight)
        mean = np.bincount(rows.setting, weight * rows.z) / total
        scatter = float((((rows.z - mean[rows.setting]) / rows.sigma) ** 2).sum())
        noise = float(unit * np.sqrt(np.mean(1 / weight)))
        return cls(settings[:, 0], settings[:, 1], mean, unit**2 / total, scatter, noise, rows, known)

    @property
    def count(self) -> int:
        return len(self.rows.z)

    @property
    def replicates(self) -> int:
        """The degrees of freedom in the scatter."""
        return self.count - len(self.mean)

    @property
    def spread(self) -> float:
        return _spread(self.rows.z)

    def without(self, numbers: Index) -> Measurements:
        rows, kept = self.rows, ~np.isin(self.rows.number, numbers)
        places = np.column_stack([self.condition, self.position])[rows.setting]
        return Measurements.merged(rows.number[kept], places[kept], rows.z[kept], rows.sigma[kept], self.known)


@dataclass(frozen=True)
class Field:
    """Where the measurements were made, and what they were."""

    conditions: Array  # (m, d): the distinct rows of the inputs that take one value a run, sorted
    positions: Array  # (G, c): the distinct rows of the curve's inputs, sorted; (1, 0) for a point simulator
    outputs: Mapping[str, Measurements]

    @classmethod
    def read(
        cls, table: Table, conditions: tuple[str, ...], curve: tuple[str, ...], outputs: tuple[str, ...], noise: Any
    ) -> Field:
        distinct_conditions, condition = distinct_rows(table.matrix(conditions))
        positions, position = distinct_rows(table.matrix(curve))
        values = {name: table.numbers(name, gaps=len(outputs) > 1) for name in outputs}
        if outputs and len(blank := np.flatnonzero(np.isnan(list(values.values())).all(0))):
            raise InputError(f"{table.title} has no measurement in {table.place(blank[0])}; fill or remove the row.")
        merged = {}
        for name, stated in by_name("noise", noise, outputs).items():
            seen = np.flatnonzero(~np.isnan(values[name]))
            if not len(seen):
                raise InputError(f'{table.title} has no measurement of "{name}": its column is empty.')
            places, z = np.column_stack([condition, position])[seen], values[name][seen]
            known = not (stated is None or is_distribution(stated))
            sigma = stated_noise(table.rows(seen), name, stated) if known else _nominal_noise(seen, places, z)
            merged[name] = Measurements.merged(seen, places, z, sigma, known)
        return cls(distinct_conditions, positions, merged)

    def settings(self, output: str) -> Array:
        """Where an output was measured: (n, conditions + curve)."""
        measured = self.outputs[output]
        return np.hstack([self.conditions[measured.condition], self.positions[measured.position]])

    def extended(self, output: str, conditions: Array, positions: Array) -> Field:
        """One output's settings, followed by N new ones, (N, d) and (N, c), of which nothing was measured."""
        measured, blank = self.outputs[output], np.full(len(conditions), np.nan)
        all_conditions, condition = distinct_rows(np.vstack([self.conditions[measured.condition], conditions]))
        all_positions, position = distinct_rows(np.vstack([self.positions[measured.position], positions]))
        mean, variance = np.append(measured.mean, blank), np.append(measured.variance, blank)
        longer = replace(measured, condition=condition, position=position, mean=mean, variance=variance)
        return Field(all_conditions, all_positions, {output: longer})


def distinct_rows(rows: Array) -> tuple[Array, Index]:
    """The sorted distinct rows, and which of them each row is. Rows without columns are all one."""
    if rows.shape[1] == 0:
        return np.empty((1, 0)), np.zeros(len(rows), np.intp)
    distinct, which = np.unique(rows + 0.0, axis=0, return_inverse=True)  # adding zero turns −0 into 0
    return distinct, which.ravel()


def by_name(argument: str, stated: Any, names: tuple[str, ...], kind: str = "outputs") -> dict[str, Any]:
    """What an argument states for each of `names`: one value for all, or a mapping, with None for any it leaves out."""
    if not isinstance(stated, Mapping):
        return dict.fromkeys(names, stated)
    for name in stated:
        if name not in names:
            raise InputError(
                f'{argument} names "{name}", which is not among the {kind} {listed(names)}.{suggestion(name, names)}'
            )
    return {name: stated.get(name) for name in names}


def stated_noise(table: Table, output: str, stated: Any) -> Array:
    """The standard deviation of each row's measurement."""
    if isinstance(stated, str):
        sigma = table.numbers(stated)
        if (sigma <= 0).any():
            row = int(np.argmax(sigma <= 0))
            raise InputError(
                f'{table.title} has {sigma[row]:g} in the noise column "{stated}", {table.place(row)}; '
                "a standard deviation must be positive."
            )
        return sigma
    if isinstance(stated, bool) or not isinstance(stated, numbers.Real):
        raise InputError(
            f'The noise of "{output}" is a {type(stated).__name__}; give a number, None to infer it, or a '
            "scipy.stats prior; or put the values in a column of the field table and give its name."
        )
    if not 0 < float(stated) < np.inf:
        raise InputError(f'The noise of "{output}" is {stated}; a standard deviation must be positive and finite.')
    return np.full(len(table.frame), float(stated))


def _nominal_noise(number: Index, places: Index, z: Array) -> Array:
    """A guess that errs on the small side, since it tells the emulator which errors matter."""
    guess = 0.01 * _spread(z)
    trial = Measurements.merged(number, places, z, np.full(len(z), guess), known=False)
    if trial.replicates >= 3 and trial.scatter > 1e-12:
        guess *= np.sqrt(trial.scatter / trial.replicates)
    return np.full(len(z), guess)


def _spread(z: Array) -> float:
    """The size of an output: its standard deviation, or failing that its magnitude."""
    size = float(np.abs(z).max())
    return float(np.sort(z).std()) if np.ptp(z) > 1e-12 * size else size or 1.0
