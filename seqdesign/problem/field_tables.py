"""From the user's tables to the field: which table holds what, and each measurement with its error's settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, counted, listed, suggestion
from seqdesign.numerics.arrays import Array, Index, distinct_rows
from seqdesign.observation.field import Field
from seqdesign.observation.measurements import Measurements, Rows, positive, spread_of
from seqdesign.observation.noise.model import GAIN_AND_OFFSET, NoiseModel, setting_column, without_gain
from seqdesign.observation.noise.normal import Normal
from seqdesign.problem import suspects
from seqdesign.problem.covariance import covariance_rows
from seqdesign.tables.images import is_image
from seqdesign.tables.table import Table


@dataclass(frozen=True)
class FieldTable:
    """One of the field's tables, with the inputs and outputs that it holds."""

    table: Table
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    start: int = 0  # the number of its first row, counting through all the tables

    @cached_property
    def filled(self) -> dict[str, Index]:
        """The rows that have a measurement of each output."""
        return {name: np.flatnonzero(~np.isnan(self.table.measurements(name)[0])) for name in self.outputs}

    @property
    def measured(self) -> Index:
        """The rows that have any."""
        return (
            np.unique(np.concatenate(list(self.filled.values()))) if self.outputs else np.arange(len(self.table.frame))
        )

    @cached_property
    def placed(self) -> Index:
        """Those, and the rows that have only their inputs: a gap in a series is still part of its curve."""
        complete = np.flatnonzero(self.table.frame[list(self.inputs)].notna().all(axis=1))
        return np.union1d(self.measured, complete)

    def with_input_kinds(self, categories: Mapping[str, tuple[Any, ...]], dated: frozenset[str]) -> FieldTable:
        """This table, with the labels of the inputs that have them, and the inputs that are dates."""
        return replace(self, table=replace(self.table, categories=categories, dated=dated))

    def matrix(self, names: tuple[str, ...], rows: Index) -> Array:
        """With NaN for the inputs that it lacks."""
        matrix, own = np.full((len(rows), len(names)), np.nan), np.isin(names, self.inputs)
        matrix[:, own] = self.table.rows(rows).matrix(tuple(name for name in names if name in self.inputs))
        return matrix


def read_tables(
    field: Any, headers: Mapping[str, str | None], inputs: tuple[str, ...], outputs: tuple[str, ...], named: list[str]
) -> list[Table]:
    """The field's tables and images, with their columns renamed by `headers`.

    Each input and output is in at least one of them. The `named` columns hold text, even if it looks like numbers.
    """
    wanted, measured, text = ([headers[name] or name for name in names] for names in (headers, outputs, named))
    several = isinstance(field, list | tuple) and len(field) > 0
    tables = []
    for i, source in enumerate(field if several else [field]):
        argument = f"field[{i}]" if several else "field"
        if is_image(source):
            tables += Table.of_image(source, argument, wanted, measured)
        else:
            source = source.to_frame() if isinstance(source, pd.Series) and source.name is not None else source
            tables.append(Table.of(source, argument, text=text).with_index())
    tables = [table.matching(headers, headers).with_text(named) for table in tables]
    for name in inputs + outputs:
        if not any(name in table.frame for table in tables):
            header, columns = headers[name] or name, [one for table in tables for one in table.frame]
            title = "None of the field's tables has a" if len(tables) > 1 else f"{tables[0].title} has no"
            hint = "" if headers[name] else f' If its header is another, map "{name}" to it in columns.'
            raise InputError(
                f'{title} column "{header}"; {"they have" if len(tables) > 1 else "it has"} {listed(columns)}.'
                f"{suggestion(header, columns)}{hint}"
            )
    return tables


def stated_grids(curve: Any) -> tuple[Any, list[FieldTable]]:
    """`curve` with any arrays of an image made flat, and the grids that it states as tables."""
    grids = {name: one for name, one in curve.items() if one is not None} if isinstance(curve, Mapping) else {}
    tables = [Table.of({name: one}, "curve") for name, one in grids.items() if not is_image({name: one})]
    if pixels := {name: one for name, one in grids.items() if is_image({name: one})}:
        tables += Table.of_image(pixels, "curve", list(pixels))
        curve = dict(curve) | {name: tables[-1].cells(name) for name in pixels}
    return curve, [FieldTable(one, tuple(name for name in grids if name in one.frame), ()) for one in tables]


