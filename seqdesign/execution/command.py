"""An external program as the simulator."""

from __future__ import annotations

import contextlib
import copy
import json
import os
import shlex
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.errors import InputError, InputWarning, listed, suggestion
from seqdesign.execution import folders
from seqdesign.execution.filling import Place, Template, as_written, plain
from seqdesign.execution.fingerprint import digest, of_function, of_path
from seqdesign.execution.folders import ARGUMENTS, STDERR, STDOUT, Finished
from seqdesign.execution.outcome import Job, Outcome, RunFailed, Unreadable, outcome_of
from seqdesign.execution.reading.instructions import Instructions
from seqdesign.execution.reading.reader import Reader
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.alignment import Damaged, Wanted
from seqdesign.simulator.endings import EndedEarly
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.returned import wanted_of

PathLike = str | os.PathLike[str]


class Command:
    """Runs a program, without a shell, in a new folder each time, which keeps its input, its output and its logs.

    ``{name}`` in an argument or a template stands for that value of the run, at full precision. The folder also gets
    all of them, as ``arguments.json``.

    Args:
        command: The program and its arguments: a list, or a string that is split as a shell would, before the values go
            in. One that names an existing file is made absolute, so that it is found from the run's folder.
        template: Input files to fill in, each written under its own name; or name to write → the template's path. One
            whose first line is ``ptf`` and a delimiter is a PEST template.
        files: Files or folders to copy in as they are.
        output: The file that the program writes its result to. By default, what it prints.
        columns: Names for the columns, if the result is a table without a header.
        read: Your own function from the run's folder, a ``Path``, to its value.
        interpolate: Whether a curve may be interpolated linearly from the program's own grid.
        folder: Where the runs' folders go: by default ``runs`` in the campaign's directory, or a temporary folder.
        env: Variables to add to the environment.
        base: What relative paths are relative to; by default, the working directory as it is now.
        rows: Which rows of a table are meant, where several are at one point: ``"first"``, ``"last"``, or column →
            value.
        instructions: Result file → the PEST instruction file that reads it.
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
        rows: str | Mapping[str, Any] | None = None,
        instructions: Mapping[str, PathLike] | None = None,
    ) -> None:
        self._base = Path(base or ".").absolute()
        self._templates: dict[str, tuple[Template, int]] = {}  # each with its permissions
        for name, stated in (
            template.items() if isinstance(template, Mapping) else (("", one) for one in _several(template))
        ):
            path = self._existing("template", stated)
            # Latin-1 takes every byte to a character and back, so a template keeps its encoding and its line ends.
            text = Template(path.read_bytes().decode("latin-1"), True, path.name)
            own = path.stem if text.pest and path.suffix.lower() == ".tpl" else path.name
            self._templates[name or own] = text, path.stat().st_mode & 0o777 | 0o600
        self._files = [self._existing("files", path) for path in _several(files)]
        if not isinstance(instructions or {}, Mapping):
            raise InputError(
                f'instructions is {instructions!r}; give result file → its own, as in {{"out.txt": "out.ins"}}.'
            )
        read_by = {
            name: Instructions.read(self._existing("instructions", one)) for name, one in (instructions or {}).items()
        }
        self._reader = Reader(output, columns, read, interpolate, rows, read_by)
        for name in [*self._templates, *self._reader.files]:
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"{name} is outside the run's folder, where runs would overwrite each other's.")
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._stated, self._words = self._located(command)
        self._folder = None if folder is None else self._base / folder
        # What a campaign tells it.
        self._places: dict[str, set[Place]] | None = None
        self._program: dict[str, str] = {}

    def __call__(self, **arguments: Any) -> Any:
        """One run's value.

        Raises:
            RuntimeError: If the program fails, or its result cannot be read. The message names the run's folder.
        """
        return self._value(
            self._run(folders.new_folder(self._folder or self._temporary(), None), arguments), arguments, ()
        )

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._words)!r})"

    def _serving(self, interface: Interface, folder: Path | None) -> Command:
        """A copy that knows what the problem wants of it, having checked that each argument reaches the program."""
        other, places = copy.copy(self), self._places_of(interface.keywords)
        unused, braced = (
            [x for x in interface.space.arguments if x not in places],
            {x for one in self._texts for x in one.braced()},
        )
        if (
            unused
            and (places or braced or len(unused) < len(interface.space.arguments))
            and not any(ARGUMENTS in one.text for one in self._texts)
        ):
            near = suggestion(unused[0], braced - set(interface.keywords))
            raise InputError(
                f"Neither the command nor a template has {{{unused[0]}}}, so the program would never see "
                f"{listed(unused)}."
                + (f" They have {{{near.split(chr(34))[1]}}}; is that a misspelling?" if near else "")
            )
        _check_places(interface, places)
        other._places = _rounding(interface.space.parameters, places)
        self._reader.check([*wanted_of(interface.all_experiments).values()])
        other._folder = self._folder or folder or self._temporary()
        other._program = other._parts([other._folder, *([folder.parent] if folder else [])])
        return other

    def _fingerprint(self) -> dict[str, str]:
        reader = self._reader
        instructions = {f"the instructions for {name}": digest(one.lines) for name, one in reader.instructions.items()}
        own = of_function(reader.read, "the function that reads the result") if reader.read else {}
        how = reader.output, list(reader.columns or ()), bool(reader.read), reader.rows, list(reader.instructions)
        return self._program | instructions | own | {"how the result is read": digest(*how)}

    def _as_written(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """With each parameter as the program will read it, from a format or a field that rounds."""
        places = self._places
        if places is None:  # outside a campaign nothing is recorded, and only PEST's fields must agree
            places = {x: {one for one in own if one.width} for x, own in self._places_of(arguments).items()}
        return {
            x: as_written(places[x], one) if x in places and isinstance(one, float) else one
            for x, one in arguments.items()
        }

    def _numbered(self, job: Job) -> Any:
        assert self._folder is not None
        key = self._key(job)
        if job.lasting:  # an earlier job may have finished it, or still be at it
            folders.wait_for(self._folder, job.id, key)
            if (outcome := self._kept(job)) is not None and not outcome.reason:
                return outcome.value
        folder = folders.new_folder(self._folder, job.id)
        with folders.alive(folder, key) if job.lasting else contextlib.nullcontext():
            (run := self._run(folder, job.arguments)).save(key)
        return self._value(run, job.arguments, job.wanted)

    def _kept(self, job: Job) -> Outcome | None:
        """The run read again from its folder, if the program has finished it there."""
        assert self._folder is not None
        if (run := folders.kept(self._folder, job.id, self._key(job))) is None:
            return None
        return replace(outcome_of(lambda: self._value(run, job.arguments, job.wanted)), seconds=run.seconds)

    def _key(self, job: Job) -> Any:
        return [
            digest(sorted(self._program.items())),
            job.attempt,
            digest({x: plain(one) for x, one in job.arguments.items()}),
        ]

    @property
    def _texts(self) -> list[Template]:
        return [*map(Template, [*self._words, *self._env.values()]), *(text for text, _ in self._templates.values())]

    def _places_of(self, names: Iterable[str]) -> dict[str, set[Place]]:
        found: dict[str, set[Place]] = {}
        for place in (part for text in self._texts for part in text.parts(list(names)) if isinstance(part, Place)):
            found.setdefault(place.name, set()).add(place)
        return found

    def _parts(self, own: Sequence[Path]) -> dict[str, str]:
        """The digests of what makes a run. The campaign's `own` folders, and old results, are no part of it."""
        words = [Path(word).name if os.path.isabs(word) and os.path.isfile(word) else word for word in self._stated]
        parts = {
            "the command": digest(
                words, sorted(self._env.items()), sorted(self._templates), sorted(one.name for one in self._files)
            )
        }
        parts |= {f"the template {text.title}": digest(text.text) for text, _ in self._templates.values()}
        program = shutil.which(self._words[0], path=self._env.get("PATH"))
        named = [
            Path(word) for word in (program or "", *self._words[1:]) if os.path.isabs(word) and os.path.isfile(word)
        ]
        skipped = {
            *own,
            *(one.parent / name for one in self._files for name in [*self._reader.files, *self._templates]),
        }
        for path in [*named, *self._files]:
            if path not in skipped:
                title = f"the {'folder' if path.is_dir() else 'file'} {path.name}"
                parts[title] = digest(parts.get(title), of_path(path, skipped))
        return parts

    def _run(self, folder: Path, arguments: Mapping[str, Any]) -> Finished:
        start = time.perf_counter()
        try:
            arguments = self._as_written(arguments)
            self._prepare(folder, arguments)
            words = [Template(word).filled(arguments) for word in self._words]
            env = os.environ | {name: Template(value).filled(arguments) for name, value in self._env.items()}
        except InputError as error:
            raise RunFailed(str(error)) from None
        (folder / "command.txt").write_text(shlex.join(words) + "\n", "utf-8")
        before = folders.snapshot(folder)
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            try:
                code = subprocess.run(
                    words, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                ).returncode
            except OSError as error:
                raise RunFailed(f"{words[0]} could not be started: {error.strerror}") from None
        if code:
            how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
            raise RunFailed(f"{Path(words[0]).name} {how} in {folder}{folders.last_words(folder)}", how)
        written = [name for name, state in folders.snapshot(folder).items() if before.get(name) != state]
        return Finished(folder, written, [path.name for path in self._files], time.perf_counter() - start)

    def _value(self, run: Finished, arguments: Mapping[str, Any], wanted: Sequence[Wanted]) -> Any:
        try:
            return self._reader.value(run, arguments, wanted)
        except InputError as error:
            size = sum(np.count_nonzero(one.needed) for one in wanted)
            lost = not isinstance(error, Damaged | EndedEarly) and run.holds_numbers(int(size))
            raise (Unreadable if lost else RunFailed)(f"The result in {run.folder} cannot be read: {error}") from None

    def _prepare(self, folder: Path, arguments: Mapping[str, Any]) -> None:
        def own(home: str, names: list[str]) -> list[str]:
            """A folder that is copied in may hold the campaign's."""
            return [name for name in names if folder.is_relative_to(Path(home, name))]

        for path in self._files:
            shutil.copytree(path, folder / path.name, ignore=own) if path.is_dir() else shutil.copy2(path, folder)
        # An old result must not pass for this run's. One that `files` itself names may be the program's input too.
        for name in self._reader.files:
            if os.path.normpath(name) not in (path.name for path in self._files):
                (folder / name).unlink(missing_ok=True)
        for name, (text, mode) in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).unlink(missing_ok=True)
            (folder / name).write_bytes(text.filled(arguments).encode("latin-1"))
            (folder / name).chmod(mode)
            os.utime(folder / name, (time.time(), time.time() - 2))  # so that a change by the program shows
        (folder / ARGUMENTS).write_text(json.dumps({name: plain(one) for name, one in arguments.items()}))

    def _temporary(self) -> Path:
        self._scratch: Path = vars(self).get("_scratch") or Path(tempfile.mkdtemp(prefix="seqdesign-runs-"))
        return self._scratch

    def _existing(self, argument: str, path: PathLike) -> Path:
        found = self._base / path
        if not (found.is_file() or (argument == "files" and found.is_dir())):
            raise InputError(f"{argument} names {found}, and there is no such file.")
        return found

    def _located(self, command: str | Sequence[PathLike]) -> tuple[list[str], list[str]]:
        """Its words as they were given, and as they are run."""
        try:
            stated = words = split(command) if isinstance(command, str) else list(map(str, command))
        except (TypeError, ValueError) as error:
            raise InputError(f"The command {command!r} cannot be read ({error}); give a list of its words.") from None
        if not words:
            raise InputError('The command is empty; give the program and its arguments, as in ["solver", "{rate}"].')
        if isinstance(command, str) and (special := {"|", ">", "<", ">>", "&&", ";", "2>"} & set(words)):
            raise InputError(f"The command has {listed(special)}, but no shell runs it. Put those steps in a script.")
        own = {*self._templates, *(path.name for path in self._files), *self._reader.files, ARGUMENTS}
        words = [
            str(self._base / word) if os.path.normpath(word) not in own and os.path.isfile(self._base / word) else word
            for word in words
        ]
        if os.path.normpath(words[0]) not in own and not shutil.which(words[0], path=self._env.get("PATH")):
            why = "is not executable" if os.path.isfile(words[0]) else "is not on the PATH, nor a file here"
            raise InputError(f'The program "{words[0]}" {why}.')
        return stated, words


