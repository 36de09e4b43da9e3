"""The tables that the commands write."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from seqdesign.errors import InputError
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.runs import a_row_a_point
from seqdesign.tables.table import Table
from seqdesign.tables.writing import table_text


def check_writable(path: Path | None, *read: Path | None) -> None:
    """Before any work. `read` are the files that must not be replaced."""
    if path is None:
        return
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".toml", ".jsonl", ".py") or path.is_dir():
        raise InputError(f"{path} cannot be written as a table; give a name that ends in .csv.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
    if any(one is not None and path.resolve() == one.resolve() for one in read):
        raise InputError(f"{path} is one of the tables that are read, so it is not replaced; give another name.")
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(4096).replace(b"\0", b"").lower()
        if b"run_id" in head and b"run_seconds" not in head:
            raise InputError(f"{path} is a table from ask, and may hold results. Give another name, or remove it.")


def written(frame: pd.DataFrame, path: Path | None, decimal: str) -> str:
    """The text to print, if there is no `path`. A file has the byte-order mark by which Excel knows UTF-8."""
    text = table_text(frame, decimal, "\t" if path and path.suffix.lower() == ".tsv" else None)
    if path is None:
        return text
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", "replace")
    return ""


def long(interface: Interface, runs: pd.DataFrame) -> pd.DataFrame:
    """With a row for each point of a curve."""
    return a_row_a_point(interface, Table(runs, "The runs")) if interface.grid.names else runs
