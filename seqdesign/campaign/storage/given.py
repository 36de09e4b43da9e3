"""A table of earlier runs, read for a journal whose problem has since lost some of its measurements."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from seqdesign.campaign.record import Record
from seqdesign.campaign.storage.layout import Layout
from seqdesign.numerics.arrays import Mask
from seqdesign.simulator.runs import Runs, read_runs
from seqdesign.tables.labels import label_key
from seqdesign.tables.table import Table, TableLike


def read_given(layout: Layout, record: Record, source: TableLike) -> Runs | None:
    """The runs in a table, without what the journal has and the problem no longer does. None if no run is left.

    Any other unknown label or column is refused as usual, since it may be a mistake.
    """
    interface = replace(layout.interface, space=layout.space_with_all_words)
    table = interface.table(source, "runs")
    is_gone = _of_lost_conditions(record, table)
    for name in (name for name in layout.lost_inputs if name in table.frame):  # the rows of a table that was deleted
        is_gone |= [np.ndim(cell) == 0 and cell == cell and cell is not None for cell in table.cells(name)]
    lost = [name for name in (*layout.lost_inputs, *layout.lost_outputs) if name in table.frame]
    if not lost and not is_gone.any():
        return read_runs(interface, source)
    return None if is_gone.all() else read_runs(interface, table.frame[~is_gone].drop(columns=lost))


def _of_lost_conditions(record: Record, table: Table) -> Mask:
    """Which rows are of a category or an experiment that the journal has runs of, and the problem lacks."""
    space, names = record.space, record.space.condition_inputs
    middle = space.parameters.from_cube(np.full((1, len(space.parameters.names)), 0.5))
    valid = space.values_at(space.at_every_condition(middle)[0])
    conditions = ({name: entry.arguments[name] for name in names} for entry in record.entries if entry.point is None)
    lost = {_key(one.values()) for one in conditions if space.point_of(valid | one) is None}
    if not lost:
        return np.zeros(len(table.frame), bool)
    return np.array([_key(row) in lost for row in zip(*map(table.cells, names), strict=True)])


def _key(condition: Any) -> tuple[str, ...]:
    return tuple(f"{one:.12g}" if isinstance(one, float) else label_key(str(one).strip()) for one in condition)
