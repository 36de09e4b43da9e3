"""Which positions along the curve belong to each experiment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from seqdesign.numerics.arrays import Array, Mask, distinct_rows, find_rows
from seqdesign.observation.field import Field
from seqdesign.problem.field_tables import FieldTable
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.grid import Grid


def rows_given(tables: Sequence[FieldTable], space: DesignSpace, data: Field, grid: Grid) -> Mask:
    """Boolean mask (experiments, G) of the rows of the grid that each experiment is given.

    An experiment has the positions of its own rows in the tables, even of rows with an empty measurement. On a grid of
    the user's own, it has the rows that its positions are interpolated from. It also has each row that lies no nearer
    to another experiment's range than to its own.
    """
    if not space.experiment_inputs:
        return np.ones((1, len(grid)), bool)
    listed = np.vstack([one.matrix(space.experiment_inputs + grid.names, one.placed) for one in tables])
    labels, positions = np.split(listed, [len(space.experiment_inputs)], axis=1)
    experiments = distinct_rows(space.conditions[:, space.experiment_columns])[0]
    pairs = [(find_rows(labels, experiments), distinct_rows(positions)[1])]
    pairs += [(space.experiment_of(space.conditions)[one.condition], one.position) for one in data.outputs.values()]
    experiment, position = (np.concatenate(part) for part in zip(*pairs, strict=True))
    own = [position[experiment == i] for i in range(len(experiments))]
    given = np.array([grid.rows_behind(one) for one in own])
    if grid.weights is None:
        return given
    distances = np.array([_distance_to_range(grid, data.positions[one]) for one in own])
    return given | (distances == distances.min(0))


def _distance_to_range(grid: Grid, positions: Array) -> Array:
    """How far each row of the grid (G,) lies outside the box around the positions, in units of the grid's span."""
    span = np.fmax.reduce(grid.rows) - np.fmin.reduce(grid.rows)
    outside = np.maximum(np.fmin.reduce(positions) - grid.rows, grid.rows - np.fmax.reduce(positions)).clip(0)
    shares = np.nan_to_num(outside / np.where(span > 0, span, 1.0), nan=np.inf)
    return np.where(np.isnan(grid.rows), 0.0, shares).sum(1)
