"""Numeric columns out of a table that the user gave as a path, a DataFrame or a dict."""

from __future__ import annotations

import itertools
import os
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.tables.cells import split_limit
from seqdesign.tables.dates import as_dates, as_days, is_date, read_dates
from seqdesign.tables.frame import TableFile
from seqdesign.tables.images import read_image
from seqdesign.tables.labels import as_number, find_labels, header_key, label_key, label_text

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]


@dataclass(frozen=True)
class Table:
    """A table, and what to call it in an error."""

    frame: pd.DataFrame
    title: str
    categories: Mapping[str, tuple[Any, ...]] = field(
        default_factory=dict
    )  # the categories of each column that has them
    dated: frozenset[str] = frozenset()  # the columns of dates, which are read as days since 1970
    shape: tuple[int, ...] = ()  # of the image whose pixels its rows are, in C order
    dims: tuple[str, ...] = ()  # the names of that image's axes, if it has any

    @classmethod
    def of(cls, source: TableLike, argument: str, broadcast: bool = False, text: Collection[str] = ()) -> Table:
        """With `broadcast`, a single value in a dict holds for every row. A file's `text` columns are kept as text."""
        if isinstance(source, str | os.PathLike):
            file = source if isinstance(source, TableFile) else TableFile(Path(source))
            return cls(file.read(text), file.path.name)
        if isinstance(source, Mapping):
            source = _frame(source, argument, broadcast)
        if not isinstance(source, pd.DataFrame):
            raise InputError(f"{argument} is a {type(source).__name__}; give a path, a DataFrame or a dict of columns.")
        if len(source) == 0:
            raise InputError(f"The {argument} table has no rows.")
        return cls(source, source.attrs.get("file") or f"The {argument} table")

    @classmethod
    def of_image(
        cls, source: Any, argument: str, wanted: Collection[str], outputs: Collection[str] = ()
    ) -> list[Table]:
        """The tables of an image, as in `read_image`."""
        title = Path(source).name if isinstance(source, str | os.PathLike) else f"The {argument} image"
        tables = [
            cls(one.frame, title, shape=one.shape, dims=one.dims)
            for one in read_image(source, argument, wanted, outputs)
        ]
        if any(table.frame.empty for table in tables):
            raise InputError(f"{title} has no pixels.")
        return tables

    def with_index(self) -> Table:
        """With each named level of its index as a column too. The line numbers of a file are not such a level."""
        index = self.frame.index
        if index.name == "line" and "file" in self.frame.attrs:
            return self
        frame = self.frame.copy(deep=False)
        for level, name in enumerate(index.names):
            if name is not None and name not in self.frame.columns:
                frame[name] = index.get_level_values(level)
        return replace(self, frame=frame)

    def matching(self, names: Iterable[str], headers: Mapping[str, str | None] | None = None) -> Table:
        """With columns renamed to the `names` that they stand for: by `headers`, or but for case and spaces."""
        names, columns, renamed = list(names), list(self.frame.columns), dict[Any, str]()
        stated = [(name, header) for name, header in (headers or {}).items() if header and name in names]
        for name, header in [*stated, *((name, name) for name in names if name not in columns)]:
            free = [one for one in columns if one not in renamed and (one not in names or one == header)]
            found = [one for one in free if one == header] or [
                one for one in free if header_key(one) == header_key(header)
            ]
            if len(found) == 1 and name not in renamed.values():
                renamed[found[0]] = name
        displaced = [name for name in renamed.values() if name in columns and name not in renamed]
        return replace(self, frame=self.frame.drop(columns=displaced).rename(columns=renamed)) if renamed else self

    def with_text(self, names: Iterable[str]) -> Table:
        """With the cells of these columns as text, where it has them."""
        text = {name: self.cells(name).astype(object).map(label_text) for name in names if name in self.frame}
        return replace(self, frame=self.frame.assign(**text)) if text else self

    def rows(self, which: Any) -> Table:
        return replace(self, frame=self.frame.iloc[which])

    def labels(self, name: str, declared: bool) -> tuple[Any, ...]:
        """A column's categories, sorted; none if it holds numbers. One word among numbers is a typo, not a category."""
        cells = self.cells(name)
        words = all(isinstance(cell, str | bool) and as_number(str(cell)) is None for cell in cells.dropna().tolist())
        if not (declared or words or isinstance(cells.dtype, pd.CategoricalDtype)):
            return ()
        found = {cell.strip() if isinstance(cell, str) else cell for cell in cells.dropna().tolist()}
        # Of the Unicode forms of one word, the plainest stands for all.
        plainest = sorted(found, key=lambda label: (str(label) == str(label_key(label)), -len(str(label)), str(label)))
        found = set({label_key(label): label for label in plainest}.values())
        if all(isinstance(label, float) and label.is_integer() for label in found):
            found = {int(label) for label in found}  # a file's numbers are all read as floats
        return tuple(sorted(found, key=lambda label: (isinstance(label, str), label)))

    def has_dates(self, name: str) -> bool:
        """Whether most of a column is dates or times. The rest are then typos."""
        cells = self.cells(name).dropna().iloc[:200]
        return cells.dtype.kind not in "fiub" and 2 * sum(map(is_date, cells)) > len(cells)

    def place(self, row: int) -> str:
        """Where the row at a position is, as the user would find it: ``line 7`` of a file, ``row 5`` of a frame."""
        if len(self.shape) > 1:
            return f"pixel {[int(i) for i in np.unravel_index(self.frame.index[row], self.shape)]}"
        return f"{'line' if self.frame.index.name == 'line' else 'row'} {self.frame.index[row]}"

    def cells(self, name: str) -> pd.Series:
        columns = list(self.frame.columns)
        if name not in columns:
            raise InputError(
                f'{self.title} has no column "{name}"; it has {listed(columns)}.{suggestion(name, columns)}'
            )
        if columns.count(name) > 1:
            raise InputError(f'{self.title} has {columns.count(name)} columns named "{name}"; rename all but one.')
        return self.frame[name]

    def numbers(self, name: str, *, gaps: bool = False) -> Array:
        """The column as finite floats. With `gaps`, empty cells are allowed, and come back as NaN."""
        cells = self.cells(name)
        if name in self.categories:
            values = self._codes(name)
        elif name in self.dated:
            values = self.days(name)
        elif cells.dtype.kind in "fiub":
            values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            values = np.array([self._number(name, row, cell) for row, cell in enumerate(cells)])
        wrong = np.flatnonzero(np.isinf(values) if gaps else ~np.isfinite(values))
        if len(wrong):
            empty = 'empty, or has a word for missing such as "NA" or "none",' if name in self.categories else "empty"
            state = empty if np.isnan(values[wrong[0]]) else "infinite"
            raise InputError(
                f'{self.title} is {state} in column "{name}", {self.place(wrong[0])}; give a value or remove the row.'
            )
        return values

    def days(self, name: str, dayfirst: bool | None = None, near: Any = None) -> Array:
        """A column of dates as days since 1970, with NaN for an empty cell. The options are those of `read_dates`."""
        cells = self.cells(name)
        if cells.dtype.kind == "M":
            return as_days((cells if cells.dt.tz is None else cells.dt.tz_convert(None)).to_numpy())
        dates = read_dates(
            cells.tolist(), lambda row: f'{self.title}, column "{name}", {self.place(row)}', dayfirst, near
        )
        return as_days(dates)

    def measurements(self, name: str) -> tuple[Array, Any]:
        """The column with gaps, and with each cell's sign: ``"<"``, ``"<="``, ``">"`` or ``">="`` if it is a limit."""
        cells = self.cells(name)
        if cells.dtype.kind in "fiub":
            return self.numbers(name, gaps=True), np.full(len(cells), "")
        split = [split_limit(cell.strip()) if isinstance(cell, str) else ("", cell) for cell in cells]
        bare = pd.DataFrame({name: [None if isinstance(n, str) and not n else n for _, n in split]}, self.frame.index)
        signs = [unicodedata.normalize("NFKC", sign).strip().replace("≤", "<=").replace("≥", ">=") for sign, _ in split]
        return replace(self, frame=bare).numbers(name, gaps=True), np.array(signs)

    def matrix(self, names: tuple[str, ...], gaps: bool = False) -> Array:
        """The named columns side by side: (rows, len(names)), which may have no columns."""
        return np.array([self.numbers(name, gaps=gaps) for name in names]).reshape(len(names), len(self.frame)).T

    def _codes(self, name: str) -> Array:
        """The place of each cell among the column's categories, with NaN for an empty cell."""
        cells, categories = self.cells(name), self.categories[name]
        codes = find_labels(cells, categories)
        # A spreadsheet saves the name 007 as 7.
        codes[codes < 0] = find_labels(map(as_number, cells[codes < 0]), categories)
        for row in np.flatnonzero((codes < 0) & cells.notna().to_numpy())[:1]:
            cell = cells.tolist()[row]
            raise InputError(
                f'{self.title} has {cell!r} in column "{name}", {self.place(row)}, but the measured categories are '
                f"{listed(categories)}.{suggestion(cell, categories)}"
            )
        return np.where(codes < 0, np.nan, codes)

    def _number(self, name: str, row: int, cell: Any) -> float:
        if cell is None or cell is pd.NA:
            return np.nan
        try:
            return float(cell)
        except (TypeError, ValueError):
            raise InputError(
                f'{self.title} has {cell!r} in column "{name}", {self.place(row)}, which is not a number; '
                'correct it, or put "# " before a line that is not data.'
            ) from None


