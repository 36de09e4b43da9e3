"""A calibration problem, checked as it is stated."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from seqdesign import limits
from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array, Index
from seqdesign.problem.columns import Table, TableLike, derivative_name
from seqdesign.problem.error_model import Discrepancy, ErrorModel
from seqdesign.problem.field import Field, by_name
from seqdesign.problem.grid import Grid, interpolation
from seqdesign.problem.priors import Prior, bounds
from seqdesign.problem.scale import Scale

Rows = TypeVar("Rows", bound=Any)  # an array or a tensor

RUN_COLUMNS = ("run_id", "run_status", "run_seconds", "run_reason")


class Problem:
    """What is to be calibrated, against what.

    Args:
        parameters: Name → ``(low, high)`` for a uniform prior, or a frozen continuous ``scipy.stats`` distribution.
        outputs: The measured columns. With several, the simulator returns a mapping by these names.
        field: The measurements: a path, a DataFrame or a dict of columns. Rows may be unsorted or repeated.
            Without them there is nothing to calibrate, and a campaign improves the emulator.
        inputs: The columns that say where each measurement was made, or name → ``(low, high)`` for a range wider
            than the field's. May be empty.
        noise: The standard deviation of one measurement: a number, a column's name, None to infer it, a frozen
            distribution to infer it under that prior, or output → any of these.
        discrepancy: True adds a Gaussian-process bias b(x); a `Discrepancy` sets its prior. Or output → either.
        curve: The inputs along which one run returns many values. A list of names, for the field's own distinct
            rows of them, sorted; or name → values, for a grid of your own that covers the field's.
        categories: Inputs whose numbers are only labels. A column of words is a category without being named here.
        stochastic: Whether a run is the simulator's mean response plus noise. It is the mean that is calibrated.
        derivatives: The parameters or inputs in which a run also returns derivatives, by names such as ``"dy/da"``.
        columns: Name → its header in the tables, as in ``{"time": "Time (s)"}``. Case and spaces need no mapping.

    Raises:
        InputError: If any of these is wrong; the message says how.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        *,
        outputs: Iterable[str],
        field: TableLike | None = None,
        inputs: Iterable[str] | Mapping[str, Any] = (),
        noise: Any = None,
        discrepancy: bool | Discrepancy | Mapping[str, bool | Discrepancy] = False,
        curve: Iterable[str] | Mapping[str, Any] = (),
        categories: Iterable[str] = (),
        stochastic: bool = False,
        derivatives: Iterable[str] = (),
        columns: Mapping[str, str] | None = None,
    ) -> None:
        limits.PARAMETERS.check("The problem has", len(parameters) if isinstance(parameters, Mapping) else 0)
        self.prior = Prior(parameters)
        self.parameters, self.outputs = _names("parameters", parameters), _names("outputs", outputs)
        self.inputs, self.curve = _names("inputs", inputs), _names("curve", curve)
        self._check_names(categories := _names("categories", categories))
        # A run is a point: the inputs that take one value a run, then the parameters. A category's value is its code.
        self.conditions = tuple(name for name in self.inputs if name not in self.curve)
        self.arguments = self.conditions + self.parameters
        self.calibrates, self.stochastic = field is not None, bool(stochastic)
        if field is None and (noise is not None or discrepancy):
            raise InputError(
                "noise and discrepancy describe measurements, but there is no field; give it, or omit them."
            )
        self.noise_columns = {y: c for y, c in by_name("noise", noise, self.outputs).items() if isinstance(c, str)}
        self._named = (*self.parameters, *self.inputs, *self.outputs, *self.noise_columns.values(), *RUN_COLUMNS)
        self._headers = self._checked_headers({} if columns is None else columns)
        table = _without_field(inputs, curve, categories) if field is None else self._field_table(field)
        self.levels = {name: found for name in self.conditions if (found := table.labels(name, name in categories))}
        table = replace(table, levels=self.levels)
        self.field = Field.read(table, self.conditions, self.curve, self.outputs if self.calibrates else (), noise)
        self.derivatives = self._differentiable(_names("derivatives", derivatives))
        # What a run returns: the outputs, and then each one's derivatives.
        self.returned = self.outputs + tuple(derivative_name(y, x) for y in self.outputs for x in self.derivatives)
        limits.CONDITIONS.check(f"{table.title} has", len(self.field.conditions) * self.calibrates)
        self.grid = Grid(self.curve, self.field.positions)
        if isinstance(curve, Mapping) and curve:
            self.grid = Grid.covering(curve, self.field.positions)
        limits.CURVE.check("The problem has", max(len(self.grid), len(self.field.positions)))
        if not self.calibrates:  # the curve is wanted on its own grid, in the user's order
            self.grid, self.field = replace(self.grid, weights=None), replace(self.field, positions=self.grid.rows)

        stated = inputs if isinstance(inputs, Mapping) else {}
        ranges = {x: _range(x, table.numbers(x), None if x in self.levels else stated.get(x)) for x in self.inputs}
        self.box: Array = np.array([ranges[name] for name in self.conditions]).reshape(-1, 2)
        counts = np.array([len(self.levels.get(name, ())) for name in self.conditions], np.intp)
        self.scale = replace(Scale.between(self.box[:, 0], self.box[:, 1]), levels=counts) + self.prior.scale

        spans = {x: 1.0 if x in self.levels else np.ptp(ranges[x]) / 3 or 1.0 for x in self.conditions + self.curve}
        self._set_errors(ErrorModel.stated(self.field, noise, discrepancy, spans))
        for name, errors in self.errors.outputs.items():
            limits.BIASED.check(f'The output "{name}" has', len(self.field.outputs[name].mean) * bool(errors.sd))

    def __repr__(self) -> str:
        curve = f", curve={list(self.curve)}" if self.curve else ""
        return (
            f"Problem(parameters={list(self.parameters)}, inputs={list(self.inputs)}, "
            f"outputs={list(self.outputs)}{curve})"
        )

    def at_every_condition(self, theta: Array) -> Array:
        """The points (P · m, d + p) that pair each θ (P, p) in turn with each of the field's m conditions."""
        conditions = self.field.conditions
        return np.hstack([np.tile(conditions, (len(theta), 1)), np.repeat(theta, len(conditions), axis=0)])

    def theta(self, points: Rows) -> Rows:
        """The parameters' columns of points (..., d + p)."""
        return points[..., len(self.conditions) :]

    def parameters_of(self, particles: Rows) -> Rows:
        """θ, of particles (..., unknowns)."""
        return particles[..., : len(self.parameters)]

    def returned_for(self, output: str) -> list[int]:
        """Where an output and its derivatives are among what a run returns."""
        return [self.returned.index(name) for name in (output, *(derivative_name(output, x) for x in self.derivatives))]

    def table(self, source: TableLike, argument: str, broadcast: bool = False) -> Table:
        """A table whose headers and categories are read as this problem's."""
        table = Table.of(source, argument, broadcast).matching([*self._named, *self.returned], self._headers)
        return replace(table, levels=self.levels)

    def setting(self, name: str, particles: Array) -> Array:
        """A setting of the error model under each particle: (P,), or (1,) if it is fixed."""
        if name in self.unknowns.names:
            return particles[:, self.unknowns.names.index(name)]
        return np.array([self.errors.settings[name]])

    def pinned(self, particle: Array) -> Problem:
        """This problem with the noise and the discrepancy's settings fixed at a particle's."""
        fixed = {name: float(self.setting(name, particle[None])[0]) for name in self.errors.settings}
        other = copy.copy(self)
        other._set_errors(replace(self.errors, settings=fixed))
        return other

    def without(self, rows: Index) -> Problem:
        """This problem less some rows of the field table. An output with no row left is no longer measured."""
        outputs = {y: m.without(rows) for y, m in self.field.outputs.items() if not np.isin(m.rows.number, rows).all()}
        other = copy.copy(self)
        other.field = replace(self.field, outputs=outputs)
        return other

    def extended(self, output: str, x: Array) -> Problem:
        """This problem with only one output, whose field vector goes on to the inputs x (N, conditions + curve)."""
        other, d = copy.copy(self), len(self.conditions)
        other.field = self.field.extended(output, x[:, :d], x[:, d:])
        if self.curve:
            weights = interpolation(self.curve, self.grid.rows, other.field.positions, "every prediction")
            other.grid = replace(self.grid, weights=weights)
        return other

    def _set_errors(self, errors: ErrorModel) -> None:
        """A particle is θ followed by what is unknown of the errors; `unknowns` is its prior."""
        for name in set(errors.settings) & set(self.parameters):
            raise InputError(f'The name "{name}" is used twice, as a parameter and in the error model; rename it.')
        self.errors, self.unknowns = errors, self.prior.joined(errors.priors)

    def _checked_headers(self, columns: Any) -> dict[str, str]:
        if not isinstance(columns, Mapping) or not all(isinstance(header, str) for header in columns.values()):
            raise InputError(f'columns is {columns!r}; give name → header, as in {{"time": "Time (s)"}}.')
        for name, header in columns.items():
            if name not in self._named:
                turned = f' It maps a name to a header: "{header}" to "{name}".' if header in self._named else ""
                raise InputError(
                    f'columns names "{name}", which is not among the parameters, inputs and outputs.'
                    f"{turned or suggestion(name, self._named) or ' Remove its entry.'}"
                )
        return dict(columns)

    def _field_table(self, field: TableLike) -> Table:
        table = Table.of(field, "field").matching(self._named, self._headers)
        for name in self.inputs + self.outputs:
            if name not in table.frame:
                try:
                    table.cells(self._headers.get(name, name))
                except InputError as error:
                    hint = "" if name in self._headers else f' If its header is another, map "{name}" to it in columns.'
                    raise InputError(f"{error}{hint}") from None
        return table

    def _differentiable(self, names: tuple[str, ...]) -> tuple[str, ...]:
        known = [name for name in self.arguments if name not in self.levels]
        for name in names:
            if name not in known:
                raise InputError(f'derivatives names "{name}"; it may name {listed(known)}.{suggestion(name, known)}')
        return names

    def _check_names(self, categories: tuple[str, ...]) -> None:
        if not self.outputs:
            raise InputError('outputs is empty; name the measured column, as in outputs=["time"].')
        roles = dict.fromkeys(RUN_COLUMNS, "a column of the table of runs")
        for role, names in ("a parameter", self.parameters), ("an input", self.inputs), ("an output", self.outputs):
            for name in names:
                if name in roles:
                    raise InputError(f'The name "{name}" is used twice, as {roles[name]} and as {role}; rename one.')
                roles[name] = role
        for argument, names in ("curve", self.curve), ("categories", categories):
            for name in names:
                if name not in self.inputs:
                    raise InputError(
                        f'{argument} names "{name}", which is not among the inputs ({listed(self.inputs)}); '
                        f"list it in inputs too.{suggestion(name, self.inputs)}"
                    )
        for name in set(categories) & set(self.curve):
            raise InputError(f'"{name}" is in both curve and categories; a curve runs along numbers.')


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument is a {type(problem).__name__}; it should be the Problem.")


