"""An external program as the simulator."""

from __future__ import annotations

import copy
import itertools
import json
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.execution import results
from seqdesign.execution.filling import filled, places, plain
from seqdesign.execution.outcome import RunFailed

if TYPE_CHECKING:
    from seqdesign.problem.problem import Problem

PathLike = str | os.PathLike[str]
ARGUMENTS, STDOUT, STDERR = "arguments.json", "stdout.txt", "stderr.txt"


class Command:
    """Runs a program, without a shell, in a new folder each time, which keeps its input, its output and its logs.

    ``{name}`` in an argument or a template stands for that value of the run, at full precision. The folder also gets
    all of them, as ``arguments.json``.

    Args:
        command: The program and its arguments: a list, or a string that is split as a shell would, before the values go
            in. One that names an existing file is made absolute, so that it is found from the run's folder.
        template: Input files to fill in, each written under its own name; or name to write → the template's path.
        files: Files or folders to copy in as they are.
        output: The file that the program writes its result to. By default, what it prints.
        columns: Names for the columns, if the result is a table without a header.
        read: Your own function from the run's folder, a ``Path``, to its value.
        interpolate: Whether a curve may be interpolated linearly from the program's own grid.
        folder: Where the runs' folders go: by default ``runs`` in the campaign's directory, or a temporary folder.
        env: Variables to add to the environment.
        base: What relative paths are relative to; by default, the working directory as it is now.
    """

    def __init__(
        self,
        command: str | Sequence[PathLike],
        *,
        template: PathLike | Iterable[PathLike] | Mapping[str, PathLike] = (),
        files: PathLike | Iterable[PathLike] = (),
        output: str | None = None,
        columns: Sequence[str] | None = None,
        read: Callable[[Path], Any] | None = None,
        interpolate: bool = False,
        folder: PathLike | None = None,
        env: Mapping[str, Any] | None = None,
        base: PathLike | None = None,
    ) -> None:
        self._base = Path(base or ".").absolute()
        sources = template if isinstance(template, Mapping) else {Path(path).name: path for path in _several(template)}
        # Latin-1 takes every byte to a character and back, so a template keeps its encoding and its line ends.
        self._templates = {
            name: self._existing("template", path).read_bytes().decode("latin-1") for name, path in sources.items()
        }
        self._files = [self._existing("files", path) for path in _several(files)]
        if read is not None and not callable(read):
            raise InputError(f"read is {read!r}; give a function from the run's folder to its value.")
        for name in [*self._templates, *([output] if output else [])]:
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"{name} is outside the run's folder, where runs would overwrite each other's.")
        self._output, self._columns, self._read, self._interpolate = output, columns, read, interpolate
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._words = self._located(command)
        self._folder = None if folder is None else self._base / folder
        self._names: tuple[str, ...] = ()

    def __call__(self, **arguments: Any) -> Any:
        """One run's value.

        Raises:
            RuntimeError: If the program fails, or its result cannot be read. The message names the run's folder.
        """
        return self._numbered(None, arguments)

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._words)!r})"

    def _serving(self, problem: Problem, folder: Path | None) -> Command:
        """A copy that knows what the problem wants of it, having checked that each argument reaches the program."""
        texts = [*self._words, *self._env.values(), *map(_as_text, self._templates.values())]
        used, unused = places(texts), [name for name in problem.arguments if name not in places(texts)]
        if (
            unused
            and len(unused) < len(problem.arguments) + bool(used)
            and not any(ARGUMENTS in text for text in texts)
        ):
            near = suggestion(unused[0], used - set(problem.keywords))
            raise InputError(
                f"Neither the command nor a template has {{{unused[0]}}}, so the program would never see "
                f"{listed(unused)}."
                + (f" They have {{{near.split(chr(34))[1]}}}; is that a misspelling?" if near else "")
            )
        for text in texts:
            filled(
                text,
                dict.fromkeys(set(problem.arguments) - set(problem.levels), 1.0)
                | dict.fromkeys(itertools.compress(problem.parameters, problem.prior.whole), 1),
            )
        other = copy.copy(self)
        other._names, other._folder = problem.returned, self._folder or folder or self._temporary()
        return other

    def _numbered(self, id: int | None, arguments: Mapping[str, Any]) -> Any:
        folder = self._prepared(id, arguments)
        words = [filled(word, arguments) for word in self._words]
        (folder / "command.txt").write_text(shlex.join(words) + "\n", "utf-8")
        env = os.environ | {name: filled(value, arguments) for name, value in self._env.items()}
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            try:
                code = subprocess.run(
                    words, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                ).returncode
            except OSError as error:
                raise RunFailed(f"{words[0]} could not be started: {error.strerror}") from None
        if code:
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            raise RunFailed(f"{Path(words[0]).name} {how} in {folder}{_last_words(folder)}")
        if self._output and not (folder / self._output).is_file():
            raise RunFailed(f"{Path(words[0]).name} wrote no {self._output} in {folder}{_last_words(folder)}")
        try:
            value = (
                self._read(folder)
                if self._read
                else results.parsed(folder / (self._output or STDOUT), self._names, self._columns)
            )
            grid = {name: np.asarray(one) for name, one in arguments.items() if np.ndim(one)}
            return results.on_grid(value, grid, self._names, self._interpolate)
        except InputError as error:
            raise RunFailed(f"The result in {folder} cannot be read: {error}") from None

    def _prepared(self, id: int | None, arguments: Mapping[str, Any]) -> Path:
        """A new folder, even for a run that is made again: the old one may say why it had to be."""
        root, stem = self._folder or self._temporary(), "call" if id is None else f"{id:05d}"
        root.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = root / (stem if attempt == 1 else f"{stem}-{attempt}")
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
        for path in self._files:
            (shutil.copytree if path.is_dir() else shutil.copy2)(path, folder / path.name)
        in_bytes = {_as_bytes(name): _as_bytes(one) if isinstance(one, str) else one for name, one in arguments.items()}
        in_bytes |= {
            _as_bytes(name): [*map(_as_bytes, one)]
            for name, one in arguments.items()
            if np.ndim(one) and np.asarray(one).dtype.kind == "U"
        }
        for name, text in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(filled(text, in_bytes).encode("latin-1"))
        (folder / ARGUMENTS).write_text(json.dumps({name: plain(one) for name, one in arguments.items()}))
        return folder

    def _temporary(self) -> Path:
        self._scratch: Path = vars(self).get("_scratch") or Path(tempfile.mkdtemp(prefix="seqdesign-runs-"))
        return self._scratch

    def _existing(self, argument: str, path: PathLike) -> Path:
        found = self._base / path
        if not (found.is_file() or (argument == "files" and found.is_dir())):
            raise InputError(f"{argument} names {found}, and there is no such file.")
        return found

    def _located(self, command: str | Sequence[PathLike]) -> list[str]:
        try:
            words = (
                shlex.split(command, posix=os.name == "posix") if isinstance(command, str) else list(map(str, command))
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"The command {command!r} cannot be read ({error}); give a list of its words.") from None
        if not words:
            raise InputError('The command is empty; give the program and its arguments, as in ["solver", "{rate}"].')
        if isinstance(command, str) and (special := {"|", ">", "<", ">>", "&&", ";", "2>"} & set(words)):
            raise InputError(f"The command has {listed(special)}, but no shell runs it. Put those steps in a script.")
        own = {*self._templates, *(path.name for path in self._files), self._output, ARGUMENTS}
        words = [
            str(self._base / word) if os.path.normpath(word) not in own and os.path.isfile(self._base / word) else word
            for word in words
        ]
        if os.path.normpath(words[0]) not in own and not shutil.which(words[0], path=self._env.get("PATH")):
            why = "is not executable" if os.path.isfile(words[0]) else "is not on the PATH, nor a file here"
            raise InputError(f'The program "{words[0]}" {why}.')
        return words


def _several(paths: Any) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def _as_bytes(text: str) -> str:
    return text.encode().decode("latin-1")


def _as_text(template: str) -> str:
    return template.encode("latin-1").decode(errors="replace")


def _last_words(folder: Path) -> str:
    for name in STDERR, STDOUT:
        with (folder / name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 600))
            if lines := [line.strip() for line in log.read().decode(errors="replace").splitlines() if line.strip()]:
                return f": {' / '.join(lines[-3:])}"
    return ""
