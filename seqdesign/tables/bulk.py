"""The plain rows of a long file, read in bulk. Its first lines show what they look like.

Any line that is not plain is left for the reader that looks at each cell, so the result is the same either way.
"""

from __future__ import annotations

import io
import re

import pandas as pd

from seqdesign.tables.columns import Column
from seqdesign.tables.rows import NO_SEPARATOR, WHITESPACE

HEAD = 2000  # lines
MOST_LABELS = 100


def take_plain_rows(
    lines: list[str], columns: list[Column], head: pd.DataFrame, separator: str, decimal: str | None
) -> pd.DataFrame | None:
    """The plain rows after the head, whose lines are made blank. `columns` are its cells, and `head` its values."""
    marks = {decimal} if decimal else {mark for column in columns if column.numeric for mark in column.marks}
    mark = next(iter(marks)) if len(marks) == 1 and separator not in marks else None
    fraction = "" if mark is None else rf"(?:{re.escape(mark)}[0-9]+)?"
    number, labels, cells = rf"[+-]?[0-9]+{fraction}(?:[eE][+-]?[0-9]+)?", {}, []
    for column in columns:
        if head[column.name].dtype.kind == "f":
            cells.append(rf'(?:{number}|"{number}"{"" if separator == WHITESPACE else "|"})')
        else:
            labels[column.name] = dict(zip(column.cells.values(), head[column.name], strict=True))
            words = [cell for cell in labels[column.name] if re.fullmatch(r"\w[\w.-]*", cell)][:MOST_LABELS]
            cells.append(f"(?:{'|'.join(map(re.escape, words)) or '(?!)'})")
    spaced = separator == WHITESPACE
    pattern = re.compile(
        ("[ \t]+" if spaced else f"{re.escape(separator)} *").join(cells) + f"(?:{re.escape(separator)})*"
    )
    blank = f' \t"{separator}'
    taken = [
        i
        for i, line in enumerate(lines)
        if i >= HEAD and pattern.fullmatch(line.strip() if spaced else line) and line.strip(blank)
    ]
    # A quoted cell that runs over several lines could hold one that looks plain.
    if not taken or any(line.count('"') % 2 for line in lines):
        return None
    text = "\n".join(lines[i].rstrip(blank[:2] + separator) for i in taken)
    pieces = pd.read_csv(
        io.StringIO(text.replace(",", ".") if mark == "," else text),
        sep=r"\s+" if spaced else ";" if separator == NO_SEPARATOR else separator,
        names=list(head.columns),
        index_col=False,
        dtype=object,  # pandas 2 would read numbers inexactly
        na_values=[""],
        keep_default_na=False,
        skipinitialspace=True,
        chunksize=20_000,
    )
    frame = pd.concat(piece.astype({name: float for name in piece if name not in labels}) for piece in pieces)
    for name, values in labels.items():
        frame[name] = frame[name].map(values)
    for i in taken:
        lines[i] = ""
    return frame.set_axis(pd.Index(taken, name="line") + 1)