def sorted_out(tables: Sequence[Table], inputs: tuple[str, ...], outputs: tuple[str, ...]) -> list[FieldTable]:
    found, start = [], 0
    for table in tables:
        held = (tuple(name for name in names if name in table.frame) for names in (inputs, outputs))
        found.append(one := FieldTable(table, next(held), next(held), start))
        start += len(table.frame)
        if outputs and not one.outputs:
            raise InputError(
                f"{table.title} has none of the outputs {listed(outputs)}; it has {listed(table.frame.columns)}."
            )
    for name in outputs:
        first, *others = holders = [one for one in found if name in one.outputs]
        if not any(len(one.filled[name]) for one in holders):
            raise InputError(f'{first.table.title} has no measurement of "{name}": its column is empty.')
        for other in (one for one in others if one.inputs != first.inputs):
            raise InputError(
                f'"{name}" has the inputs {listed(first.inputs)} in one table and {listed(other.inputs)} in another. '
                "Give both the same inputs, or call the outputs by different names."
            )
    return found


def read_field(
    tables: Sequence[FieldTable],
    conditions: tuple[str, ...],
    curve: tuple[str, ...],
    models: Mapping[str, NoiseModel],
    doubts: list[str],
) -> Field:
    """The measurements of all the tables. Any warnings are added to `doubts`."""
    axes = {tuple(name for name in curve if name in one.inputs) for one in tables}
    for a, b in ((a, b) for a in sorted(axes) for b in sorted(axes) if a < b and set(a) & set(b)):
        raise InputError(
            f"One table runs along {listed(a)} and another along {listed(b)}. Inputs that are paired in one table "
            "must be paired in all; give one of them another name."
        )
    wanted = [(one, name, one.filled[name]) for one in tables for name in one.outputs]
    at_conditions = _completed(np.vstack([one.matrix(conditions, one.measured) for one in tables]))
    distinct, condition = distinct_rows(at_conditions)
    positions, position = distinct_rows(np.vstack([one.matrix(curve, one.placed) for one in tables]))
    places = np.zeros((tables[-1].start + len(tables[-1].table.frame), 2), np.intp)
    places[np.concatenate([one.start + one.measured for one in tables]), 0] = condition
    places[np.concatenate([one.start + one.placed for one in tables]), 1] = position
    outputs = {}
    for name, model in models.items():
        parts = [(one, rows) for one, output, rows in wanted if output == name]
        outputs[name] = _measurements(name, model, parts, places, doubts)
    return Field(distinct, positions, outputs)


def data_warnings(tables: Sequence[FieldTable]) -> list[str]:
    """What is taken as it stands, but may be a mistake."""
    found: list[str] = []
    for one in tables:
        table = one.table.rows(one.measured)
        for name in one.inputs:
            if name not in table.categories and name not in table.dated:
                found += suspects.codes(table, name, table.numbers(name))
            elif name in table.dated:
                found += suspects.dates(table, name)
        for name in one.outputs:
            found += suspects.codes(table, name, table.measurements(name)[0])
    return [
        *found,
        *(text for name, labels in tables[0].table.categories.items() for text in suspects.twins(name, labels)),
    ]


def empty_cells(tables: Sequence[FieldTable]) -> dict[str, int]:
    """How many of each output's cells are empty."""
    counts: dict[str, int] = {}
    for one in tables:
        for name, rows in one.filled.items():
            counts[name] = counts.get(name, 0) + len(one.table.frame) - len(rows)
    return counts


def _completed(conditions: Array) -> Array:
    """An output that does not depend on a condition is read off runs that other outputs need anyway."""
    lacking = np.isnan(conditions).any(1)
    if not lacking.any():
        return conditions
    full = distinct_rows(conditions[~lacking])[0] if not lacking.all() else np.nanmin(conditions, axis=0)[None]
    partial, which = distinct_rows(conditions)
    like = [full[(full == row).sum(1).argmax()] for row in partial]
    return np.where(np.isnan(partial), like, partial)[which]


