"""A PEST case's files: the model's inputs and results, and the others that each run needs."""

from __future__ import annotations

import contextlib
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from seqdesign.cli.pest_control import Control
from seqdesign.cli.pest_tables import FILE_PAIRS, Row
from seqdesign.errors import InputError
from seqdesign.execution.filling import Template
from seqdesign.execution.folders import ARGUMENTS, FINISHED, STDERR, STDOUT
from seqdesign.execution.reading.instructions import Instructions
from seqdesign.execution.reading.pest_text import text_lines

# PEST's Jacobians and stored runs, which can be very large. Its other records have names that a model may use too.
BULKY = (".jco", ".jcb", ".rns", ".rnj", ".rnu")


@dataclass(frozen=True)
class ModelFiles:
    """The files that PEST writes and reads. The model's are named relative to `root`, and all other paths are full.

    Attributes:
        case: The control file's folder, in which the model is run.
        root: The folder that a run's folder is a copy of. It is above `case` if some of the model's files are.
        templates: Each input file → the template that writes it.
        instructions: Each result file → the instruction files that read it.
    """

    case: Path
    root: Path
    templates: dict[str, Path]
    instructions: dict[str, list[Path]]

    @classmethod
    def of(cls, control: Control) -> ModelFiles:
        templates, instructions = dict[Path, Path](), dict[Path, list[Path]]()
        for section in "model input/output", "model input", "model output":
            for row in control.rows(section, FILE_PAIRS):
                own, model = _full(control.existing(_name(row, "pest_file"), row.where)), _model_file(control, row)
                if not _is_template(own, row):
                    instructions[model] = list(dict.fromkeys([*instructions.get(model, ()), own]))
                elif templates.setdefault(model, own) != own:
                    raise InputError(f"{row.where} gives {model.name} a second template. Join the two into one.")
        if not (templates and instructions):
            raise InputError(f"{control.path} names no {'instruction' if templates else 'template'} file.")
        case = _full(control.path.parent)
        root = Path(os.path.commonpath([case, *(path.parent for path in (*templates, *instructions))]))
        return cls(
            case,
            root,
            {path.relative_to(root).as_posix(): one for path, one in templates.items()},
            {path.relative_to(root).as_posix(): several for path, several in instructions.items()},
        )

    @property
    def made(self) -> set[Path]:
        """The model's input and result files, which each run makes afresh."""
        return {self.root / name for name in (*self.templates, *self.instructions)}

    @cached_property
    def _readers(self) -> list[tuple[Path, Instructions]]:
        """Each result file, with each instruction file that reads it."""
        pairs = self.instructions.items()
        return [(self.root / name, Instructions.read(path)) for name, several in pairs for path in several]

    @property
    def observations(self) -> list[str]:
        """The names that the instruction files read."""
        return [name for _, instructions in self._readers for name in instructions.names]

    def doubts(self) -> list[str]:
        """The warnings that come from reading any results that the case already holds."""
        doubts: list[str] = []
        for result, instructions in self._readers:
            with contextlib.suppress(InputError, OSError):  # an old result may be absent, or spoilt
                instructions.applied(result, doubts)
        return doubts

    def to_copy(self, control: Control, campaign: Path, command: str, notes: list[str]) -> list[Path]:
        """What each run of a campaign in that folder gets a copy of. The rest of `root` is added to `notes`."""
        read_by_pest = [control.path, *control.external_files, *self.templates.values()]
        read_by_pest += [path for several in self.instructions.values() for path in several]
        pests, made, campaign = set(map(_full, read_by_pest)), self.made, _full(campaign)
        ours = {campaign / name for name in ("campaign.toml", "campaign-results", "report.html")}
        if not any(campaign.glob("*")):
            ours.add(campaign)
        copied, left_out = [], dict[str, list[str]]()
        for path in sorted(self.root.iterdir()):
            is_pests = path in pests or path.suffix.lower() in BULKY
            reasons = {
                "each run makes them afresh": path in made,
                "they are PEST's own": is_pests and path.name not in command,
                "they are the campaign's own": path in ours,
                "a run's folder has its own": path.name in (ARGUMENTS, STDOUT, STDERR, FINISHED),
                "they are hidden folders or caches": _is_incidental(path),
                "they are neither files nor folders": not (path.is_file() or path.is_dir()),
            }
            if reason := next((reason for reason, holds in reasons.items() if holds), None):
                left_out.setdefault(reason, []).append(path.name)
            else:
                copied.append(path)
        notes += [f"Not copied to the runs, since {why}: {', '.join(names)}." for why, names in left_out.items()]
        if self.root != self.case:
            notes.append(f"The model has files outside the case's folder, so each run gets a copy of {self.root}.")
        for path in copied:
            if campaign.is_relative_to(path):
                notes.append(
                    f"The campaign is inside {path.name}, which each run gets a copy of. So a new report, or an edit "
                    "of campaign.toml, counts as a change of the simulator. To avoid that, give init another folder."
                )
        return copied


def _full(path: Path) -> Path:
    """The absolute path, without ``..``. A link keeps its own name."""
    return Path(os.path.abspath(path))


def _name(row: Row, key: str) -> str:
    return row.text(key).strip("'")


def _model_file(control: Control, row: Row) -> Path:
    name = _name(row, "model_file")
    path, is_absolute = _full(control.file(name)), re.match(r"[\\/]|[A-Za-z]:", name)
    if is_absolute and not (os.path.isabs(name) and path.is_relative_to(_full(control.path.parent))):
        raise InputError(
            f"{row.where} names {name} by its full path, but each run is made in a folder of its own. Use a relative "
            "path, both there and in the model."
        )
    return path


def _is_template(path: Path, row: Row) -> bool:
    """Whether it is a template, and not an instruction file. Its first line says which."""
    if Template.read(path).pest:
        return True
    if not "".join(text_lines(path)).lstrip().lower().startswith(("pif", "jif")):
        raise InputError(
            f'{row.where} names {path.name}, which must begin with "ptf" or "pif" and one delimiter, as in: ptf ~'
        )
    return False


def _is_incidental(path: Path) -> bool:
    return path.name in ("__pycache__", ".DS_Store") or (path.name.startswith(".") and path.is_dir())