def _several(paths: Any) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def split(command: str, posix: bool = os.name == "posix") -> list[str]:
    """As a shell would. On Windows a backslash escapes nothing, and only double quotes group."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if not posix:
        lexer.escape, lexer.quotes = "", '"'
    return list(lexer)


def _rounding(parameters: ParameterSpace, places: Mapping[str, set[Place]]) -> dict[str, set[Place]]:
    """The places that each parameter must suit. Beside a finer one, a format that shows few values is only a label."""
    found, levels = {}, np.linspace(0.001, 0.999, 200)[:, None].repeat(len(parameters.names), 1)
    for name, values in zip(parameters.names, parameters.rounded(parameters.quantile(levels)).T, strict=True):
        if name in places and not parameters.is_integer[parameters.names.index(name)]:
            counts = {place: len({place.seen(one) for one in values.tolist()}) for place in places[name]}
            found[name] = {place for place, n in counts.items() if place.width or n >= min(50, max(counts.values()))}
            if max(counts.values()) < 3:
                raise InputError(f'The format of "{name}" shows hardly any of its range; give it more digits.')
    return found


def _check_places(interface: Interface, places: Mapping[str, set[Place]]) -> None:
    """That every format suits its value. A parameter is recorded as it is written, but no other can be."""
    space = interface.space
    middle = space.parameters.from_cube(np.full((1, len(space.parameters.names)), 0.5))
    runs = [interface.arguments_at(point) for point in space.at_every_condition(middle)[:100]]
    for name, place in ((name, place) for name, own in places.items() for place in own):
        for value in (
            run[name] for run in runs[: 1 if name in interface.grid.names and not space.experiment_inputs else None]
        ):
            place.text(value)
            numbers = (
                np.ravel(value).tolist() if name not in space.parameters.names and (place.format or place.width) else []
            )
            if moved := [
                one
                for one in numbers
                if isinstance(one, float)
                and abs(place.seen(one) - one) > 1e-5 * min(abs(one), np.ptp(numbers) or abs(one))
            ]:
                warnings.warn(
                    f'The program gets {place.text(moved[0]).strip()} where "{name}" is {moved[0]}; give it more '
                    f"digits.",
                    InputWarning,
                    stacklevel=5,
                )
                break