def _measurements(
    name: str, model: NoiseModel, parts: list[tuple[FieldTable, Index]], places: Index, doubts: list[str]
) -> Measurements:
    read = [_checked_rows(one.table.rows(rows), name, model) for one, rows in parts]
    z, side = (np.concatenate([part[i] for part in read]) for i in (0, 1))
    given = {key: np.concatenate([part[2][key] for part in read]) for key in read[0][2]}
    number, settings = np.concatenate([one.start + rows for one, rows in parts]), model.settings
    stated = {key: np.array(one) for key, one in settings.items() if _is_number(one)} | given
    own = without_gain(stated)
    normal, covariance = isinstance(model, Normal), model.covariance
    if side.any() and (covariance is not None or "correlation" in settings):
        raise InputError(
            f'"{name}" has censored measurements, which cannot go with '
            f"{'correlation' if covariance is None else 'covariance'}: their joint probability has no closed form. "
            "Leave out one or the other."
        )
    if side.any() and not model.tails:
        raise InputError(f'"{name}" has censored measurements, for which {model!r} needs the method cdf(z, y).')
    value = model.link.forward(z) if normal else model.centre(z, **own)
    rows, places = Rows(number, z, value, np.ones(len(z)), side, given), places[number]
    known = settings.keys() - stated.keys() <= {*GAIN_AND_OFFSET, "correlation", "dof"}
    if covariance is not None:
        tables = [(one.table, rows) for one, rows in parts]
        index = covariance_rows(name, len(covariance), model.covariance_labels, tables, doubts)
        rows = replace(rows, sigma=np.sqrt(covariance.diagonal()[index]), given=given | {"covariance": index})
    elif not known:
        rows = replace(rows, sigma=_nominal_noise(rows, places))
    elif model.constant_sd:
        rows = replace(rows, sigma=stated["sd"] + 0.0 * z)
    else:
        rows = replace(rows, sigma=positive(np.sqrt(model.variance(value, **own))))
    alike = normal and covariance is None and not side.any() and given.keys() <= {"sd"}
    return Measurements.of(rows, places, known, alike and not {"relative", "correlation"} & settings.keys())


def _checked_rows(table: Table, name: str, model: NoiseModel) -> tuple[Array, Index, dict[str, Array]]:
    """The measurements, their sides, and the settings that are columns."""
    z, signs = table.measurements(name)
    side = np.char.startswith(signs, ">").astype(np.intp) - np.char.startswith(signs, "<")
    if model.is_count:  # "<5" is at most 4, and ">=5" is above 4
        z = np.where(np.isin(signs, ["<", ">="]), np.ceil(z) - 1, np.where(side == 0, z, np.floor(z)))
    given = {key: setting_column(table, model, key) for key, one in model.settings.items() if isinstance(one, str)}
    numbers = {key: np.array(one) for key, one in model.settings.items() if _is_number(one)}
    wrong, why = model.impossible(z, **numbers, **given)
    for row in np.flatnonzero(wrong)[:1]:
        more = f" So has {counted(wrong.sum() - 1, 'other row')}." if wrong.sum() == 2 else ""
        more = f" So have {wrong.sum() - 1} other rows." if wrong.sum() > 2 else more
        code = " If that is a code for no value, leave the cell empty." * bool(suspects.is_code(z[row]))
        raise InputError(
            f'{table.title} has {table.cells(name).iloc[row]} in column "{name}", {table.place(row)}, but {why}.'
            f"{more}{code}"
        )
    return z, side, given


def _is_number(setting: object) -> bool:
    return isinstance(setting, int | float | np.number) and not isinstance(setting, bool)


def _nominal_noise(rows: Rows, places: Index) -> Array:
    """A guess that errs on the small side, since it tells the emulator which errors matter."""
    guess = 0.01 * spread_of(rows.value)
    trial = Measurements.of(replace(rows, sigma=np.full(len(places), guess)), places, known=False)
    if trial.replicates >= 3 and trial.scatter > 1e-12:
        guess *= np.sqrt(trial.scatter / trial.replicates)
    return np.full(len(places), guess)
