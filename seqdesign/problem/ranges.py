"""What values each input takes: numbers in a range, dates, or words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError
from seqdesign.parameters.margins import bounds
from seqdesign.problem.field_tables import FieldTable
from seqdesign.tables.dates import has_zone, zone_doubt
from seqdesign.tables.table import Table


def spanning(names: tuple[str, ...], inputs: Any, curve: Any, categories: tuple[str, ...]) -> Table:
    """Without a field: a table that spans what is stated of the inputs, to stand where the measurements' own would."""
    stated = (dict(inputs) if isinstance(inputs, Mapping) else {}) | (dict(curve) if isinstance(curve, Mapping) else {})
    columns, along = {}, [curve] if isinstance(curve, str) else list(curve)
    for name in names:
        if stated.get(name) is None or (name in along and not isinstance(curve, Mapping)):
            how = f'curve={{"{name}": values}}' if name in along else f'inputs={{"{name}": (low, high)}}'
            raise InputError(f'Without a field, nothing says what values "{name}" takes; give {how}.')
        values = list(stated[name]) if np.iterable(stated[name]) and not isinstance(stated[name], str) else []
        listing = name in along or name in categories or any(isinstance(value, str) for value in values)
        columns[name] = values if listing and values else list(bounds(f'The input "{name}"', stated[name]))
    rows = max(map(len, columns.values()), default=1)
    frame = pd.DataFrame({name: (values * rows)[:rows] for name, values in columns.items()}, index=range(rows))
    return Table(frame, "inputs")


def kinds(
    tables: Sequence[FieldTable],
    names: tuple[str, ...],
    grids: Mapping[str, Any],
    categories: tuple[str, ...],
    experiments: tuple[str, ...],
) -> tuple[dict[str, tuple[Any, ...]], frozenset[str]]:
    """The labels of each input that has them, and the inputs that are dates. `grids` has each of the curve's inputs."""
    labels, dated = {}, set()
    for name in names:
        cells = [
            one.table.rows(one.placed if name in (*grids, *experiments) else one.measured).cells(name)
            for one in tables
            if name in one.inputs
        ]
        column = Table(pd.DataFrame({name: pd.concat(cells, ignore_index=True)}), "The field")
        if name in grids and name not in categories and column.has_dates(name):
            dated.add(name)
        elif found := column.labels(name, name in categories + experiments):
            if name in grids and not all(isinstance(label, str) for label in found):
                continue
            if grids.get(name) is not None:  # a run may return more than was measured
                found = Table.of({name: [*found, *grids[name]]}, "curve").with_text([name]).labels(name, True)
            labels[name] = found
    return labels, frozenset(dated)


def zones(sources: Sequence[Table], dated: Iterable[str]) -> tuple[frozenset[str], list[str]]:
    """The inputs whose times have a zone in any of the tables; and a warning for each that has none in another."""
    zoned, doubts = set(), []
    for name in sorted(dated):
        titles = {has_zone(one.cells(name)): one.title for one in sources if name in one.frame}
        if True in titles:
            zoned.add(name)
        if len(titles) > 1:
            doubts.append(zone_doubt(titles))
    return frozenset(zoned), doubts


def of_inputs(
    tables: Sequence[FieldTable], names: tuple[str, ...], stated: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """The range over which each input is emulated."""
    found = {}
    for name in names:
        values = np.vstack([one.matrix((name,), one.measured) for one in tables if name in one.inputs])
        found[name] = low, high = values.min(), values.max()
        if stated.get(name) is not None and name not in (*tables[0].table.categories, *tables[0].table.dated):
            found[name] = bounds(f'The input "{name}"', stated[name])
            if low < found[name][0] or high > found[name][1]:
                raise InputError(
                    f'The input "{name}" has the range ({found[name][0]:g}, {found[name][1]:g}), but was measured from '
                    f"{low:g} to {high:g}; the range must cover the measurements."
                )
    return found
