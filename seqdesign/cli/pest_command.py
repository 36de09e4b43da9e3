"""A PEST case's model command, as the words of a `Command`.

PEST hands its line to a shell, in the case's folder. The line may have been written on Windows.
"""

from __future__ import annotations

import os
import re
import shlex
import subprocess
from pathlib import Path

from seqdesign.cli.pest_control import Control
from seqdesign.cli.pest_files import ModelFiles
from seqdesign.cli.pest_tables import PARAMETERS
from seqdesign.errors import InputError, listed
from seqdesign.execution.command_line import split

POSIX = os.name == "posix"
_OF_CMD = {"call", "copy", "del", "erase", "move", "ren", "start", "xcopy"}
_QUOTED = r""""[^"]*"|'[^']*'"""
# A word, with its quotes; or what separates one command from the next.
_TOKEN = re.compile(rf"(?P<word>(?:{_QUOTED}|\\ |[^\s<>|&;])+)|(?P<next>\|\|?|(?<![<>])&&?(?!>)|;)")


def read_command(control: Control, files: ModelFiles, notes: list[str]) -> list[str]:
    """The words to run in a run's folder. What is not carried over is added to `notes`."""
    lines = [_unwrapped(line, control) for line in _lines(control, notes)]
    lines = [_for_sh(line, notes) for line in lines] if POSIX else lines
    if files.case != files.root:
        lines.insert(0, f"cd {_quoted(str(files.case.relative_to(files.root)))}")
    line = " && ".join(_translated(one, control, files, notes) for one in lines)
    unquoted = re.sub(_QUOTED, "", line)
    if not POSIX:
        return ["cmd", "/c", line] if re.search(r"[<>|&%]", unquoted) else split(line, posix=False)
    if re.search(r"""["']""", re.sub(r"\\.", "", unquoted)):
        raise InputError(f"{control.path} has a model command that opens a quote and does not close it: {line}")
    expands = re.search(r"[$`]", re.sub(r"'[^']*'", "", line))
    return ["sh", "-c", line] if expands or re.search(r"[<>|&;*?(]|^\w+=|(^|\s)~", unquoted) else split(line)


def _lines(control: Control, notes: list[str]) -> list[str]:
    """PEST++ runs all the lines in turn. PEST runs the first, and any other only for the derivatives that name it."""
    lines = control.lines("model command line")
    if not lines:
        raise InputError(f"{control.path} has no model command line.")
    if len(lines) == 1:
        return lines
    if any(row.optional_number("dercom") not in (None, 1) for row in control.rows("parameter data", PARAMETERS)):
        notes.append(f"Further model commands, which PEST uses for derivatives: {listed(lines[1:])}.")
        return lines[:1]
    notes.append("The model commands are run in turn, as in PEST++. PEST would run only the first.")
    return lines


def _unwrapped(line: str, control: Control) -> str:
    """Quotes may enclose the whole line, unless it is the name of one program."""
    return line[1:-1] if re.fullmatch(_QUOTED, line) and not os.path.isfile(control.file(line[1:-1])) else line


def _for_sh(line: str, notes: list[str]) -> str:
    """The line without the habits of Windows' shell that would mean something else to sh."""
    line = re.sub(r"^cmd(?:\.exe)?\s+/c\s+(?:\"([^\"]*)\"$)?", lambda found: found[1] or "", line, flags=re.IGNORECASE)
    line = re.sub(rf"({_QUOTED})|(?<=>)\s*nul\b(?!\S*[.\\/])", lambda found: found[1] or "/dev/null", line, flags=re.I)
    tokens = list(_TOKEN.finditer(line))
    programs = [token[0] for i, token in enumerate(tokens) if i == 0 or tokens[i - 1]["next"]]
    if own := [name for name in programs if name.lower() in _OF_CMD]:
        notes.append(f"The command has {listed(own)}, of Windows' shell. Change or remove that step.")
    ampersands = [token for token in tokens[:-1] if token[0] == "&"]
    if ampersands and "wait" not in programs:
        notes.append("Commands that are joined by & are run in turn, as on Windows.")
        for token in ampersands:
            line = f"{line[: token.start()]};{line[token.end() :]}"
    return line


def _translated(line: str, control: Control, files: ModelFiles, notes: list[str]) -> str:
    """The line, with each path as this system spells it from a run's copy of the case."""
    pieces, end, is_program, has_moved = [], 0, True, False
    for token in _TOKEN.finditer(line):
        word = token[0]
        if token["word"] and not has_moved:
            word = _word(word, is_program, control, files, notes)
        elif POSIX:  # after cd, a path cannot be looked up from the case's folder
            word = _with_backslashes_as(word, "/")
        has_moved = has_moved or (not token["word"] and bool(re.search(r"\bcd\s", line[: token.start()])))
        pieces += [line[end : token.start()], word]
        end, is_program = token.end(), not token["word"]
    return "".join([*pieces, line[end:]])


def _word(word: str, is_program: bool, control: Control, files: ModelFiles, notes: list[str]) -> str:
    text = re.sub(_QUOTED, lambda quoted: quoted[0][1:-1], word)
    option = re.match(r"(?:-+[\w-]+=)?", text)
    assert option is not None
    name = text[option.end() :]
    if is_program and POSIX and name.lower().endswith((".bat", ".cmd", ".exe")):
        notes.append(f"{name} is for Windows. Change the command, if it does not run here.")
    if (path := _path(name, is_program, control, files)) is None:
        return _with_backslashes_as(word, "\\\\") if POSIX else word
    if not path.is_relative_to(files.root):
        return option[0] + _quoted(str(path))
    spelled = os.path.relpath(path, files.case) + os.sep * name.endswith(("/", "\\"))
    if not is_program:
        return word if name in (spelled, f"./{spelled}") else option[0] + _quoted(spelled)
    program = _quoted(os.path.join(".", spelled))
    return f"sh {program}" if POSIX and _lacks_interpreter(path) else program


def _with_backslashes_as(word: str, replacement: str) -> str:
    """Replace the backslashes that a POSIX shell would only delete: those outside quotes and before a letter."""
    return re.sub(rf"({_QUOTED}|\\\\)|\\(?=[\w.])", lambda found: found[1] or replacement, word)


def _path(name: str, is_program: bool, control: Control, files: ModelFiles) -> Path | None:
    """The full path that a word names, if it is a file of the case or lies in one of its folders."""
    if not name or re.search(r"[*?$`%]", name):
        return None
    suffixes = ["", ".exe", ".bat", ".cmd"] if is_program and not POSIX else [""]
    paths = [Path(os.path.abspath(control.file(name + suffix))) for suffix in suffixes]
    if is_program:
        found = next((path for path in paths if os.path.isfile(path) or path in files.made), None)
    else:
        # A bare word may be no path at all, so it is left as it is.
        in_folder = re.search(r"[^\\/][\\/]", name) and os.path.isdir(paths[0].parent)
        found = paths[0] if in_folder or paths[0] in files.made else None
    is_elsewhere = found is not None and os.path.isabs(name) and not found.is_relative_to(files.root)
    return None if is_elsewhere else found


def _lacks_interpreter(path: Path) -> bool:
    """Whether it is a script without a first line such as ``#!/bin/sh``, which only a shell can start."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(1024)
    return not head.startswith(b"#!") and b"\0" not in head


def _quoted(word: str) -> str:
    return shlex.quote(word) if POSIX else subprocess.list2cmdline([word])
