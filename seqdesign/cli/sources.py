"""The files that a campaign was loaded from. By these, ``status`` tells what has changed without loading anything."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqdesign.campaign.storage.headline import read_json
from seqdesign.cli.project import Project
from seqdesign.execution.identity import source
from seqdesign.execution.identity.digests import Fingerprint, changes, digest, observed_state, with_state
from seqdesign.execution.identity.files import of_files, of_path
from seqdesign.execution.identity.inspection import is_own_file, namespace
from seqdesign.files import replace_whole

if TYPE_CHECKING:
    from seqdesign.campaign.campaign import Campaign

NAME = "sources.json"

# These say how far to go and where to run. No verdict depends on them.
_DRIVING = {"budget", "stop_early", "directory", "workers", "executor", "timeout", "progress"}
_listeners: list[list[str]] = []


class Opener:
    """Makes a project's campaign, and leaves a note in its directory of the files that it came from."""

    def __init__(self, project: Project, simulate: bool) -> None:
        """The files are read first, so that an edit while the campaign runs shows as a change."""
        self._project, self._simulate, self._problem = project, simulate, of_problem(project)
        with _opened_files() as self._opened:
            self.simulator = project.simulator() if simulate else None

    def campaign(self, **options: Any) -> Campaign:
        """The options are those of `Project.campaign`."""
        campaign = self._project.campaign(simulate=self._simulate, **options)
        campaign._updater.sources = self._problem
        if self.simulator is not None and campaign.directory is not None:
            with contextlib.suppress(OSError):  # status then says that it cannot tell
                replace_whole(campaign.directory / NAME, json.dumps(self._note(campaign)))
        return campaign

    def _note(self, campaign: Campaign) -> dict[str, Any]:
        """The simulator's fingerprint, the files that it was made from, and their digests."""
        project, program = self._project, campaign._execution.program
        section = project.settings.simulator.model_dump(exclude={"command", "env", "output", "folder"})
        named = [path for path in _named_files(section, project.folder) if path.suffix != ".py" or program]
        opened = [Path(file) for file in self._opened if not file.endswith((".py", ".pyc"))]
        paths = {
            "files": [*(program.paths if program else ()), *named, *opened],
            "skipped": program.skipped if program else [],
        }
        note = {key: list(dict.fromkeys(_portable(path, project.folder) for path in own)) for key, own in paths.items()}
        files = _own_modules(project.folder) if section["function"] or section["read"] else []
        modules = {_portable(file, project.folder): [of_path(file), source.file_digest(file)] for file in files}
        digests, fingerprint = _digests(project, note), campaign._execution.fingerprint()
        return note | {"digests": digests, "modules": modules, "fingerprint": fingerprint}


def of_problem(project: Project) -> str:
    """A digest of the settings that a verdict depends on, and of the files that they name."""
    settings = project.settings.model_dump(exclude={"simulator": True, "cluster": True, "campaign": _DRIVING})
    files = _named_files(settings, project.folder)
    return digest(settings, [source.file_digest(path) if path.suffix == ".py" else of_path(path) for path in files])


def states_a_simulator(project: Project) -> bool:
    section = project.settings.simulator
    return section.function is not None or section.command is not None


def known_fingerprint(project: Project, latest: Fingerprint) -> Fingerprint | None:
    """The simulator's fingerprint, if its files are as they were when it was last loaded.

    `latest` is the journal's last fingerprint. It says which files the program itself writes.
    """
    note = read_json(project.directory / NAME)
    with contextlib.suppress(LookupError, TypeError, AttributeError):
        modules = ((project.folder / name, *digests) for name, digests in note["modules"].items())
        # A module is only parsed if its bytes have changed.
        is_same_code = all(of_path(file) == text or source.file_digest(file) == code for file, text, code in modules)
        if is_same_code and not changes(with_state(note["digests"], observed_state(latest)), _digests(project, note)):
            return dict(note["fingerprint"])
    return None


def _digests(project: Project, note: Mapping[str, Any]) -> dict[str, str]:
    files, skipped = ([project.folder / one for one in note[key]] for key in ("files", "skipped"))
    settings = digest(project.settings.simulator.model_dump(), [path.exists() for path in files])
    return of_files(files, set(skipped)) | {"the settings": settings}


def _own_modules(folder: Path) -> list[Path]:
    """The user's Python files that have been loaded, and those that they import when they are called."""
    files = {name: namespace(module).get("__file__") for name, module in list(sys.modules.items())}
    loaded = [name for name, file in files.items() if isinstance(file, str) and is_own_file(file)]
    loaded.sort(key=lambda name: not Path(str(files[name])).is_relative_to(folder))  # in case there are too many
    return list(source.own_modules(loaded, folder).values())


def _named_files(setting: Any, folder: Path) -> Iterator[Path]:
    """The files that any text in a setting names, as ``"data.csv"`` or ``"model.py:simulate"`` do."""
    if isinstance(setting, str):
        module = setting.rpartition(":")[0]
        for name in setting, module, module.replace(".", "/") + ".py":
            if os.path.isfile(path := folder / os.path.expanduser(name)):
                yield path
    elif isinstance(setting, Iterable):
        for one in setting.values() if isinstance(setting, Mapping) else setting:
            yield from _named_files(one, folder)


def _portable(path: Path, folder: Path) -> str:
    """Relative to the project's folder if it is inside, so that the folder may be moved."""
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


@contextlib.contextmanager
def _opened_files() -> Iterator[list[str]]:
    """Collect the user's files that Python opens for reading meanwhile, such as a table that a module loads."""
    _listen()
    _listeners.append(opened := list[str]())
    try:
        yield opened
    finally:
        _listeners.pop()
        opened[:] = [file for file in opened if is_own_file(file) and os.path.isfile(file) and os.path.getsize(file)]


@functools.cache
def _listen() -> None:
    """An audit hook cannot be removed, so it is added only once."""

    def hook(event: str, details: tuple[Any, ...]) -> None:
        if _listeners and event == "open":
            file, _, flags = details
            if isinstance(file, str | os.PathLike) and not flags & (os.O_WRONLY | os.O_RDWR):
                _listeners[-1].append(os.path.abspath(file))

    sys.addaudithook(hook)