def as_given(values: Array, categories: tuple[Any, ...] | None, dated: bool) -> Any:
    """The way back from `Table.numbers`: to labels, dates or numbers. NaN stays a gap."""
    if categories is not None:
        return np.array([None if np.isnan(code) else categories[int(code)] for code in values])
    return as_dates(values) if dated else values.copy()


def derivative_name(output: str, argument: str) -> str:
    """The column, or the key in what a simulator returns, that holds a derivative."""
    return f"d{output}/d{argument}"


def check_order(parts: Mapping[str, Any]) -> None:
    """Refuse to pair rows by position where pandas would pair them otherwise, since either could be meant."""
    indexes = {name: one.index for name, one in parts.items() if isinstance(one, pd.DataFrame | pd.Series)}
    for (name, index), (other, theirs) in itertools.pairwise(indexes.items()):
        if not index.equals(theirs) and len(index) == len(theirs) and set(index) == set(theirs):
            raise InputError(
                f"{name} and {other} have the same rows in different orders. Put them in one order with .loc, or "
                "pair them as they stand with .to_numpy()."
            )


def _frame(columns: Mapping[str, Any], argument: str, broadcast: bool) -> pd.DataFrame:
    """Columns are matched by position, so Series with different indexes do not misalign."""
    check_order({f'"{name}"': column for name, column in columns.items()})
    cells = {name: list(column) if np.iterable(column) and not isinstance(column, str) else [column]
             for name, column in columns.items()}  # fmt: skip
    longest = max((len(column) for column in cells.values()), default=0)
    if broadcast:
        cells = {name: column * longest if np.ndim(columns[name]) == 0 else column for name, column in cells.items()}
    if len({len(column) for column in cells.values()}) > 1:
        lengths = ", ".join(f'"{name}" has {len(column)}' for name, column in cells.items())
        raise InputError(f"The columns of {argument} differ in length: {lengths}.")
    return pd.DataFrame(cells)
