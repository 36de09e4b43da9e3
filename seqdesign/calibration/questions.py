"""From what a user asks of a calibration to a checked question."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial
from torch import Tensor

from seqdesign.errors import ExtrapolationWarning, InputError, check_choice, listed
from seqdesign.numerics.arrays import Array, Index
from seqdesign.problem.field_tables import setting_column
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.surrogate import Source
from seqdesign.tables.table import Table

# Beyond the measurements by more than this share of their range is far.
FAR = 0.25
KINDS = ("reality", "measurement", "model", "discrepancy")


@dataclass(frozen=True)
class Question:
    """What is to be predicted, and where."""

    output: str
    of: str  # one of `KINDS`; or "reading", what the instrument would show of reality but for its noise;
    # or "continuation", a measurement whose error correlates with those of the field's own series
    x: Array  # (N, conditions + curve)
    noise: Array  # (N,): the sd of a new measurement, at the level that the field's were merged at
    given: Mapping[str, Array] = field(default_factory=dict)  # its errors' settings that differ by row

    @classmethod
    def at(cls, problem: Problem, output: str, of: str, x: Array, table: Table | None = None) -> Question:
        """A setting that is a column comes from the `table` if that has it, and else from the nearest measurement."""
        measured, errors, given = problem.field.outputs[output], problem.errors.outputs[output], {}
        noise = np.full(len(x), measured.noise)
        if measured.rows.given and not errors.plain:
            seen = np.nan_to_num(problem.field.locations(output))[measured.rows.location]
            span = np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), 1)
            nearest = (
                spatial.KDTree(seen / span).query(np.nan_to_num(x) / span)[1]
                if seen.shape[1]
                else np.zeros(len(x), int)
            )
            given = {key: column[nearest] for key, column in measured.rows.given.items()}
        for key, column in errors.model.settings.items():
            if of == "measurement" and table is not None and isinstance(column, str) and column in table.frame:
                given[key] = setting_column(table, errors.model, key)
        return cls(output, of, x, given.get("sd", noise), given)

    def __getitem__(self, rows: slice | Index) -> Question:
        return Question(
            self.output, self.of, self.x[rows], self.noise[rows], {key: one[rows] for key, one in self.given.items()}
        )


def question(problem: Problem, x: Any, of: str, output: str | None, planned: bool = False) -> tuple[Question, pd.Index]:
    """The question, and the index that its answer should have. Measurements that are `planned` may lie anywhere."""
    check_choice("of", of, KINDS)
    if output is None and len(problem.outputs) > 1:
        raise InputError(f"The problem has the outputs {listed(problem.outputs)}; say which, with output=.")
    output = problem.outputs[0] if output is None else output
    check_choice("output", output, problem.outputs)
    table = table_of(problem, problem.inputs_of[output], x)
    own = np.isin(names := problem.conditions + problem.curve, problem.inputs_of[output])
    points = problem.field.locations(output)[:1].repeat(
        len(table.frame), 0
    )  # for the inputs that it does not depend on
    points[:, own] = table.matrix(tuple(name for name in names if name in problem.inputs_of[output]))
    problem.extended(output, points)  # refuses points beyond a curve's grid
    if not planned:
        _warn_if_far(problem, output, points)
    return Question.at(problem, output, of, points, table), table.frame.index


def check_finite(values: Tensor) -> None:
    if not values.isfinite().all():
        raise InputError("The simulator gives NaN or infinity at some of these inputs, so they cannot be predicted.")


def warn_if_coarse(source: Source, asked: Question, particle: Array, sd: Array) -> None:
    """Interpolation's own error is in no interval, so say where it is larger than the prediction's `sd` (N,)."""
    problem = source.problem
    if len(axis := problem.axis(asked.output)) != 1 or asked.of == "discrepancy":
        return
    curve = source.run_near(problem.parameters_of(particle))[problem.outputs.index(asked.output)]
    positions = asked.x[:, len(problem.conditions) :]
    error = np.abs(problem.grid.roughness(positions, curve))
    if (excess := error - sd - 1e-9 * np.nanmax(np.abs(curve))).max() > 0:
        name, worst = axis[0], excess.argmax()
        warnings.warn(
            f"At {problem.grid.described(positions[worst])} the curve is interpolated, with an error of about "
            f"{error[worst]:.2g} that the interval leaves out. Give the problem a finer grid: "
            f'curve={{"{name}": values}}.',
            ExtrapolationWarning,
            stacklevel=3,
        )


def table_of(problem: Problem, inputs: tuple[str, ...], x: Any) -> Table:
    if not inputs and (x is None or (isinstance(x, Mapping) and not x)):
        x = pd.DataFrame(index=[0])
    if not isinstance(x, pd.DataFrame | Mapping | str | PathLike):
        dates = getattr(getattr(x, "dtype", None), "kind", "") == "M" and isinstance(x, np.ndarray | np.generic)
        values = np.atleast_1d(np.array(np.datetime_as_string(x) if dates else x, dtype=object))
        values = values[:, None] if values.ndim == 1 and len(inputs) == 1 else np.atleast_2d(values)
        if values.shape[1:] != (len(inputs),):
            raise InputError(f"x has shape {values.shape}; give a DataFrame or dict with the columns {listed(inputs)}.")
        x = pd.DataFrame(
            values,
            columns=list(inputs),
            index=x.index if isinstance(x, pd.Series) and len(x) == len(values) else None,
        )
    return problem.table(x, "x", broadcast=True)


def _warn_if_far(problem: Problem, output: str, points: Array) -> None:
    seen = problem.field.locations(output)
    for name, column, known in zip(problem.conditions + problem.curve, points.T, seen.T, strict=True):
        beyond = np.maximum(known.min() - column, column - known.max())
        if name not in problem.levels and beyond.max() > FAR * np.ptp(known):
            ends = problem.grid.shown(name, np.array([column[beyond.argmax()], known.min(), known.max()]))
            at, low, high = (f"{end:g}" if isinstance(end, float) else end for end in ends)
            warnings.warn(
                f"{name} = {at} is far outside the measurements ({low} to {high}). "
                "Nothing has tested the model there, so the intervals may be much too narrow.",
                ExtrapolationWarning,
                stacklevel=4,
            )
