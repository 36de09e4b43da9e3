"""What a program printed or wrote, as the value of a run."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.problem.columns import Table
from seqdesign.problem.grid import interpolation
from seqdesign.tables import read_table
from seqdesign.tables.text import read_lines

NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"


def parsed(path: Path, names: Sequence[str], columns: Sequence[str] | None) -> Any:
    """JSON; or lines of ``name = number`` for all the `names`; or bare numbers; or a table; or a last line of a
    number."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        return read_table(path)
    text = "\n".join(read_lines(path)).strip()
    if not text:
        raise InputError(f"{path.name} is empty.")
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")] or [""]
    for candidate in text, lines[-1], text[text.rfind("\n{") + 1 :]:
        if candidate.lstrip()[:1] in ("{", "["):
            with contextlib.suppress(json.JSONDecodeError):
                return _without_booleans(json.loads(candidate), names)

    stated = {name: _stated(name, lines) for name in names}
    if names and all(value is not None for value in stated.values()):
        return stated
    rows = [
        re.split(
            r"[\s;]+|,\s+" if re.search(r"[\s;]", line.strip()) and "." not in line else r"[\s,;]+", line.strip(" \t,;")
        )
        for line in lines
    ]
    numeric = [all(re.fullmatch(NUMBER, cell, re.IGNORECASE) for cell in row) for row in rows]
    if all(numeric) or (columns and any(numeric)):
        return _bare([row for row, fits in zip(rows, numeric, strict=True) if fits], columns, path.name)
    try:
        table = read_table(path)
        if not names or set(names) & set((table := Table(table, path.name).matching(names).frame).columns):
            return table
        trouble = f"{path.name} has the columns {listed(table.columns)}, and not {listed(names)}."
    except InputError as error:
        trouble = str(error)
    if numeric[-1] and len(rows[-1]) == 1 and not any(numeric[-2:-1]):
        return _number(rows[-1][0])
    raise InputError(f"{trouble} It should hold a number, lines of name = number, a table or JSON; or give read=.")


def _without_booleans(value: Any, names: Sequence[str]) -> Any:
    for name in names if isinstance(value, dict) else ():
        if isinstance(value.get(name), bool):
            raise InputError(f'"{name}" is {json.dumps(value[name])}, which is not a number.')
    return value


def _stated(name: str, lines: list[str]) -> float | None:
    """The last ``name = number``. If that one is spoilt, an earlier iteration's must not pass for the result."""
    pattern = rf"(?im)(?:([^\W\d]+)[ \t]+)?(?<![\w/]){re.escape(name)}[ \t]*[=:][ \t]*((?:[^\s,;)]|,(?=\d))*)"
    found = re.findall(pattern, "\n".join(lines))
    if not any(re.match(rf"{NUMBER}|\*", value, re.IGNORECASE) for _, value in found):
        return None
    word, value = found[-1][0], found[-1][1].rstrip(".")
    if word and (others := [other for other, _ in found if other.casefold() != word.casefold()]):
        raise InputError(
            f'It has both "{(others[-1] + " " + name).strip()}" and, after that, "{word} {name}". '
            "Print the result last, at the start of a line; or write it to a file of its own."
        )
    if not re.fullmatch(NUMBER, value, re.IGNORECASE):
        raise InputError(f'Its last "{name}" is {value!r}, which is not a number with a decimal point.')
    return _number(value)


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _bare(rows: list[list[str]], columns: Sequence[str] | None, title: str) -> Any:
    widths = {len(row) for row in rows}
    if columns and widths != {len(columns)}:
        raise InputError(
            f"{title} has rows of {' or '.join(map(str, sorted(widths)))} numbers, and columns names {len(columns)}."
        )
    if not columns and len(rows) > 1 and widths != {1}:
        raise InputError(f"{title} has several columns of numbers and no header; name them with columns=[...].")
    values = np.array([[_number(cell) for cell in row] for row in rows])
    if columns:
        return pd.DataFrame(values, columns=list(columns))
    return values.item() if values.size == 1 else values.ravel()


def on_grid(value: Any, grid: Mapping[str, Array], names: Sequence[str], interpolate: bool) -> Any:
    """A table that says where along the curve its rows are, brought to the rows that the run was asked for."""
    if isinstance(value, pd.DataFrame):
        value = Table(value, "The program's table").matching([*grid, *names]).frame
    if not grid or not isinstance(value, pd.DataFrame | Mapping) or not all(name in value for name in grid):
        return value
    wanted = [name for name in names if name in value] or [str(name) for name in value if name not in grid]
    table = Table.of({name: value[name] for name in [*grid, *wanted]}, "program's")
    positions, rows = np.unique(table.matrix(tuple(grid)), axis=0, return_index=True)
    asked = np.column_stack(list(grid.values()))
    # A program prints its positions to a few digits.
    span, curves = np.abs(asked).max(0) + 1e-300, {name: table.numbers(name, gaps=True)[rows] for name in wanted}
    nearest = KDTree(positions / span).query(asked / span)[1]
    close = np.isclose(positions[nearest], asked, rtol=1e-5, atol=1e-9 * span).all(1)
    if close.all():
        return {name: curve[nearest] for name, curve in curves.items()}
    if not interpolate:
        point = ", ".join(f"{name} = {at:g}" for name, at in zip(grid, asked[close.argmin()], strict=True))
        raise InputError(f"The program's table has no row at {point}. If its own grid is fine, give interpolate=True.")
    inside = np.where(close[:, None], positions[nearest], asked)
    if ((inside < positions.min(0)) | (inside > positions.max(0))).any():
        has, needs = (", ".join(f"{c.min():g} to {c.max():g}" for c in part.T) for part in (positions, asked))
        raise InputError(f"The program's table has {listed(grid)} from {has}, but {needs} is needed.")
    weights = interpolation(positions, inside)[0].tocsr()
    return {name: weights @ curve for name, curve in curves.items()}
