"""Digests of the files that a program is made of."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from seqdesign.execution.identity.digests import digest

WHOLE = 64 * 2**20  # bytes that are read of one file or folder. Beyond that, a file's size and date stand for it.

FILE, FOLDER = "the file ", "the folder "  # how the titles of their parts begin

_LOG = re.compile(r"(^|[ ._/-])logs?([\d._/-]|$)|\.err$", re.IGNORECASE)


def of_path(path: Path, skipped: Collection[Path] = ()) -> str:
    """One digest of a file, or of all that is in a folder."""
    return digest(*(part for name, _, content in _read(path, skipped) for part in (name, content)))


def of_files(paths: Iterable[Path], skipped: Collection[Path] = ()) -> dict[str, str]:
    """A part for each of these files and for each file in these folders. A folder's own part lists its files."""
    parts = dict[str, str]()
    for path in dict.fromkeys(one for one in paths if one not in skipped):
        name = path.name
        while FILE + name in parts or FOLDER + name in parts:  # two paths may end in the same name
            name += " (another)"
        files = sorted(_read(path, skipped))
        for inner, size, content in files:
            method = "bytes" if isinstance(content, str) else "dated"
            title = FILE + (name if inner == "." else f"{name}/{inner}")
            parts[title] = f"{method}:{digest(content)} size:{size}"
        if path.is_dir():
            parts[FOLDER + name] = f"names:{digest([inner for inner, _, _ in files if not is_named_as_log(inner)])}"
    return parts


def logs_in(paths: Iterable[Path], skipped: Collection[Path]) -> list[Path]:
    """The files in these folders that are named as logs."""
    return [file for path in paths for file in _files(path, skipped) if is_named_as_log(str(file.relative_to(path)))]


def is_named_as_log(name: str) -> bool:
    """Whether a name is like ``solver.log``, ``log_3.txt``, ``logs/a.txt`` or ``solver.err``."""
    return _LOG.search(name) is not None


def _read(path: Path, skipped: Collection[Path]) -> list[tuple[str, int, Any]]:
    """Each file's relative name, its size, and its digest or else its size and date. The smallest come first."""
    listed, found, left = [], [], WHOLE
    for file in _files(path, skipped):
        with contextlib.suppress(OSError):
            status = file.stat()
            listed.append((status.st_size, file.relative_to(path).as_posix(), int(status.st_mtime), file))
    for size, name, date, file in sorted(listed):
        left -= size
        with contextlib.suppress(OSError):
            found.append((name, size, digest(file.read_bytes()) if left >= 0 else (size, date)))
    return found


def _files(path: Path, skipped: Collection[Path]) -> Iterator[Path]:
    yield from [path] * os.path.isfile(path)
    for home, folders, names in os.walk(path):
        folders[:] = [one for one in folders if one not in ("__pycache__", ".git") and Path(home, one) not in skipped]
        yield from (file for name in names if (file := Path(home, name)) not in skipped and os.path.isfile(file))
