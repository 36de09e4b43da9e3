"""The fingerprint of a `Command`. Each of its files is a part of its own, so that a log can be told from an input."""

from __future__ import annotations

import copy
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from seqdesign.execution.command import Command
from seqdesign.execution.identity.digests import EARLIER
from seqdesign.execution.identity.files import FILE, FOLDER, logs_in, of_files

COMMAND = "the command"


class Program:
    """A command that serves a campaign.

    Attributes:
        skipped: The paths that are no part of it: the campaign's own folders, and files that each run replaces.
    """

    def __init__(self, command: Command, directory: Path | None) -> None:
        self._command = command
        self.skipped = [*(folder for folder in (command._folder, directory) if folder is not None), *command._replaced]

    @property
    def paths(self) -> list[Path]:
        return self._command._paths

    def fingerprint(self) -> dict[str, str]:
        parts = {title: one for title, one in self._command._fingerprint().items() if title not in self._earlier}
        parts[COMMAND] = f"portable:{self._portable_command()}"
        earlier = {EARLIER + title: one for title, one in self._earlier.items()}
        return parts | of_files(self.paths, set(self.skipped)) | earlier

    @cached_property
    def _earlier(self) -> dict[str, str]:
        """The parts that earlier releases took in another way: a whole folder was one part, with any log in it."""
        command = self._command
        parts = {title: one for title, one in command._program.items() if title.startswith((FILE, FOLDER, COMMAND))}
        if logs := logs_in(self.paths, set(self.skipped)):  # they may not have existed when the journal was begun
            without = command._parts([*self.skipped, *logs])
            parts = {title: f"{one}|{without.get(title, one)}" for title, one in parts.items()}
        return parts

    def _portable_command(self) -> str:
        """The digest of the command itself. It stays the same if its folder moves, or if its log comes into being."""
        other = copy.copy(self._command)
        other._line = replace(other._line, stated=[_portable(word, other._base) for word in other._line.stated])
        other._env = {name: _portable(value, other._base) for name, value in other._env.items()}
        return other._parts(self.paths)[COMMAND]


def _portable(word: str, base: Path) -> str:
    path = Path(word)
    if os.path.isabs(word) and len(path.parts) > 2 and os.path.isdir(path.parent) and not os.path.isdir(word):
        return path.name
    return word if base.parent == base else word.replace(str(base), "")
