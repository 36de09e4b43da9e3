"""Field measurements, with their replicates merged."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array, Index
from seqdesign.problem.columns import Table


@dataclass(frozen=True)
class Measurements:
    """One output at its n distinct settings.

    The precision-weighted mean of a setting's replicates says all that they say about the simulator. Their scatter
    about it says something only about the noise, and is kept for that.
    """

    condition: Index  # (n,) rows of Field.conditions
    position: Index  # (n,) rows of Field.positions
    mean: Array  # (n,)
    variance: Array  # (n,) of that mean
    scatter: float  # Σ ((z − mean) / σ)² over the rows
    rows: int
    log_noise: float  # Σ log σ over the rows
    noise: float  # the root mean square of σ over the rows

    @classmethod
    def merged(cls, condition: Index, position: Index, z: Array, sigma: Array) -> Measurements:
        settings, setting = np.unique(np.column_stack([condition, position]), axis=0, return_inverse=True)
        setting, unit = setting.ravel(), sigma.max()
        # Summing in one order, whatever the table's, makes a shuffled table give the same campaign to the bit.
        order = np.lexsort((sigma, z, setting))
        setting, z, sigma = setting[order], z[order], sigma[order]
        weight = (unit / sigma) ** 2
        total = np.bincount(setting, weight)
        mean = np.bincount(setting, weight * z) / total
        return cls(
            condition=settings[:, 0],
            position=settings[:, 1],
            mean=mean,
            variance=unit**2 / total,
            scatter=float((((z - mean[setting]) / sigma) ** 2).sum()),
            rows=len(z),
            log_noise=float(np.log(sigma).sum()),
            noise=float(unit * np.sqrt(np.mean(1 / weight))),
        )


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
        blank = np.flatnonzero(np.isnan(list(values.values())).all(0))
        if len(blank):
            raise InputError(f"{table.title} has no measurement in {table.place(blank[0])}; fill or remove the row.")
        merged = {}
        for name, stated in noise_by_output(noise, outputs).items():
            seen = np.flatnonzero(~np.isnan(values[name]))
            if not len(seen):
                raise InputError(f'{table.title} has no measurement of "{name}": its column is empty.')
            sigma = _noise(Table(table.frame.iloc[seen], table.title), name, stated)
            merged[name] = Measurements.merged(condition[seen], position[seen], values[name][seen], sigma)
        return cls(distinct_conditions, positions, merged)


def distinct_rows(rows: Array) -> tuple[Array, Index]:
    """The sorted distinct rows, and which of them each row is. Rows without columns are all one."""
    if rows.shape[1] == 0:
        return np.empty((1, 0)), np.zeros(len(rows), np.intp)
    distinct, which = np.unique(rows + 0.0, axis=0, return_inverse=True)  # adding zero turns −0 into 0
    return distinct, which.ravel()


def noise_by_output(noise: Any, outputs: tuple[str, ...]) -> dict[str, Any]:
    """What `noise` states for each output."""
    if not isinstance(noise, Mapping):
        return dict.fromkeys(outputs, noise)
    for name in noise:
        if name not in outputs:
            raise InputError(
                f'noise names "{name}", which is not among the outputs {listed(outputs)}.{suggestion(name, outputs)}'
            )
    return {name: noise.get(name) for name in outputs}


def _noise(table: Table, output: str, stated: Any) -> Array:
    """The standard deviation of each row's measurement."""
    if stated is None:
        raise InputError(
            f'The noise of "{output}" is not given, and this version cannot infer it. Pass noise=, the standard '
            "deviation of one measurement: a number, or the name of a column."
        )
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
            f'The noise of "{output}" is a {type(stated).__name__}; give a number, or put the values in a column '
            "of the field table and give its name."
        )
    if not 0 < float(stated) < np.inf:
        raise InputError(f'The noise of "{output}" is {stated}; a standard deviation must be positive and finite.')
    return np.full(len(table.frame), float(stated))
