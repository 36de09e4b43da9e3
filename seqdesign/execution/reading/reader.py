"""How a program's user has said that its result is to be read."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.execution.filling import Template
from seqdesign.execution.folders import STDERR, STDOUT, Finished, last_words
from seqdesign.execution.reading import results
from seqdesign.execution.reading.instructions import Instructions, check_once
from seqdesign.execution.reading.placing import on_grid
from seqdesign.simulator.alignment import Aligned, Alignment, Wanted


@dataclass(frozen=True)
class Reader:
    output: str | None
    columns: Sequence[str] | None
    read: Callable[[Path], Any] | None
    interpolate: bool
    rows: Any
    instructions: Mapping[str, Sequence[Instructions]]  # result file → the instruction files that read it
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.read is not None and not callable(self.read):
            raise InputError(f"read is {self.read!r}; give a function from the run's folder to its value.")
        if not (self.rows in (None, "first", "last") or isinstance(self.rows, Mapping)):
            raise InputError(f'rows is {self.rows!r}; give "first", "last", or column → value, as in {{"well": "B"}}.')
        if not (self.dayfirst is None or isinstance(self.dayfirst, bool)):
            raise InputError(f"dayfirst is {self.dayfirst!r}; give true if 01/02/2024 is in February, or false.")
        others = [key for key in ("output", "columns", "read", "rows", "interpolate") if getattr(self, key)]
        if self.instructions and others:
            raise InputError(f"instructions say all there is of reading the result; leave out {listed(others)}.")
        check_once(self._instructed, "More than one instruction file")

    @property
    def _instructed(self) -> list[str]:
        """The names of all the observations that instructions read."""
        return [name for several in self.instructions.values() for one in several for name in one.names]

    @property
    def files(self) -> list[str]:
        """Those that the program must write."""
        return [name for name in (self.output, *self.instructions) if name]

    def check(self, wanted: Sequence[Wanted]) -> None:
        """That the instructions, if any, read all that is needed."""
        known = set(self._instructed)
        for one in wanted if self.instructions else ():
            names = np.array(_observations(one))
            for name in (name for name in names[np.broadcast_to(one.needed, len(names))] if name not in known):
                raise InputError(
                    f'No instruction file reads "{name}"; they read {listed(sorted(known))}.{suggestion(name, known)}'
                )

    def value(self, run: Finished, arguments: Mapping[str, Any], wanted: Sequence[Wanted]) -> Any:
        """Without anything `wanted`, all that is there."""
        for name in (name for name in self.files if not (run.wrote(name) and (run.folder / name).is_file())):
            alike = [one for one in run.written if Path(one.casefold()) == Path(name.casefold()) and one != name]
            hint = f" (it wrote {alike[0]}, and case matters here)" if alike else ""
            raise InputError(f"The program wrote no {name}{hint}{last_words(run.folder)}")
        if self.instructions:
            return self._by_instructions(run.folder, wanted)
        if self.read:
            found = results.Parsed(self._called(run.folder))
            self._check_fresh(run, found.value)
        else:
            found = results.parsed(run.folder / (self.output or STDOUT), wanted, self.columns)
        axis = {name: np.ravel(one) for name, one in arguments.items() if np.ndim(one)}
        if not wanted and isinstance(found.value, pd.DataFrame | Mapping) and axis:
            wanted = [
                Wanted(str(name), axis) for name in found.value if str(name).casefold() not in map(str.casefold, axis)
            ]
        where = self.rows if isinstance(self.rows, Mapping) else {}
        where = {key: Template(one).filled(arguments) if isinstance(one, str) else one for key, one in where.items()}
        rows = self.rows if isinstance(self.rows, str) else None
        how = Alignment(rows, self.interpolate, remedies=True, dayfirst=self.dayfirst)
        if self.read and isinstance(found.value, pd.Series | pd.DataFrame) and found.value.index.name in axis:
            found = results.Parsed(
                found.value.rename(wanted[0].name).reset_index()
                if isinstance(found.value, pd.Series) and len(wanted) == 1
                else found.value.reset_index()
            )
        return on_grid(found, wanted, how, where) if wanted else found.value

    def _by_instructions(self, folder: Path, wanted: Sequence[Wanted]) -> dict[str, Any]:
        seen, doubts = dict[str, float](), list[str]()
        for name, several in self.instructions.items():
            for instructions in several:
                seen |= instructions.applied(folder / name, doubts if wanted else None)
        values = {one.name: np.array([seen.get(name, np.nan) for name in _observations(one)]) for one in wanted}
        outputs = {one.name: values[one.name] if one.axis else values[one.name].item() for one in wanted}
        return Aligned.of(outputs, doubts) if wanted else seen

    def _called(self, folder: Path) -> Any:
        """A mistake in the user's own function is one in reading, and the run need not be made again for it."""
        assert self.read is not None
        try:
            return self.read(folder)
        except (OSError, LookupError, NameError, TypeError, AttributeError) as error:
            raise InputError(f"read gave {type(error).__name__}: {error}") from error

    def _check_fresh(self, run: Finished, value: Any) -> None:
        """If the program only printed, and the value can be had without that, it is from a file that was copied in."""
        copied = [path for path in run.folder.iterdir() if path.name not in (STDOUT, STDERR)]
        if set(run.written) - {STDOUT, STDERR} or not run.copied or self.read is None:
            return
        stale = False
        with tempfile.TemporaryDirectory() as bare, contextlib.suppress(Exception):
            for path in (path for path in copied if path.name in run.copied):
                os.symlink(path, Path(bare, path.name))
            stale = repr(self.read(Path(bare))) == repr(value)
        if stale:
            raise InputError(
                f"The program wrote no file, and read took its value from one that was copied "
                f"in{last_words(run.folder)}"
            )


def _observations(wanted: Wanted) -> list[str]:
    if not wanted.axis:
        return [wanted.name.lower()]
    words, *others = wanted.axis.values()
    if others or words.dtype.kind != "U":
        raise InputError(
            f'Instructions read observations by name, but "{wanted.name}" runs along {listed(wanted.axis)}. Give the '
            "field a column of the observations' names, as its only curve input. If some names look like "
            "numbers or dates, list that column in categories."
        )
    return [word.lower() for word in words.tolist()]
