"""A calibration problem, checked as it is stated."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.problem.columns import Table, TableLike
from seqdesign.problem.field import Field
from seqdesign.problem.grid import Grid
from seqdesign.problem.priors import Prior, bounds
from seqdesign.problem.scale import Scale

RUN_COLUMNS = ("run_id", "run_status", "run_seconds", "run_reason")


class Problem:
    """What is to be calibrated, against what.

    Args:
        parameters: Name → ``(low, high)`` for a uniform prior, or a frozen continuous ``scipy.stats`` distribution.
        outputs: The measured columns. With several, the simulator returns a mapping by these names.
        field: The measurements: a path, a DataFrame or a dict of columns. Rows may be unsorted or repeated.
        inputs: The columns that say where each measurement was made, or name → ``(low, high)`` for a range wider
            than the field's. May be empty.
        noise: The standard deviation of one measurement: a number, a column's name, or output → either.
        discrepancy: Must be False: this version takes the simulator to be right at the true parameters.
        curve: The inputs along which one run returns many values. A list of names, for the field's own distinct
            rows of them, sorted; or name → values, for a grid of your own that covers the field's.

    Raises:
        InputError: If any of these is wrong; the message says how.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        *,
        outputs: Iterable[str],
        field: TableLike | None = None,
        inputs: Iterable[str] | Mapping[str, tuple[float, float]] = (),
        noise: float | str | Mapping[str, float | str] | None = None,
        discrepancy: bool = False,
        curve: Iterable[str] | Mapping[str, Any] = (),
    ) -> None:
        self.prior = Prior(parameters)
        self.parameters = _names("parameters", parameters)
        self.inputs, self.outputs, self.curve = (
            _names("inputs", inputs),
            _names("outputs", outputs),
            _names("curve", curve),
        )
        self._check_names()
        if field is None:
            raise InputError("field is not given; pass the measurements as a path, a DataFrame or a dict of columns.")
        if discrepancy:
            raise InputError("discrepancy=True is not available in this version; leave it out.")

        # A run is a point: the inputs that take one value a run, then the parameters.
        self.conditions = tuple(name for name in self.inputs if name not in self.curve)
        self.arguments = self.conditions + self.parameters
        table = Table.of(field, "field")
        self.field = Field.read(table, self.conditions, self.curve, self.outputs, noise)
        own_grid = isinstance(curve, Mapping) and curve
        positions = self.field.positions
        self.grid = Grid.covering(dict(curve), positions) if own_grid else Grid(self.curve, positions)  # type: ignore[arg-type]
        ranges = {name: _range(name, table.numbers(name), inputs) for name in self.inputs}
        self.box: Array = np.array([ranges[name] for name in self.conditions]).reshape(-1, 2)
        self.scale = Scale.between(self.box[:, 0], self.box[:, 1]) + self.prior.scale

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

    def theta(self, points: Array) -> Array:
        """The parameters' columns of points (..., d + p)."""
        return points[..., len(self.conditions) :]

    def _check_names(self) -> None:
        if not self.outputs:
            raise InputError('outputs is empty; name the measured column, as in outputs=["time"].')
        roles = dict.fromkeys(RUN_COLUMNS, "a column of the table of runs")
        for role, names in ("a parameter", self.parameters), ("an input", self.inputs), ("an output", self.outputs):
            for name in names:
                if name in roles:
                    raise InputError(f'The name "{name}" is used twice, as {roles[name]} and as {role}; rename one.')
                roles[name] = role
        for name in self.curve:
            if name not in self.inputs:
                raise InputError(
                    f'curve names "{name}", which is not among the inputs ({listed(self.inputs)}); '
                    f"list it in inputs too.{suggestion(name, self.inputs)}"
                )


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


def _range(name: str, values: Array, inputs: Any) -> tuple[float, float]:
    """The range over which an input is emulated."""
    if not isinstance(inputs, Mapping):
        return values.min(), values.max()
    low, high = bounds(f'The input "{name}"', inputs[name])
    if values.min() < low or values.max() > high:
        raise InputError(
            f'The input "{name}" has the range ({low:g}, {high:g}), but was measured from {values.min():g} to '
            f"{values.max():g}; the range must cover the measurements."
        )
    return low, high
