"""The design space: the points at which the simulator can be run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array, Index, Mask, Rows, distinct_rows, find_rows
from seqdesign.parameters.scale import Scale
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.fidelity import Fidelity
from seqdesign.simulator.grid import point_text
from seqdesign.tables.labels import label_key
from seqdesign.tables.table import Table


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """A *point* is a run's d inputs followed by its p parameters. A curve's inputs are no part of it.

    A category is held as its index among the labels. A fidelity is the first input, and is held as its level's index.

    Attributes:
        parameters: The space of θ.
        inputs: The names of the inputs that take one value a run.
        box: Their ranges, (d, 2).
        conditions: The distinct values (m, d) of those inputs in the measurements, all at the last fidelity level.
        categories: The labels of each input that has them. That includes the fidelity, and a curve's inputs.
        experiment_inputs: The inputs whose values are separate experiments.
        fidelity: None if the simulator has only one level.
        stochastic: Whether runs at one point may differ.
        measured: Whether there are measurements. Without them runs go anywhere in the box, and not to the conditions.
    """

    parameters: ParameterSpace
    inputs: tuple[str, ...]
    box: Array
    conditions: Array
    categories: Mapping[str, tuple[Any, ...]]
    experiment_inputs: tuple[str, ...]
    fidelity: Fidelity | None
    stochastic: bool
    measured: bool

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        """The names of a point's columns."""
        return self.inputs + self.parameters.names

    @cached_property
    def scale(self) -> Scale:
        """The map from points to the unit cube. Fidelity levels have an order, so they are scaled as numbers."""
        counts = np.zeros(len(self.inputs), np.intp)
        counts[self.condition_columns] = [len(self.categories.get(name, ())) for name in self.condition_inputs]
        return replace(Scale.between(self.box[:, 0], self.box[:, 1]), category_counts=counts) + self.parameters.scale

    @cached_property
    def condition_columns(self) -> slice:
        """The columns of a point that say which condition it is: the inputs other than the fidelity."""
        return slice(bool(self.fidelity), len(self.inputs))

    @property
    def condition_inputs(self) -> tuple[str, ...]:
        """The names of those columns."""
        return self.inputs[self.condition_columns]

    @property
    def last_level(self) -> int:
        """The index of the level that is calibrated. Without a fidelity, every point is at level 0."""
        return 0 if self.fidelity is None else len(self.fidelity.levels) - 1

    @property
    def size(self) -> float:
        """How many different runs there are at the last level. It is infinite unless every parameter is an integer."""
        values = self.parameters.all_values
        if values is None or self.stochastic or (self.inputs and not self.measured):
            return math.inf
        return len(values) * len(self.conditions)

    def theta(self, points: Rows) -> Rows:
        """The columns of θ, as a view of points (..., d + p)."""
        return points[..., len(self.inputs) :]

    def level_of(self, points: Array) -> Index:
        """The index of each point's fidelity level."""
        return np.zeros(len(points), np.intp) if self.fidelity is None else points[:, 0].astype(np.intp)

    def at_last_level(self, points: Array) -> Mask:
        return self.level_of(points) == self.last_level

    def with_level(self, points: Array, level: Any) -> Array:
        """A copy of the points at another level, or at a level each."""
        points = points.copy()
        points[:, : self.condition_columns.start] = np.reshape(level, (-1, 1))
        return points

    def condition_of(self, points: Array) -> Index:
        """The index of each point's condition, or −1 for inputs at which nothing was measured."""
        return find_rows(points[:, self.condition_columns], self.conditions[:, self.condition_columns])

    def experiment_of(self, points: Array) -> Index:
        """The index of each point's experiment, or −1 if no such experiment was measured."""
        columns = self.experiment_columns
        return find_rows(points[:, columns], distinct_rows(self.conditions[:, columns])[0])

    def check_experiments(self, points: Array, table: Table) -> None:
        """Refuse a table with a row whose inputs, in `points`, are of no experiment."""
        for row in np.flatnonzero(self.experiment_of(points) < 0)[:1]:
            raise InputError(
                f"{table.title} has {self.label(points[row], self.experiment_inputs)} in {table.place(row)}, but no "
                "such experiment was measured."
            )

    def label(self, point: Array, inputs: tuple[str, ...]) -> str:
        """Some of a point's inputs as text, such as ``storm = may``."""
        values = {name: point[self.inputs.index(name)] for name in inputs}
        labels = {name: self.categories[name][int(values[name])] for name in inputs if name in self.categories}
        return point_text(values | labels)

    @property
    def experiment_columns(self) -> list[int]:
        return [self.inputs.index(name) for name in self.experiment_inputs]

    def restricted(self, conditions: Index | list[int]) -> DesignSpace:
        """This space with only some of its conditions."""
        return replace(self, conditions=self.conditions[conditions])

    def at_every_condition(self, theta: Array) -> Array:
        """The points (P · m, d + p) that pair each θ (P, p) in turn with each of the m conditions."""
        return np.hstack([np.tile(self.conditions, (len(theta), 1)), np.repeat(theta, len(self.conditions), axis=0)])

    def feasible(self, points: Array, made: Array | None = None) -> Mask:
        """Whether each point may be run, after the points that were `made`. Only a random simulator may repeat one."""
        allowed = self.parameters.feasible(self.theta(points)) & (self.experiment_of(points) >= 0)
        return allowed if made is None or self.stochastic else allowed & (find_rows(points, made) < 0)

    def values_at(self, point: Array) -> dict[str, Any]:
        """A point's values by name, followed by the fixed parameters. A category is given as its label."""
        values: dict[str, Any] = dict(zip(self.arguments, point.tolist(), strict=True))
        for name in self._discrete:
            values[name] = self.categories[name][int(values[name])] if name in self.inputs else round(values[name])
        return values | self.parameters.fixed

    @cached_property
    def _discrete(self) -> list[str]:
        """The inputs that are categories, and the parameters that are integers."""
        integers = itertools.compress(self.parameters.names, self.parameters.is_integer)
        return [*(name for name in self.inputs if name in self.categories), *integers]

    def point_of(self, values: Mapping[str, Any]) -> Array | None:
        """The inverse of `values_at`, for a run that may have been made under another statement of the problem.

        Returns None if this space has no such point. That is so for an unknown category or experiment, another value
        of a fixed parameter, a fraction for an integer, and a value that a log scale cannot take.
        """
        codes = [self.code_of(name, values[name]) for name in self.arguments]
        if None in codes or any(values[name] != value for name, value in self.parameters.fixed.items()):
            return None
        point = np.array(codes, float)
        if not np.isfinite(point).all():
            raise ValueError("an argument is not a finite number")
        fraction = (self.parameters.is_integer & (self.theta(point) % 1 != 0)).any()
        unknown = fraction or (self.scale.logged & (point <= 0)).any() or self.experiment_of(point[None])[0] < 0
        return None if unknown else point

    def code_of(self, name: str, value: Any) -> float | None:
        """An argument's value as a point holds it, or None for a label that is unknown."""
        labels = [label_key(str(label)) for label in self.categories.get(name, ())]
        if not labels and not isinstance(value, str):
            return float(value)
        return labels.index(key) if (key := label_key(str(value))) in labels else None
