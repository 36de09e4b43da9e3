"""A run's own folder: what goes in, what the program wrote, and the note that lets it be read again."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

ARGUMENTS, STDOUT, STDERR, FINISHED = "arguments.json", "stdout.txt", "stderr.txt", "finished.json"


@dataclass(frozen=True)
class Finished:
    """A program that has exited with code 0."""

    folder: Path
    written: list[str]  # the files that it made or changed
    copied: list[str]  # what `files` put there
    seconds: float

    def save(self, key: Any) -> None:
        """`key` says which run of which program it is."""
        draft = self.folder / f"{FINISHED}.part"
        draft.write_text(json.dumps(asdict(self) | {"folder": None, "key": key}))
        draft.replace(self.folder / FINISHED)

    def wrote(self, name: str) -> bool:
        return Path(os.path.normpath(name)).as_posix() in self.written

    def holds_numbers(self, least: int) -> bool:
        """Whether anything that it wrote could be a result of so many."""
        count = 0
        for name in self.written:
            with contextlib.suppress(OSError), (self.folder / name).open("rb") as file:
                data = file.read(1 << 22)
                count += least if b"\0" in data else len(re.findall(rb"[\d.]*\d", data)) * (name != STDERR)
        return count >= least


def new_folder(root: Path, id: int | None) -> Path:
    """A new one, even for a run that is made again: the old one may say why it had to be."""
    root.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (folder := _folder(root, id, attempt)).mkdir()
            return folder
    raise AssertionError


def kept(root: Path, id: int, key: Any) -> Finished | None:
    """The last of a run's folders in which that program finished."""
    found, key = None, json.loads(json.dumps(key))
    for folder in itertools.takewhile(Path.is_dir, (_folder(root, id, attempt) for attempt in itertools.count(1))):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            note = json.loads((folder / FINISHED).read_text())
            found = Finished(folder, note["written"], note["copied"], note["seconds"]) if note["key"] == key else found
    return found


def snapshot(folder: Path) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for home, _, names in os.walk(folder):
        for path in (Path(home, name) for name in names):
            with contextlib.suppress(OSError):
                found[path.relative_to(folder).as_posix()] = (
                    (state := path.stat()).st_mtime_ns,
                    state.st_size,
                    state.st_ino,
                )
    return found


def last_words(folder: Path) -> str:
    for name in STDERR, STDOUT:
        with (folder / name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 600))
            if lines := [line.strip() for line in log.read().decode(errors="replace").splitlines() if line.strip()]:
                return f": {' / '.join(lines[-3:])}"
    return ""


def _folder(root: Path, id: int | None, attempt: int) -> Path:
    return root / (("call" if id is None else f"{id:05d}") + f"-{attempt}" * (attempt > 1))
