"""From what a user asks of a calibration to a checked question."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial
from torch import Tensor

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.errors import ExtrapolationWarning, InputError, check_choice, listed
from seqdesign.numerics.arrays import Array, Index, Mask, distinct_rows
from seqdesign.observation.model import ObservationModel
from seqdesign.observation.noise.model import setting_column
from seqdesign.simulator.grid import ADD_A_ROW
from seqdesign.simulator.interface import Interface
from seqdesign.surrogate.surrogate import interpolation_error
from seqdesign.tables.images import is_xarray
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
    pixels: int = 0  # if it was asked with an image: how many pixels that has, with those that were left out

    @classmethod
    def at(cls, observations: ObservationModel, output: str, of: str, x: Array, table: Table | None = None) -> Question:
        """A setting that is a column comes from the `table` if that has it, and else from the nearest measurement."""
        measured, errors, given = observations.field.outputs[output], observations.errors[output], {}
        noise = np.full(len(x), measured.noise)
        if measured.rows.given and not errors.plain:
            seen = np.nan_to_num(observations.field.locations(output))[measured.rows.location]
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


def question(
    target: LogPosterior[Any], x: Any, of: str, output: str | None, theta: Array, planned: bool = False
) -> tuple[Question, pd.Index]:
    """The question, and the index that its answer should have. Measurements that are `planned` may lie anywhere.

    An image's holes are left out: the pixels that have no coordinates, or no value in a run near the typical `theta`.
    """
    interface, observations = target.surrogate.interface, target.observations
    check_choice("of", of, KINDS)
    if output is None and len(interface.outputs) > 1:
        raise InputError(f"The problem has the outputs {listed(interface.outputs)}; say which, with output=.")
    output = interface.outputs[0] if output is None else output
    check_choice("output", output, interface.outputs)
    inputs = observations.inputs_of(output)
    table = table_of(target, output, x)
    pixels = len(table.frame) if len(table.shape) > 1 else 0
    if pixels:
        table = table.rows(np.isfinite(table.matrix(inputs, gaps=True)).all(1))
    # An input that the output does not depend on keeps its value in the first measurement.
    points = observations.field.locations(output)[:1].repeat(len(table.frame), 0)
    points[:, [one.column for one in observations.errors[output].inputs]] = table.matrix(inputs)
    interface.check_locations(output, points, table)
    if pixels and (solid := _has_values(target, output, points, theta)).any():
        table, points = table.rows(solid), points[solid]
    if not planned:
        _warn_if_far(interface, observations.field.locations(output), points)
    return replace(Question.at(observations, output, of, points, table), pixels=pixels), table.frame.index


def answer(asked: Question, columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
    """The answer as a table. For an image it has a row for every pixel, with NaN in the holes."""
    frame = pd.DataFrame(dict(columns), index=index)
    return frame.reindex(range(asked.pixels)) if asked.pixels else frame


def _has_values(target: LogPosterior[Any], output: str, points: Array, theta: Array) -> Mask:
    """Whether a run near θ has a value of the output at each of the points (N, conditions + curve)."""
    interface = target.surrogate.interface
    conditions, which = distinct_rows(points[:, : len(interface.space.inputs)])
    weights, found = interface.weights_to(points), np.empty(len(points), bool)
    for i, condition in enumerate(conditions):
        curve = target.surrogate.run_near(np.append(condition, theta))[interface.outputs.index(output)]
        found[which == i] = np.isfinite(weights[np.flatnonzero(which == i)] @ curve)
    return found


def check_finite(values: Tensor) -> None:
    if not values.isfinite().all():
        raise InputError("The simulator gives NaN or infinity at some of these inputs, so they cannot be predicted.")


def warn_if_coarse(target: LogPosterior[Any], asked: Question, particle: Array, sd: Array) -> None:
    """Interpolation's own error is in no interval, so say where it is larger than the prediction's `sd` (N,)."""
    interface = target.surrogate.interface
    if len(axis := interface.axis(asked.output)) != 1 or asked.of == "discrepancy":
        return
    error = interpolation_error(target.surrogate, asked.output, asked.x, target.observations.theta(particle))
    if (error > sd).any():
        name, worst, positions = axis[0], (error - sd).argmax(), asked.x[:, len(interface.space.inputs) :]
        finer = f'Give the problem a finer grid: curve={{"{name}": values}}.'
        warnings.warn(
            f"At {interface.grid.described(positions[worst])} the curve is interpolated. The interval leaves out that "
            f"error, which may be as large as {error[worst]:.2g}. "
            f"{ADD_A_ROW if interface.space.experiment_inputs else finer}",
            ExtrapolationWarning,
            stacklevel=3,
        )


def table_of(target: LogPosterior[Any], output: str, x: Any) -> Table:
    """The user's `x` as a table. An array's columns are the output's inputs, in the order that the problem states."""
    interface = target.surrogate.interface
    inputs = [name for name in interface.keywords if name in target.observations.inputs_of(output)]
    if not inputs and (x is None or (isinstance(x, Mapping) and not x)):
        x = pd.DataFrame(index=[0])
    if isinstance(x, pd.Series) and set(inputs) <= set(x.index):  # one row of a table
        x = x.to_dict()
    if not isinstance(x, pd.DataFrame | Mapping | str | PathLike) and not _has_coordinates(x, inputs):
        dates = getattr(getattr(x, "dtype", None), "kind", "") == "M" and isinstance(x, np.ndarray | np.generic)
        values = np.atleast_1d(np.array(np.datetime_as_string(x) if dates else x, dtype=object))
        values = values[:, None] if values.ndim == 1 and len(inputs) == 1 else np.atleast_2d(values)
        if values.shape[1:] != (len(inputs),):
            raise InputError(f"x has shape {values.shape}; give a DataFrame or dict with the columns {listed(inputs)}.")
        x = pd.DataFrame(
            values,
            columns=inputs,
            index=x.index if isinstance(x, pd.Series) and len(x) == len(values) else None,
        )
    return interface.table(x, "x", broadcast=True)


def _has_coordinates(x: Any, inputs: list[str]) -> bool:
    """Whether it is an xarray image over the inputs. A DataArray of one dimension holds the input's values."""
    return is_xarray(x) and x.ndim > 1 and set(inputs) <= set(x.coords)


def _warn_if_far(interface: Interface, seen: Array, points: Array) -> None:
    """`seen` holds the locations that were measured."""
    for name, column, known in zip(interface.space.inputs + interface.grid.names, points.T, seen.T, strict=True):
        beyond = np.maximum(known.min() - column, column - known.max())
        if name not in interface.space.categories and beyond.max() > FAR * np.ptp(known):
            ends = interface.grid.shown(name, np.array([column[beyond.argmax()], known.min(), known.max()]))
            at, low, high = (f"{end:g}" if isinstance(end, float) else end for end in ends)
            warnings.warn(
                f"{name} = {at} is far outside the measurements ({low} to {high}). "
                "Nothing has tested the model there, so the intervals may be much too narrow.",
                ExtrapolationWarning,
                stacklevel=4,
            )
