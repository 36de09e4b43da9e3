"""From what a user asks of a calibration to a checked question."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.calibration.prediction import KINDS, Question
from seqdesign.calibration.source import Source
from seqdesign.errors import ExtrapolationWarning, InputError, check_choice, listed
from seqdesign.numerics.arrays import Array
from seqdesign.problem.columns import Table
from seqdesign.problem.field import stated_noise
from seqdesign.problem.problem import Problem

# Beyond the measurements by more than this share of their range is far.
FAR = 0.25


def question(problem: Problem, x: Any, of: str, output: str | None) -> tuple[Question, pd.Index]:
    """The question, and the index that its answer should have."""
    check_choice("of", of, KINDS)
    if output is None and len(problem.outputs) > 1:
        raise InputError(f"The problem has the outputs {listed(problem.outputs)}; say which, with output=.")
    output = problem.outputs[0] if output is None else output
    check_choice("output", output, problem.outputs)
    table = _table(problem, x)
    noise = np.full(len(table.frame), problem.field.outputs[output].noise)
    if of == "measurement" and problem.noise_columns.get(output) in table.frame:
        noise = stated_noise(table, output, problem.noise_columns[output])
    points = table.matrix(problem.conditions + problem.curve)
    problem.extended(output, points)  # refuses points beyond a curve's grid
    _warn_if_far(problem, output, points)
    return Question(output, of, points, noise), table.frame.index


def warn_if_coarse(source: Source, asked: Question, particle: Array, sd: Array) -> None:
    """Interpolation's own error is in no interval, so say where it is larger than the prediction's `sd` (N,)."""
    problem = source.problem
    if len(problem.curve) != 1 or asked.of == "discrepancy":
        return
    curve = source.run_near(problem.parameters_of(particle))[problem.outputs.index(asked.output)]
    error = np.abs(problem.grid.roughness(asked.x[:, -1:], curve))
    if (excess := error - sd - 1e-9 * np.abs(curve).max()).max() > 0:
        name, worst = problem.curve[0], excess.argmax()
        warnings.warn(
            f"At {name} = {asked.x[worst, -1]:g} the curve is interpolated, with an error of about {error[worst]:.2g} "
            f'that the interval leaves out. Give the problem a finer grid: curve={{"{name}": values}}.',
            ExtrapolationWarning,
            stacklevel=3,
        )


def _table(problem: Problem, x: Any) -> Table:
    if not problem.inputs and (x is None or (isinstance(x, Mapping) and not x)):
        x = pd.DataFrame(index=[0])
    if not isinstance(x, pd.DataFrame | Mapping | str | PathLike):
        values = np.atleast_1d(np.array(x, dtype=object))
        values = values[:, None] if values.ndim == 1 and len(problem.inputs) == 1 else np.atleast_2d(values)
        if values.shape[1:] != (len(problem.inputs),):
            raise InputError(
                f"x has shape {values.shape}; give a DataFrame or dict with the columns {listed(problem.inputs)}."
            )
        x = pd.DataFrame(
            values,
            columns=list(problem.inputs),
            index=x.index if isinstance(x, pd.Series) and len(x) == len(values) else None,
        )
    return problem.table(x, "x", broadcast=True)


def _warn_if_far(problem: Problem, output: str, points: Array) -> None:
    seen = problem.field.settings(output)
    for name, column, known in zip(problem.conditions + problem.curve, points.T, seen.T, strict=True):
        beyond = np.maximum(known.min() - column, column - known.max())
        if name not in problem.levels and beyond.max() > FAR * np.ptp(known):
            warnings.warn(
                f"{name} = {column[beyond.argmax()]:g} is far outside the measurements ({known.min():g} to "
                f"{known.max():g}). Nothing has tested the model there, so the intervals may be much too narrow.",
                ExtrapolationWarning,
                stacklevel=4,
            )
