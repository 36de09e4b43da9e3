"""The files that are put in a run's folder before the program starts."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seqdesign.execution.filling import Template
from seqdesign.execution.folders import same_file


@dataclass(frozen=True)
class Staging:
    """What each run's folder is given.

    Attributes:
        templates: The name to write → its template, and the template's permissions.
        files: The files and folders that are copied as they are.
    """

    templates: Mapping[str, tuple[Template, int]]
    files: list[Path]

    @property
    def copied(self) -> list[str]:
        """The names of the copies."""
        return [path.name for path in self.files]

    def provides(self, name: str) -> bool:
        """Whether a run's folder gets a file or a folder at this relative path."""
        path = Path(os.path.normpath(name))
        if path in (Path(os.path.normpath(one)) for one in self.templates):
            return True
        return any(path.parts[:1] == (one.name,) and (one.parent / path).exists() for one in self.files)

    def prepare(self, folder: Path, arguments: Mapping[str, Any], results: Iterable[str]) -> None:
        """Copy the files, remove any old `results` among them, and fill in the templates."""
        real_folder = folder.resolve()

        def holding_the_run(home: str, names: list[str]) -> list[str]:
            """A folder that is copied may hold the campaign's."""
            real_home = Path(home).resolve()
            return [name for name in names if real_folder.is_relative_to(real_home / name)]

        for path in self.files:
            if path.is_dir():
                shutil.copytree(path, folder / path.name, ignore=holding_the_run)
            else:
                shutil.copy2(path, folder)
        # A result that `files` itself names is kept, since it may be the program's input too.
        for name in results:
            if not any(same_file(folder, name, copy) for copy in self.copied):
                (folder / name).unlink(missing_ok=True)
        for name, (template, mode) in self.templates.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            path.write_bytes(template.written(arguments))
            path.chmod(mode)
            os.utime(path, (time.time(), time.time() - 2))  # so that a change by the program shows
