"""A run's own folder: what goes in, what the program wrote, and the note that lets it be read again."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import re
import threading
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from seqdesign.files import replace_whole

ARGUMENTS, STDOUT, STDERR, FINISHED = "arguments.json", "stdout.txt", "stderr.txt", "finished.json"
RUNNING, PULSE, SILENCE = ".running", 1.0, 8.0  # seconds between beats, and without one until a run counts as dead


@dataclass(frozen=True)
class Finished:
    """A program that has exited with code 0."""

    folder: Path
    written: list[str]  # the files that it made or changed
    copied: list[str]  # what `files` put there
    seconds: float

    def save(self, key: Any) -> None:
        """`key` says which run of which program it is."""
        replace_whole(self.folder / FINISHED, json.dumps(asdict(self) | {"folder": None, "key": key}))

    def wrote(self, name: str) -> bool:
        """Whether the program made or changed the file that this name opens."""
        return any(same_file(self.folder, name, one) for one in self.written)

    def holds_numbers(self, least: int) -> bool:
        """Whether anything that it wrote could be a result of so many."""
        count = 0
        for name in self.written:
            with contextlib.suppress(OSError), (self.folder / name).open("rb") as file:
                data = file.read(1 << 22)
                count += least if b"\0" in data else len(re.findall(rb"[\d.]*\d", data)) * (name != STDERR)
        return count >= least


def same_file(folder: Path, first: str, second: str) -> bool:
    """Whether two paths in a folder are one. If they differ only in case, the file system decides."""
    first, second = os.path.normpath(first), os.path.normpath(second)
    if first != second and first.casefold() == second.casefold():
        with contextlib.suppress(OSError):
            return (folder / first).samefile(folder / second)
    return first == second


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
    for folder in _attempts(root, id):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            note = json.loads((folder / FINISHED).read_text())
            found = Finished(folder, note["written"], note["copied"], note["seconds"]) if note["key"] == key else found
    return found


@contextlib.contextmanager
def alive(folder: Path, key: Any) -> Iterator[None]:
    """Shows other machines that the run is under way, by a count that goes up. A lock could outlive its node."""

    def beat() -> None:
        for count in itertools.count():
            with contextlib.suppress(OSError):
                (folder / RUNNING).write_text(f"{json.dumps(key)} {count}")
            if over.wait(PULSE):
                return

    over, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        (folder / RUNNING).unlink(missing_ok=True)


def wait_for(root: Path, id: int, key: Any) -> None:
    """Until that run is no longer alive in any of its folders."""
    for folder in _attempts(root, id):
        last, since = None, time.monotonic()
        with contextlib.suppress(OSError):
            while time.monotonic() < since + SILENCE:
                if (text := (folder / RUNNING).read_text()) and not text.startswith(json.dumps(key)):
                    break
                last, since = text, since if text == last else time.monotonic()
                time.sleep(PULSE / 2)


def snapshot(folder: Path) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for home, _, names in os.walk(folder):
        for path in (Path(home, name) for name in names if name != RUNNING):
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


def _attempts(root: Path, id: int) -> Iterator[Path]:
    return itertools.takewhile(Path.is_dir, (_folder(root, id, attempt) for attempt in itertools.count(1)))


def _folder(root: Path, id: int | None, attempt: int) -> Path:
    return root / (("call" if id is None else f"{id:05d}") + f"-{attempt}" * (attempt > 1))