def _names(argument: str, stated: Any) -> tuple[str, ...]:
    if isinstance(stated, set | frozenset):
        stated = sorted(stated, key=str)  # a set's order changes from one process to the next
    if not isinstance(stated, Iterable):
        raise InputError(f"{argument} is {stated!r}; give a list of names.")
    names = (stated,) if isinstance(stated, str) else tuple(stated)
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"{argument} holds {name!r}, which is not a name; names are strings.")
        if names.count(name) > 1:
            raise InputError(f'The name "{name}" is used twice in {argument}; list it once.')
    return names


def _without_field(inputs: Any, curve: Any, categories: tuple[str, ...]) -> Table:
    """A table that spans what is stated of the inputs, to stand where the measurements' own would."""
    stated = (dict(inputs) if isinstance(inputs, Mapping) else {}) | (dict(curve) if isinstance(curve, Mapping) else {})
    columns, along = {}, _names("curve", curve)
    for name in _names("inputs", inputs):
        if stated.get(name) is None or (name in along and not isinstance(curve, Mapping)):
            how = f'curve={{"{name}": values}}' if name in along else f'inputs={{"{name}": (low, high)}}'
            raise InputError(f'Without a field, nothing says what values "{name}" takes; give {how}.')
        values = list(stated[name]) if np.iterable(stated[name]) and not isinstance(stated[name], str) else []
        listing = name in along or name in categories or any(isinstance(value, str) for value in values)
        columns[name] = values if listing and values else list(bounds(f'The input "{name}"', stated[name]))
    rows = max(map(len, columns.values()), default=1)
    frame = pd.DataFrame({name: (values * rows)[:rows] for name, values in columns.items()}, index=range(rows))
    return Table(frame, "inputs")


def _range(name: str, values: Array, stated: Any) -> tuple[float, float]:
    """The range over which an input is emulated."""
    if stated is None:
        return values.min(), values.max()
    low, high = bounds(f'The input "{name}"', stated)
    if values.min() < low or values.max() > high:
        raise InputError(
            f'The input "{name}" has the range ({low:g}, {high:g}), but was measured from {values.min():g} to '
            f"{values.max():g}; the range must cover the measurements."
        )
    return low, high
