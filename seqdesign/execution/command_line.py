"""A program's command line: its words, and the files that they name."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seqdesign.errors import InputError
from seqdesign.execution.filling import Template
from seqdesign.execution.folders import ARGUMENTS
from seqdesign.execution.staging import Staging


@dataclass(frozen=True)
class CommandLine:
    """The program and its arguments.

    Attributes:
        stated: The words as they were given.
        words: The same, with the full path of each that names one of the user's files.
        staged: For each word, whether it names a file that is put in the run's folder. A run uses that copy.
    """

    stated: list[str]
    words: list[str]
    staged: list[bool]

    @classmethod
    def located(
        cls, stated: list[str], base: Path, staging: Staging, results: Iterable[str], search_path: str | None
    ) -> CommandLine:
        """Look for each word's file in `base`, and for the program also on the `search_path`."""
        local = {os.path.normpath(name) for name in (*staging.templates, *staging.copied, *results, ARGUMENTS)}
        words = [
            str(base / word) if os.path.normpath(word) not in local and os.path.isfile(base / word) else word
            for word in stated
        ]
        staged = [
            staging.provides(word) and (word == full or any(map(Path(full).is_relative_to, staging.files)))
            for word, full in zip(stated, words, strict=True)
        ]
        if not staged[0] and not shutil.which(words[0], path=search_path):
            why = "is not executable" if os.path.isfile(words[0]) else "is not on the PATH, nor a file here"
            raise InputError(f'The program "{words[0]}" {why}.')
        return cls(stated, words, staged)

    def for_run(self, folder: Path, arguments: Mapping[str, Any]) -> list[str]:
        """The words to run in a folder that has been prepared, with the run's values in them."""
        chosen = zip(self.stated, self.words, self.staged, strict=True)
        words = [Template(stated if staged else word).filled(arguments) for stated, word, staged in chosen]
        # Windows does not look for a program in the working directory that it is given. POSIX needs a "./".
        program = (folder / words[0]).absolute()
        if self.staged[0] and program.is_file() and (os.access(program, os.X_OK) or not shutil.which(words[0])):
            words[0] = str(program)
        return words


def split(command: str, posix: bool = os.name == "posix") -> list[str]:
    """The words, as a shell would split them. On Windows a backslash escapes nothing, and only double quotes group."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if not posix:
        lexer.escape, lexer.quotes = "", '"'
    return list(lexer)
