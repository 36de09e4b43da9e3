"""Which row of a stated covariance matrix belongs to each measurement."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, counted, listed
from seqdesign.numerics.arrays import Index
from seqdesign.tables.dates import is_date, read_dates
from seqdesign.tables.labels import are_row_numbers, find_labels
from seqdesign.tables.table import Table

INDEX = "the index"


def covariance_rows(
    output: str, size: int, labels: Sequence[Any], parts: Sequence[tuple[Table, Index]], doubts: list[str]
) -> Index:
    """The matrix's row for each measurement. `parts` are the tables, each with the rows that measure the output.

    A matrix with `labels` goes by the column of the field that holds them. Otherwise it goes by position, and has a row
    for each measurement or for each row of the tables.
    """
    if labels and (rows := _by_labels(output, labels, parts)) is not None:
        return rows
    filled = np.concatenate([np.isin(np.arange(len(table.frame)), rows) for table, rows in parts])
    if size not in (filled.sum(), len(filled)):
        raise InputError(
            f'The covariance of "{output}" has {counted(size, "row")}, and there are '
            f"{counted(filled.sum(), 'measurement')} of it."
        )
    if labels and not are_row_numbers(labels, 1):
        doubts.append(
            f'The covariance of "{output}" has the labels {listed(labels)}, and no column of the field holds them. '
            "Its rows are taken in the order of the field's. Add such a column, or label the rows 1, 2, 3 and so on."
        )
    return np.flatnonzero(filled) if size == len(filled) else np.arange(size)


def _by_labels(output: str, labels: Sequence[Any], parts: Sequence[tuple[Table, Index]]) -> Index | None:
    """None if no column holds the labels."""
    measured = [table.rows(rows) for table, rows in parts]
    found = {name: (cells, _places(cells, labels)) for name, cells in _columns(measured) if name != output}
    found = {name: (cells, places) for name, (cells, places) in found.items() if cells.is_unique}
    whole = {name: places for name, (_, places) in found.items() if (places >= 0).all()}
    if len({places.tobytes() for places in whole.values()}) > 1:
        raise InputError(
            f'The labels of the covariance of "{output}" stand in {listed(whole)} of the field, in different orders. '
            "Give it labels that only one column holds."
        )
    if whole:
        return next(iter(whole.values()))
    for name, (cells, places) in found.items():
        if np.mean(places >= 0) > 0.5 and name != INDEX and not are_row_numbers(labels, 1):
            raise InputError(
                f'The covariance of "{output}" is labelled by "{name}", but has no row for {listed(cells[places < 0])}.'
            )
    return None


def _columns(tables: Sequence[Table]) -> Iterator[tuple[str, pd.Series]]:
    """The columns that all the tables have, joined; and their index, if it has no name."""
    frame = pd.concat([table.frame.loc[:, ~table.frame.columns.duplicated()] for table in tables], join="inner")
    yield from ((str(name), cells) for name, cells in frame.items())
    if frame.index.name is None and frame.index.nlevels == 1:
        yield INDEX, frame.index.to_series()


def _places(cells: pd.Series, labels: Sequence[Any]) -> Index:
    """The place of each cell among the labels, or −1. A date is found however it is written."""
    if all(map(is_date, labels)) and all(map(is_date, cells)):
        ours, theirs = (read_dates(list(one), lambda _: "The covariance's labels") for one in (cells, labels))
        return find_labels(ours.astype(str), theirs.astype(str))
    return find_labels(cells, labels)
