"""A calibration problem, checked as it is stated."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from seqdesign import limits
from seqdesign.errors import InputError, InputWarning, by_name, listed, suggestion
from seqdesign.numerics.arrays import Array, Index
from seqdesign.observation.errors import Discrepancy, ErrorModel, Input
from seqdesign.observation.noise.custom import noise_model
from seqdesign.parameters.scale import Scale
from seqdesign.parameters.space import ParameterSpace, declared_names
from seqdesign.problem import field_tables, ranges
from seqdesign.problem.field_tables import FieldTable
from seqdesign.simulator.endings import after_end_of
from seqdesign.simulator.fidelity import Fidelity
from seqdesign.simulator.grid import Grid
from seqdesign.tables.table import Table, TableLike, derivative_name

Rows = TypeVar("Rows", bound=Any)  # an array or a tensor

RUN_COLUMNS = ("run_id", "run_status", "run_seconds", "run_reason")


class Problem:
    """What is to be calibrated, against what.

    Args:
        parameters: Name → ``(low, high)`` for a uniform prior, a frozen ``scipy.stats`` distribution, or a number to
            fix it at; or several names → a joint prior, as a multivariate distribution or a table of draws.
        outputs: The measured columns. With several, the simulator returns a mapping by these names.
        field: The measurements: a path, a DataFrame or a dict of columns. Rows may be unsorted or repeated. Or a
            list of tables, each with some of the outputs and the inputs that those depend on.
            Without them there is nothing to calibrate, and a campaign improves the emulator.
        inputs: The columns that say where each measurement was made, or name → ``(low, high)`` for a range wider
            than the field's. May be empty.
        noise: The standard deviation of one measurement: a number, a column's name, None to infer it, a frozen
            distribution to infer it under that prior; or a model of the errors, such as ``LogNormal()``; or output →
            any of these.
        discrepancy: True adds a Gaussian-process bias b(x); a `Discrepancy` sets its prior. Or output → either.
        curve: The inputs along which one run returns many values. A list of names, for the field's own distinct
            rows of them, sorted; or name → values, for a grid of your own that covers the field's.
        categories: Inputs whose numbers are only labels. A column of words is a category without being named here.
        stochastic: Whether a run is the simulator's mean response plus noise. It is the mean that is calibrated.
        derivatives: The parameters or inputs in which a run also returns derivatives, by names such as ``"dy/da"``.
        columns: Name → its header in the tables, as in ``{"time": "Time (s)"}``. Case and spaces need no mapping.
        constraints: What the parameters must meet: functions of them by name, or text such as ``"a <= b"``.
        after_end: What a curve that ends early goes on as: ``"hold"`` its last value, or a number; or output → either.
        fidelity: An argument that gives cheaper, coarser versions of the simulator.

    Raises:
        InputError: If any of these is wrong; the message says how.
    """

    def __init__(
        self,
        parameters: Mapping[Any, Any],
        *,
        outputs: Iterable[str],
        field: TableLike | Sequence[TableLike] | None = None,
        inputs: Iterable[str] | Mapping[str, Any] = (),
        noise: Any = None,
        discrepancy: bool | Discrepancy | Mapping[str, bool | Discrepancy] = False,
        curve: Iterable[str] | Mapping[str, Any] = (),
        categories: Iterable[str] = (),
        stochastic: bool = False,
        derivatives: Iterable[str] = (),
        columns: Mapping[str, str] | None = None,
        constraints: Iterable[Any] = (),
        after_end: Any = None,
        fidelity: Fidelity | None = None,
    ) -> None:
        fixed = sum(np.isscalar(one) for one in parameters.values()) if declared_names(parameters) else 0
        limits.PARAMETERS.check("The problem has", len(declared_names(parameters)) - fixed)
        self.prior = ParameterSpace(parameters, constraints)
        self.parameters, self.fixed, self.outputs = self.prior.names, self.prior.fixed, _names("outputs", outputs)
        self.inputs, self.curve = _names("inputs", inputs), _names("curve", curve)
        self.fidelity = _checked_fidelity(fidelity, field is not None, derivatives)
        chosen = () if fidelity is None else (fidelity.name,)
        self._check_names(categories := _names("categories", categories))
        # A run is a point: the inputs that take one value a run, then the parameters. A category's value is its code.
        # A fidelity is the first of those inputs, and the field is all at its last level.
        self.conditions = chosen + tuple(name for name in self.inputs if name not in self.curve)
        self.arguments = self.conditions + self.parameters
        self.keywords = self.inputs + chosen + self.prior.declared  # all that the simulator is given
        self.calibrates, self.stochastic = field is not None, bool(stochastic)
        if field is None and (noise is not None or discrepancy):
            raise InputError(
                "noise and discrepancy describe measurements, but there is no field; give it, or omit them."
            )
        measured = self.outputs if self.calibrates else ()
        models = {y: noise_model(y, one) for y, one in by_name("noise", noise, measured).items()}
        stated = [one for model in models.values() for one in model.settings.values() if isinstance(one, str)]
        self._named = (*self.keywords, *self.outputs, *stated, *RUN_COLUMNS)
        self._headers = self._checked_headers({} if columns is None else columns)
        given = (
            [ranges.spanning(self.inputs, inputs, curve, categories)] if field is None else self._field_tables(field)
        )
        tables = self._with_kinds(field_tables.sorted_out(given, self.inputs, measured), curve, categories)
        self.field = field_tables.read_field(tables, self.conditions[len(chosen) :], self.curve, models)
        self.inputs_of = dict.fromkeys(self.outputs, self.inputs) | {y: t.inputs for t in tables for y in t.outputs}
        self.skipped, self.several_tables = field_tables.skipped(tables), len(tables) > 1
        self.derivatives = self._differentiable(_names("derivatives", derivatives))
        # What a run returns: the outputs, and then each one's derivatives.
        self.returned = self.outputs + tuple(derivative_name(y, x) for y in self.outputs for x in self.derivatives)
        limits.CONDITIONS.check(f"{given[0].title} has", len(self.field.conditions) * self.calibrates)
        self._set_grid(curve)
        self.after_end = after_end_of(after_end, self.grid, {y: self.axis(y) for y in self.outputs})

        spans = ranges.of_inputs(tables, self.inputs, inputs if isinstance(inputs, Mapping) else {})
        if fidelity is not None:
            self.field = replace(self.field, conditions=np.insert(self.field.conditions, 0, fidelity.last, axis=1))
            spans[fidelity.name] = 0, fidelity.last
        self.box: Array = np.array([spans[name] for name in self.conditions]).reshape(-1, 2)
        counts = np.array([len(self.levels.get(name, ())) for name in self.conditions], np.intp)
        self.scale = replace(Scale.between(self.box[:, 0], self.box[:, 1]), category_counts=counts) + self.prior.scale
        if fidelity is not None:  # only now, since its levels have an order, which a category's have not
            self.levels[fidelity.name] = fidelity.levels

        every = [
            Input(x, j, None if x in self.levels else np.ptp(spans[x]) / 3 or 1.0, x in self.curve)
            for j, x in enumerate(self.conditions + self.curve)
        ]
        own = {y: tuple(x for x in every if x.name in self.inputs_of[y]) for y in measured}
        self._set_errors(ErrorModel.stated(self.field, models, discrepancy, own))
        doubts = field_tables.doubts(tables) if self.calibrates else []
        self.doubts = [*(text for one in given for text in one.frame.attrs.get("doubts", ())), *doubts]
        for text in [*doubts, *self.errors.costs(self.field)]:
            warnings.warn(text, InputWarning, stacklevel=2)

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

    def at_last_level(self, points: Array) -> Any:
        """Which of the points (N, d + p) are of the simulator that is to be calibrated."""
        return np.ones(len(points), bool) if self.fidelity is None else points[:, 0] == self.fidelity.last

    def parameters_of(self, particles: Rows) -> Rows:
        """θ, of particles (..., unknowns)."""
        return particles[..., : len(self.parameters)]

    def axis(self, output: str) -> tuple[str, ...]:
        """The curve's inputs along which an output, or a derivative of one, comes back."""
        name = (
            self.outputs[(self.returned.index(output) - len(self.outputs)) // len(self.derivatives)]
            if output not in self.outputs
            else output
        )
        return tuple(x for x in self.curve if x in self.inputs_of[name])

    @cached_property
    def along(self) -> Any:
        """Where on the grid each of what a run returns has values: (returned, G)."""
        return np.array([self.grid.along(self.axis(name)) for name in self.returned])

    @cached_property
    def needed(self) -> Any:
        """Where each output must be a number: (outputs, G). With several tables, only where it was measured."""
        if not self.several_tables:
            return self.along[: len(self.outputs)]
        used = np.array(
            [np.isin(np.arange(len(self.field.positions)), m.position) for m in self.field.outputs.values()]
        )
        return used if self.grid.weights is None else (abs(self.grid.weights).T @ used.T.astype(float)).T > 0

    @property
    def possible(self) -> float:
        """How many different runs could tell of the measurements; endless, unless the parameters are a few whole
        numbers."""
        every = self.prior.every
        return (
            math.inf
            if every is None or self.stochastic or (self.conditions and not self.calibrates)
            else len(every) * len(self.field.conditions)
        )

    def returned_for(self, output: str) -> list[int]:
        """Where an output and its derivatives are among what a run returns."""
        return [self.returned.index(name) for name in (output, *(derivative_name(output, x) for x in self.derivatives))]

    def table(self, source: TableLike, argument: str, broadcast: bool = False) -> Table:
        """A table whose headers and categories are read as this problem's."""
        table = Table.of(source, argument, broadcast).matching([*self._named, *self.returned], self._headers)
        return replace(table, categories=self.levels, dated=self.grid.dated)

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

    def unpooled(self) -> Problem:
        """This problem with each row of the field a setting of its own."""
        other = copy.copy(self)
        other.field = replace(self.field, outputs={y: one.unpooled() for y, one in self.field.outputs.items()})
        return other

    def extended(self, output: str, x: Array) -> Problem:
        """This problem with only one output, whose field vector goes on to the inputs x (N, conditions + curve)."""
        other, d = copy.copy(self), len(self.conditions)
        other.field = self.field.extended(output, x[:, :d], x[:, d:])
        if self.curve:
            other.grid = self.grid.toward(other.field.positions, "every prediction")
        return other

    def _set_errors(self, errors: ErrorModel) -> None:
        """A particle is θ followed by what is unknown of the errors; `unknowns` is its prior."""
        for name in set(errors.settings) & set(self.prior.declared):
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

    def _field_tables(self, field: Any) -> list[Table]:
        several = isinstance(field, list | tuple) and len(field) > 0
        tables = [
            Table.of(one, f"field[{i}]" if several else "field").matching(self._named, self._headers)
            for i, one in enumerate(field if several else [field])
        ]
        for name in self.inputs + self.outputs:
            if not any(name in table.frame for table in tables):
                header, columns = self._headers.get(name, name), [one for table in tables for one in table.frame]
                title = "None of the field's tables has a" if len(tables) > 1 else f"{tables[0].title} has no"
                hint = "" if name in self._headers else f' If its header is another, map "{name}" to it in columns.'
                raise InputError(
                    f'{title} column "{header}"; {"they have" if len(tables) > 1 else "it has"} {listed(columns)}.'
                    f"{suggestion(header, columns)}{hint}"
                )
        return tables

    def _with_kinds(self, tables: list[FieldTable], curve: Any, categories: tuple[str, ...]) -> list[FieldTable]:
        """Settles which inputs are words and which are dates, by all the tables together."""
        self.levels, dated = ranges.kinds(
            tables, self.inputs, curve if isinstance(curve, Mapping) else dict.fromkeys(self.curve), categories
        )
        self.grid = Grid(self.curve, np.empty((1, 0)), words=self.levels, dated=dated)
        return [replace(one, table=replace(one.table, categories=self.levels, dated=dated)) for one in tables]

    def _set_grid(self, curve: Any) -> None:
        self.grid = replace(self.grid, rows=self.field.positions)
        if isinstance(curve, Mapping) and curve:
            self.grid = self.grid.covering(curve)
        limits.CURVE.check("The problem has", max(len(self.grid), len(self.field.positions)))
        if not self.calibrates:  # the curve is wanted on its own grid, in the user's order
            self.grid, self.field = replace(self.grid, weights=None), replace(self.field, positions=self.grid.rows)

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
        for role, names in (
            ("a parameter", self.prior.declared),
            ("an input", self.inputs),
            ("an output", self.outputs),
            ("the fidelity", [self.fidelity.name] if self.fidelity else []),
        ):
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
            raise InputError(f'"{name}" is in both curve and categories; along a curve, name them by words.')


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument is a {type(problem).__name__}; it should be the Problem.")


def _checked_fidelity(fidelity: Any, calibrates: bool, derivatives: Any) -> Fidelity | None:
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise InputError(f'fidelity is {fidelity!r}; give one such as Fidelity("cells", [20, 80, 320]).')
    if fidelity is not None and not calibrates:
        raise InputError("fidelity serves a calibration, but there is no field; give it, or omit fidelity.")
    if fidelity is not None and _names("derivatives", derivatives):
        raise InputError("fidelity and derivatives cannot be used together; give one of them.")
    return fidelity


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
