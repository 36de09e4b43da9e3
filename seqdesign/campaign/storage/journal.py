"""The journal file: JSON Lines that are only ever appended to. docs/journal.md has the format."""

from __future__ import annotations

import contextlib
import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from seqdesign.errors import InputError

VERSION = 2
NAME = "journal.jsonl"
BOM = b"\xef\xbb\xbf"  # which an editor may have put before the first line
CHECKSUM = re.compile(rb', "crc": "([0-9a-f]{8})"\}\s*$')

Event = dict[str, Any]


def exists(directory: Path) -> bool:
    return os.path.isfile(directory / NAME)


class Journal:
    """Reads on from where it last stopped. Reading needs no lock; whoever appends must hold one, and have read all."""

    def __init__(self, directory: Path) -> None:
        self.path, self.line = directory / NAME, 0
        self._offset = 0  # where the whole lines end
        self._unended = False  # whether the last of them lacks its newline

    def unread(self) -> Iterator[Event]:
        """The lines that are new. While one is being dealt with, `line` is its number, and it still counts as unread.

        A last line that is not whole was torn by a crash, or is still being written, and is passed over.
        """
        try:
            with self.path.open("rb") as file:
                if file.seek(0, os.SEEK_END) < self._offset:
                    raise InputError(f"{self.path} has been cut short or replaced; make a new Campaign to read it.")
                file.seek(self._offset)
                lines = file.readlines()
        except FileNotFoundError:
            if self._offset:
                raise InputError(f"{self.path} has been removed; put it back, or make a new Campaign.") from None
            return
        final = max((i for i, text in enumerate(lines) if text.strip()), default=0)
        for i, text in enumerate(lines):
            counted = self.line
            try:
                self.line += text.strip(b"\r\n") != b"" or not self._unended
                if text.strip():
                    event = self._parsed(text, last=i == final)
                    if event is None:
                        self.line = counted
                        return
                    yield event
            except BaseException:
                self.line = counted
                raise
            self._offset, self._unended = self._offset + len(text), not text.endswith(b"\n")

    def append(self, events: Iterable[Event]) -> None:
        """On the disk when this returns. If that fails, the file is put back as it was."""
        text = b"\n" * self._unended + b"".join(map(_line, events))
        descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_APPEND | getattr(os, "O_BINARY", 0), 0o666)
        try:
            self._set_aside_torn_end(descriptor)
            try:
                left = memoryview(text)
                while left:
                    left = left[os.write(descriptor, left) :]
                os.fsync(descriptor)
            except OSError:
                with contextlib.suppress(OSError):
                    os.ftruncate(descriptor, self._offset)
                raise
        finally:
            os.close(descriptor)
        if not self._offset:
            for folder in self.path.parent, self.path.parent.parent:
                _flush_folder(folder)

    def damaged(self, how: str) -> InputError:
        return InputError(
            f"{self.path} is damaged at line {self.line}: {how}. The file has been left as it is. Restore it from a "
            "copy, or mend that line and remove its crc."
        )

    def _parsed(self, text: bytes, last: bool) -> Event | None:
        try:
            event = json.loads(text)
        except (ValueError, RecursionError):
            if last and not _whole(text):
                return None
            raise self.damaged("it is not JSON") from None
        if not isinstance(event, dict):
            raise self.damaged("it is not a JSON object")
        if event.get("event") in ("begin", "upgrade") and event.get("version") not in range(1, VERSION + 1):
            raise InputError(
                f"{self.path} has format version {event.get('version')!r}, and this seqdesign reads up to version "
                f"{VERSION}. Upgrade seqdesign. The file has been left as it is."
            )
        found = CHECKSUM.search(text)
        if (
            event.pop("crc", None)
            and found
            and int(found[1], 16) != zlib.crc32(text[: found.start()].removeprefix(BOM))
        ):
            raise self.damaged("it does not match its checksum")
        return event

    def _set_aside_torn_end(self, descriptor: int) -> None:
        size = os.lseek(descriptor, 0, os.SEEK_END)
        if size > self._offset:
            os.lseek(descriptor, self._offset, os.SEEK_SET)
            with self.path.with_suffix(".torn").open("ab") as aside:
                aside.write(os.read(descriptor, size - self._offset) + b"\n")
            os.ftruncate(descriptor, self._offset)


def _whole(text: bytes) -> bool:
    """Whether a line was written to its end, so that a fault in it is an editor's and not a crash's."""
    return b"\0" not in text and text.endswith((b"}\n", b"}\r\n")) and text.count(b"{") == text.count(b"}")


def _line(event: Event) -> bytes:
    """Python writes a float in the fewest digits that read back to the same bits."""
    body = json.dumps(event, allow_nan=False).encode()[:-1]
    return body + b', "crc": "%08x"}\n' % zlib.crc32(body)


def _flush_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut too. Not every system lets a folder be opened."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
