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
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.errors import InputError, InputWarning, listed
from seqdesign.execution import folders, formats
from seqdesign.execution.command_line import CommandLine, split
from seqdesign.execution.filling import Place, Template, as_written, plain
from seqdesign.execution.fingerprint import digest, of_function, of_path
from seqdesign.execution.folders import ARGUMENTS, STDERR, STDOUT, Finished
from seqdesign.execution.outcome import Job, Outcome, RunFailed, Unreadable, outcome_of
from seqdesign.execution.reading.instructions import Instructions
from seqdesign.execution.reading.reader import Reader
from seqdesign.execution.staging import Staging
from seqdesign.execution.ties import read_ties, tied_values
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
        instructions: Result file → the PEST instruction file that reads it, or a list of them.
        dayfirst: How the program means a date such as 01/02/2024: ``True`` for 1 February, ``False`` for 2 January.
        tied: Further values for the program, each ``factor * parent + offset``, where the parent is a parameter. For
            example, ``{"k2": {"parent": "k", "factor": 2}}`` makes ``{k2}`` twice ``{k}``. The factor is 1 and the
            offset is 0 unless given.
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
        instructions: Mapping[str, PathLike | Iterable[PathLike]] | None = None,
        dayfirst: bool | None = None,
        tied: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self._base = Path(base or ".").absolute()
        copied = [self._existing("files", path) for path in _several("files", files)]
        self._staging = Staging(self._read_templates(template), copied)
        self._reader = Reader(output, columns, read, interpolate, rows, self._read_instructions(instructions), dayfirst)
        for name in [*self._staging.templates, *self._reader.files]:
            if Path(name).anchor or ".." in Path(name).parts:
                raise InputError(f"{name} is outside the run's folder, where runs would overwrite each other's.")
        self._ties = read_ties(tied)
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._line = CommandLine.located(
            _words(command), self._base, self._staging, self._reader.files, self._env.get("PATH")
        )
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
        return f"Command({shlex.join(self._line.words)!r})"

    def _serving(self, interface: Interface, folder: Path | None) -> Command:
        """A copy that knows what the problem wants of it, having checked that each argument reaches the program."""
        runs = [run | tied_values(self._ties, run) for run in formats.sample_runs(interface)]
        other, places = copy.copy(self), formats.places_in(self._texts, [*interface.keywords, *self._ties])
        formats.check_all_used(interface, self._texts, places, self._ties)
        formats.check_formats(interface, runs, places)
        other._places = formats.rounding_places(interface.space.parameters, places)
        other._places |= _pest_fields({name: own for name, own in places.items() if name in self._ties})
        self._reader.check([*wanted_of(interface.all_experiments).values()])
        other._folder = self._folder or folder or self._temporary()
        other._program = other._parts([other._folder, *([folder.parent] if folder else [])])
        return other

    def _fingerprint(self) -> dict[str, str]:
        reader = self._reader
        instructions = {
            f"the instructions for {name}": digest(*(one.lines for one in several))
            for name, several in reader.instructions.items()
        }
        own = of_function(reader.read, "the function that reads the result") if reader.read else {}
        how = [reader.output, list(reader.columns or ()), bool(reader.read), reader.rows, list(reader.instructions)]
        if reader.dayfirst is not None:
            how.append(reader.dayfirst)
        return self._program | instructions | own | {"how the result is read": digest(*how)}

    def _as_written(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """With each parameter as the program will read it, from a format or a field that rounds."""
        places = self._places
        if places is None:  # outside a campaign nothing is recorded, and only PEST's fields must agree
            places = _pest_fields(formats.places_in(self._texts, [*arguments, *self._ties]))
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
        words = [*self._line.words, *self._env.values()]
        return [*map(Template, words), *(template for template, _ in self._staging.templates.values())]

    @property
    def _paths(self) -> list[Path]:
        """The program, the files that the command names, and the files and folders that are copied in."""
        program, *arguments = self._line.words
        words = [shutil.which(program, path=self._env.get("PATH")) or "", *arguments]
        return [*(Path(word) for word in words if _is_full_path(word)), *self._staging.files]

    @property
    def _replaced(self) -> list[Path]:
        """Where there may be old copies of the files that each run writes."""
        names = [*self._reader.files, *self._staging.templates]
        return [path.parent / name for path in self._staging.files for name in names]

    def _parts(self, own: Sequence[Path]) -> dict[str, str]:
        """The digests of what makes a run. The campaign's `own` folders, and old results, are no part of it."""
        staging, line = self._staging, self._line
        words = [Path(word).name if _is_full_path(word) else word for word in line.stated]
        command: list[Any] = [words, sorted(self._env.items()), sorted(staging.templates), sorted(staging.copied)]
        if self._ties:
            command.append(sorted((name, *astuple(tie)) for name, tie in self._ties.items()))
        parts = {"the command": digest(*command)}
        for name, (template, _) in reversed(list(staging.templates.items())):
            # Templates in different folders may share a name.
            if parts.setdefault(f"the template {template.title}", text := digest(template.source)) != text:
                parts[f"the template for {name}"] = text
        skipped = {*own, *map(Path.resolve, own), *self._replaced}
        for path in self._paths:
            if path not in skipped:
                title = f"the {'folder' if path.is_dir() else 'file'} {path.name}"
                parts[title] = digest(parts.get(title), of_path(path, skipped))
        return parts

    def _run(self, folder: Path, arguments: Mapping[str, Any]) -> Finished:
        start = time.perf_counter()
        try:
            arguments = self._as_written(arguments)
            arguments = self._as_written(arguments | tied_values(self._ties, arguments)) if self._ties else arguments
            self._staging.prepare(folder, arguments, self._reader.files)
            words = self._line.for_run(folder, arguments)
            env = os.environ | {name: Template(value).filled(arguments) for name, value in self._env.items()}
        except InputError as error:
            raise RunFailed(str(error)) from None
        if ARGUMENTS not in self._staging.templates:
            (folder / ARGUMENTS).write_text(json.dumps({name: plain(one) for name, one in arguments.items()}))
        if not (log := folder / "command.txt").exists():  # the program may have an input of that name
            log.write_text(shlex.join(words) + "\n", "utf-8")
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
        return Finished(folder, written, self._staging.copied, time.perf_counter() - start)

    def _value(self, run: Finished, arguments: Mapping[str, Any], wanted: Sequence[Wanted]) -> Any:
        try:
            return self._reader.value(run, arguments, wanted)
        except InputError as error:
            size = sum(np.count_nonzero(one.needed) for one in wanted)
            lost = not isinstance(error, Damaged | EndedEarly) and run.holds_numbers(int(size))
            raise (Unreadable if lost else RunFailed)(f"The result in {run.folder} cannot be read: {error}") from None

    def _temporary(self) -> Path:
        self._scratch: Path = vars(self).get("_scratch") or Path(tempfile.mkdtemp(prefix="seqdesign-runs-"))
        return self._scratch

    def _existing(self, argument: str, path: PathLike) -> Path:
        found = self._base / path
        if not (found.is_file() or (argument == "files" and found.is_dir())):
            raise InputError(f"{argument} names {found}, and there is no such file.")
        return found.resolve() if found.name == ".." else found  # a copy takes its folder's name

    def _read_templates(self, stated: Any) -> dict[str, tuple[Template, int]]:
        """The name to write → the template, and its permissions."""
        pairs = stated.items() if isinstance(stated, Mapping) else (("", one) for one in _several("template", stated))
        templates = {}
        for name, one in pairs:
            path = self._existing("template", one)
            template = Template.read(path)
            if not template.text.strip():
                warnings.warn(
                    f"The template {path} is empty, so it gives the program no values.", InputWarning, stacklevel=3
                )
            own = path.stem if template.pest and path.suffix.lower() == ".tpl" else path.name
            templates[name or own] = template, path.stat().st_mode & 0o777 | 0o600
        return templates

    def _read_instructions(self, stated: Any) -> dict[str, list[Instructions]]:
        if not isinstance(stated or {}, Mapping):
            raise InputError(f'instructions is {stated!r}; give result file → its own, as in {{"out.txt": "out.ins"}}.')
        found = {}
        for name, several in (stated or {}).items():
            paths = [self._existing("instructions", one) for one in _several("instructions", several)]
            if not paths:
                raise InputError(f"instructions has an empty list for {name}; give an instruction file, or remove it.")
            found[name] = [Instructions.read(path) for path in paths]
        return found


def _several(argument: str, stated: Any) -> list[PathLike]:
    paths = list(stated) if isinstance(stated, Iterable) and not isinstance(stated, str) else [stated]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"{argument} has {stated!r}; give a path, or a list of paths.")
    return paths


def _words(command: str | Sequence[PathLike]) -> list[str]:
    try:
        words = split(command) if isinstance(command, str) else list(map(str, command))
    except (TypeError, ValueError) as error:
        raise InputError(f"The command {command!r} cannot be read ({error}); give a list of its words.") from None
    if not words:
        raise InputError('The command is empty; give the program and its arguments, as in ["solver", "{rate}"].')
    if isinstance(command, str) and (special := {"|", ">", "<", ">>", "&&", ";", "2>"} & set(words)):
        raise InputError(f"The command has {listed(special)}, but no shell runs it. Put those steps in a script.")
    return words


def _is_full_path(word: str) -> bool:
    return os.path.isabs(word) and os.path.isfile(word)


def _pest_fields(places: formats.Places) -> dict[str, set[Place]]:
    return {name: {place for place in own if place.width} for name, own in places.items()}
