"""A calibration problem, as its user states it.

`Problem` checks the statement and compiles it to two parts, which are all that the rest of the package sees. The
`Interface` says how the simulator is called, and holds the design space. The `ObservationModel` holds the measurements.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from seqdesign import limits
from seqdesign.errors import InputError, InputWarning, by_name, listed, suggestion
from seqdesign.observation.errors import Discrepancy, Input, read_errors, slow_discrepancies
from seqdesign.observation.field import Field
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.custom import noise_model
from seqdesign.parameters.space import ParameterSpace, declared_names
from seqdesign.problem import field_tables, images, ranges, suspects
from seqdesign.problem.experiments import rows_given
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.endings import after_end_of
from seqdesign.simulator.fidelity import Fidelity
from seqdesign.simulator.grid import Grid
from seqdesign.simulator.interface import RUN_COLUMNS, Interface
from seqdesign.tables.table import TableLike

if TYPE_CHECKING:
    import xarray


class Problem:
    """A calibration problem: the parameters with their priors, and the measurements.

    Args:
        parameters: Name → ``(low, high)`` for a uniform prior, a frozen ``scipy.stats`` distribution, or a number to
            fix it at; or several names → a joint prior, as a multivariate distribution or a table of draws.
        outputs: The measured columns. With several, the simulator returns a mapping by these names.
        field: The measurements: a path, a DataFrame or a dict of columns. Rows may be unsorted or repeated. Or a
            list of tables, each with some of the outputs and the inputs that those depend on.
            An image is a dict of arrays of one shape, an xarray object or a NetCDF file, with NaN for a masked pixel.
            Without them there is nothing to calibrate, and a campaign improves the emulator.
        inputs: The columns that say where each measurement was made, or name → ``(low, high)`` for a range wider
            than the field's. May be empty.
        noise: The standard deviation of one measurement: a number, a column's name, None to infer it, a frozen
            distribution to infer it under that prior; or a model of the errors, such as ``LogNormal()``; or output →
            any of these.
        discrepancy: True adds a Gaussian-process bias b(x); a `Discrepancy` sets its prior. Or output → either.
        curve: The inputs along which one run returns many values. With a list of names, the simulator receives the
            distinct values of these columns, sorted. With name → values, it receives that grid, which must cover the
            measurements. With an image, it receives arrays of the image's shape, and returns one.
        categories: Inputs whose numbers are only labels. A column of words is a category without being named here.
            Along a curve, the labels are kept as text, so that wells such as ``007`` reach the simulator as words.
        stochastic: Whether a run is the simulator's mean response plus noise. It is the mean that is calibrated.
        derivatives: The parameters or inputs in which a run also returns derivatives, by names such as ``"dy/da"``.
        columns: Name → its header in the tables, as in ``{"time": "Time (s)"}``. Case and spaces need no mapping.
        constraints: What the parameters must meet: functions of them by name, or text such as ``"a <= b"``.
        after_end: How to pad a curve that ends early: ``"hold"`` its last value, or a number; or output → either.
        fidelity: An argument that gives cheaper, coarser versions of the simulator.
        experiments: An input, or a list of inputs, whose values are separate experiments. A run makes one experiment.
            It is given only that experiment's positions along the curve, and returns only the outputs measured in it.

    Attributes:
        parameters: The names of the parameters that are not fixed. `inputs`, `outputs`, `curve` and `experiments`
            likewise hold the names that were stated.
        arguments: The names of a point's columns: any fidelity, the inputs that take one value a run, and then the
            parameters.
        levels: Each categorical input, and any fidelity → its labels. A point holds the index of a label.

    Raises:
        InputError: If any of these is wrong; the message says how.
    """

    def __init__(
        self,
        parameters: Mapping[Any, Any],
        *,
        outputs: Iterable[str],
        field: TableLike | xarray.DataArray | Sequence[TableLike | xarray.DataArray] | None = None,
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
        experiments: str | Iterable[str] | None = None,
    ) -> None:
        # The names.
        fixed = sum(np.isscalar(one) for one in parameters.values()) if declared_names(parameters) else 0
        limits.PARAMETERS.check("The problem has", len(declared_names(parameters)) - fixed)
        prior = ParameterSpace(parameters, constraints)
        self.parameters, self.outputs, self.inputs = prior.names, _names("outputs", outputs), _names("inputs", inputs)
        self.curve, self.experiments = (
            _names("curve", curve),
            _names("experiments", () if experiments is None else experiments),
        )
        derivatives, categories = _names("derivatives", derivatives), _names("categories", categories)
        _check_fidelity(fidelity, field is not None, derivatives)
        levels = {} if fidelity is None else {fidelity.name: fidelity.levels}
        self._check_names(prior.declared, tuple(levels), categories)
        keywords = (*self.inputs, *levels, *prior.declared)

        # The measurements.
        if field is None and (noise is not None or discrepancy or self.experiments):
            raise InputError(
                "experiments, noise and discrepancy describe measurements, but there is no field; give it or omit them."
            )
        measured = () if field is None else self.outputs
        models = {y: noise_model(y, one) for y, one in by_name("noise", noise, measured).items()}
        stated = [one for model in models.values() for one in model.settings.values() if isinstance(one, str)]
        headers = _headers((*keywords, *self.outputs, *stated, *RUN_COLUMNS), {} if columns is None else columns)
        named = [name for name in categories if name in self.curve]
        curve, own_grids = field_tables.stated_grids(curve)
        if field is None:
            given = [ranges.spanning(self.inputs, inputs, curve, categories).with_text(named)]
        else:
            given = field_tables.read_tables(field, headers, self.inputs, self.outputs, named)
        tables = field_tables.sorted_out(given, self.inputs, measured)
        images.check_sizes(tables, self.curve)
        grids = curve if isinstance(curve, Mapping) else dict.fromkeys(self.curve)
        words, dated = ranges.kinds(tables, self.inputs, grids, categories, self.experiments)
        unread = [x for x in self.curve if x in words and x not in categories]
        tables = [one.with_input_kinds(words, dated) for one in tables]
        own_grids = [one.with_input_kinds(words, dated) for one in own_grids]
        zoned, doubts = ranges.zones([one.table for one in (*tables, *own_grids)], dated)
        doubts += [text for name in unread for text in suspects.unread_dates(name, words[name])]
        per_run = tuple(name for name in self.inputs if name not in self.curve)
        data = field_tables.read_field(tables, per_run, self.curve, models, doubts)
        limits.CONDITIONS.check(f"{given[0].title} has", len(data.conditions) * bool(measured))
        grid, data = _grid(Grid(self.curve, data.positions, words=words, dated=dated, zoned=zoned), curve, data)

        # The design space.
        spans = ranges.of_inputs(tables, self.inputs, inputs if isinstance(inputs, Mapping) else {})
        for name, labels in levels.items():
            data = replace(data, conditions=np.insert(data.conditions, 0, len(labels) - 1, axis=1))
            spans[name], per_run = (0, len(labels) - 1), (name, *per_run)
        box, self.levels = np.array([spans[name] for name in per_run]).reshape(-1, 2), words | levels
        space = DesignSpace(
            prior,
            per_run,
            box,
            data.conditions,
            self.levels,
            self.experiments,
            fidelity,
            bool(stochastic),
            bool(measured),
        )
        self.arguments = space.arguments
        _check_derivatives(derivatives, [name for name in space.arguments if name not in self.levels])

        # How the simulator is called.
        inputs_of = dict.fromkeys(self.outputs, self.inputs) | {y: one.inputs for one in tables for y in one.outputs}
        axes = {y: tuple(x for x in self.curve if x in inputs_of[y]) for y in self.outputs}
        padding, rows = after_end_of(after_end, grid, axes), rows_given(tables, space, data, grid)
        measured_at = {y: (one.condition, one.position) for y, one in data.outputs.items()}
        layouts = images.images_of([*own_grids, *tables], grid)
        self._interface = Interface(
            space, keywords, grid, axes, derivatives, padding, measured_at, rows, headers, layouts
        )

        # The observation model.
        every = [
            Input(x, j, None if x in words | levels else np.ptp(spans[x]) / 3 or 1.0, x in self.curve)
            for j, x in enumerate(per_run + self.curve)
        ]
        depends_on = {y: tuple(x for x in every if x.name in inputs_of[y]) for y in measured}
        errors, nuisances = read_errors(data, models, discrepancy, depends_on)
        for name in set(nuisances) & set(prior.declared):
            raise InputError(f'The name "{name}" is used twice, as a parameter and in the error model; rename it.')
        self._observations = ObservationModel(prior, data, errors, nuisances)

        doubts += [*field_tables.data_warnings(tables), *images.unused_dimensions(tables)] if measured else []
        self._data_warnings = [*(text for one in given for text in one.frame.attrs.get("doubts", ())), *doubts]
        self._empty_cells = field_tables.empty_cells(tables)
        for text in [*doubts, *slow_discrepancies(data, errors)]:
            warnings.warn(text, InputWarning, stacklevel=2)

    def __repr__(self) -> str:
        optional = {"curve": self.curve, "experiments": self.experiments}
        stated = {"parameters": self.parameters, "inputs": self.inputs, "outputs": self.outputs}
        stated |= {key: names for key, names in optional.items() if names}
        return f"Problem({', '.join(f'{key}={list(names)}' for key, names in stated.items())})"

    def _within(self, prior: ParameterSpace) -> Problem:
        """This problem with its prior cut to a part of its range."""
        if prior is self._observations.parameters:
            return self
        other = copy.copy(self)
        other._interface = replace(self._interface, space=replace(self._interface.space, parameters=prior))
        other._observations = replace(self._observations, parameters=prior)
        return other

    def _check_names(self, parameters: tuple[str, ...], fidelity: tuple[str, ...], categories: tuple[str, ...]) -> None:
        if not self.outputs:
            raise InputError('outputs is empty; name the measured column, as in outputs=["time"].')
        roles = dict.fromkeys(RUN_COLUMNS, "a column of the table of runs")
        stated = {
            "a parameter": parameters,
            "an input": self.inputs,
            "an output": self.outputs,
            "the fidelity": fidelity,
        }
        for role, names in stated.items():
            for name in names:
                if name in roles:
                    raise InputError(f'The name "{name}" is used twice, as {roles[name]} and as {role}; rename one.')
                roles[name] = role
        for argument, names in ("curve", self.curve), ("categories", categories), ("experiments", self.experiments):
            for name in names:
                if name not in self.inputs:
                    remedy = "name the column that tells them apart, and " * (argument == "experiments")
                    raise InputError(
                        f'{argument} names "{name}", which is not among the inputs ({listed(self.inputs)}); '
                        f"{remedy}list it in inputs too.{suggestion(name, self.inputs)}"
                    )
                if argument == "experiments" and name in self.curve:
                    raise InputError(f'"{name}" is in both curve and experiments; a run makes only one.')


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument is a {type(problem).__name__}; it should be the Problem.")


def _check_fidelity(fidelity: Any, calibrates: bool, derivatives: tuple[str, ...]) -> None:
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise InputError(f'fidelity is {fidelity!r}; give one such as Fidelity("cells", [20, 80, 320]).')
    if fidelity is not None and not calibrates:
        raise InputError("fidelity serves a calibration, but there is no field; give it, or omit fidelity.")
    if fidelity is not None and derivatives:
        raise InputError("fidelity and derivatives cannot be used together; give one of them.")


def _check_derivatives(names: tuple[str, ...], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(f'derivatives names "{name}"; it may name {listed(known)}.{suggestion(name, known)}')


def _headers(names: tuple[str, ...], columns: Any) -> dict[str, str | None]:
    """Each name that a table may hold → the header that `columns` states for it, or None."""
    if not isinstance(columns, Mapping) or not all(isinstance(header, str) for header in columns.values()):
        raise InputError(f'columns is {columns!r}; give name → header, as in {{"time": "Time (s)"}}.')
    for name, header in columns.items():
        if name not in names:
            turned = f' It maps a name to a header: "{header}" to "{name}".' if header in names else ""
            raise InputError(
                f'columns names "{name}", which is not among the parameters, inputs and outputs.'
                f"{turned or suggestion(name, names) or ' Remove its entry.'}"
            )
    return {name: columns.get(name) for name in names}


def _grid(positions: Grid, curve: Any, data: Field) -> tuple[Grid, Field]:
    """The simulator's grid: the field's `positions`, unless `curve` states one. Without measurements, the field is
    moved to that grid."""
    grid = positions.covering(curve) if isinstance(curve, Mapping) and curve else positions
    limits.CURVE.check("The problem has", max(len(grid), len(positions)))
    return (grid, data) if data.outputs else (replace(grid, weights=None), replace(data, positions=grid.rows))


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
