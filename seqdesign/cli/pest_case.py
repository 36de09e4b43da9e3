"""From a PEST case to a campaign.toml and a table of its observations, with a list of all that is left behind."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from seqdesign import limits
from seqdesign.cli.pest_control import Control, Row
from seqdesign.cli.toml_text import relative, toml, toml_key
from seqdesign.errors import InputError, counted, listed
from seqdesign.execution.command import split
from seqdesign.tables.text import read_lines
from seqdesign.tables.writing import table_text

OBSERVATIONS = "observations.csv"
CARRIED = (
    "parameter data",
    "observation data",
    "observation groups",
    "model command line",
    "model input",
    "model output",
    "model input/output",
)
# What PEST itself writes beside a case, under its name.
RECORDS = re.compile(r"\.(pst|rec|rei|res|jco|jcb|par|sen|seo|svd|rst|mtt|log|iobj|ipar|isen|rmr|rns|\d+\..*|phi\..*)")


def converted(path: Path, folder: Path) -> tuple[dict[str, str], list[str]]:
    """The files to write in `folder`, and a sentence for each thing that is not carried over."""
    control, left = Control.read(path), list[str]()
    (parameters, start), observations = _parameters(control, left), _observations(control, left)
    templates, instructions = _pairs(control)
    command = _command(control, left)
    left += _solver(control)
    free = sum(not isinstance(one, float) for one in parameters.values())
    if free > limits.PARAMETERS.most:
        left.append(
            f"{free} parameters are adjustable, and the most is {limits.PARAMETERS.most}. Fix those that matter least."
        )
    own = {
        control.file(name).resolve()
        for name in (*templates, *templates.values(), *instructions, *instructions.values())
    }
    own |= {
        (folder / name).resolve() for name in (".", "campaign.toml", OBSERVATIONS, "campaign-results", "report.html")
    }
    files = [
        relative(one, folder)
        for one in sorted(path.parent.iterdir())
        if one.resolve() not in own
        and not one.name.startswith(".")
        and not RECORDS.fullmatch(one.name.removeprefix(path.stem))
    ]
    notes = [
        textwrap.fill(" ".join(note.split()), 116, initial_indent="# - ", subsequent_indent="#   ") for note in left
    ]
    lines = [
        f"# From {toml(path.name)}. Paths are relative to this file. After a change, try: seqdesign check",
        *["# Not carried over:"] * bool(left),
        *notes,
        "\n[parameters]",
        *(f"{toml_key(name)} = {toml(one)}" for name, one in parameters.items()),
        "\n[problem]",
        f'field = "{OBSERVATIONS}"',
        'inputs = ["observation"]\ncurve = ["observation"]\noutputs = ["measured"]',
        "# Each sd is one over the observation's weight. If the weights are only relative, remove this line to "
        "infer one sd.",
        'noise = "sd"',
        "\n[simulator]",
        f"command = {toml(command)}",
        f"template = {toml({name: relative(control.file(one), folder) for name, one in templates.items()})}",
        f"instructions = {toml({name: relative(control.file(one), folder) for name, one in instructions.items()})}",
        "# Each run gets a copy of these. Remove what the model does not need.",
        f"files = {toml(files)}",
        "\n[campaign]",
        f"budget = {max(40, 25 * free)}  # the most runs to make; it stops sooner once it has converged",
        "seed = 0\n# workers = 4\n",
        "# The first run is made at these values, and the search begins there.",
        "[campaign.start]",
        *(f"{toml_key(name)} = {toml(value)}" for name, value in start.items()),
        "",
    ]
    return {"campaign.toml": "\n".join(lines), OBSERVATIONS: table_text(observations)}, left


def _parameters(control: Control, left: list[str]) -> tuple[dict[str, Any], dict[str, float]]:
    """The priors, and the starting values.

    The model gets a value times its scale, plus its offset; so it is that which is calibrated.
    """
    start: dict[str, float] = {}
    found: dict[str, Any] = {}
    noted: dict[str, list[str]] = {}
    # The lines that say what each tied parameter follows have two words.
    for row in (row for row in control.rows("parameter data") if len(row.cells) > 2):
        name, kind = row.text("parnme").lower(), row.text("partrans").lower()
        scale, offset = row.number("scale", "1"), row.number("offset", "0")
        value, low, high = (row.number(key) * scale + offset for key in ("parval1", "parlbnd", "parubnd"))
        if kind not in ("none", "log", "fixed", "tied") or name in found:
            raise InputError(
                f'{row.where} states "{name}" twice.' if name in found else f'{row.where} has the PARTRANS "{kind}".'
            )
        (low, high), logged = sorted((low, high)), kind == "log" and offset == 0 and scale > 0
        found[name] = {"distribution": "loguniform", "low": low, "high": high} if logged else [low, high]
        if fixed := kind in ("fixed", "tied") or low == high:
            found[name] = value
        elif low <= value <= high:
            start[name] = value
        faults = {
            "Starting values that lie outside their bounds": not fixed and name not in start,
            "Tied parameters are fixed at their starting values, and follow nothing": kind == "tied",
            "Under an offset or a negative scale, a log parameter gets a uniform prior": kind == "log" and not logged,
            "Scale and offset are folded into the bounds, so estimates are of what the model gets": (scale, offset)
            != (1, 0),
            "A prior is uniform between its bounds; standard deviations are not used": bool(
                row.cells.get("standard_deviation")
            ),
        }
        for note in (note for note, holds in faults.items() if holds):
            noted.setdefault(note, []).append(name)
    if not found:
        raise InputError(f"{control.path} has no parameter data.")
    left += [f"{note}: {listed(names)}." for note, names in noted.items()]
    return found, start


def _observations(control: Control, left: list[str]) -> pd.DataFrame:
    kept, dropped = [], dict[str, list[str]]()
    for row in control.rows("observation data"):
        if why := _not_a_measurement(row):
            dropped.setdefault(why, []).append(row.text("obsnme").lower())
        else:
            kept.append(
                (row.text("obsnme").lower(), row.number("obsval"), 1 / row.number("weight"), row.text("obgnme", ""))
            )
    if not kept:
        raise InputError(f"{control.path} has no observation with a weight, so there is nothing to calibrate to.")
    left += [f"{counted(len(names), 'observation')} {why}: {listed(names)}." for why, names in dropped.items()]
    if any(len(line.split()) > 1 for _, line in control.sections.get("observation groups", ())):
        left.append("Covariance files and targets of observation groups. The weights are used in their place.")
    return pd.DataFrame(kept, columns=["observation", "measured", "sd", "group"])


def _not_a_measurement(row: Row) -> str:
    group = row.text("obgnme", "").lower()
    if row.number("weight") <= 0:
        return "of no weight"
    if group.startswith(("l_", "less_", "g_", "greater_", "<@", ">@")):
        return f"stating a limit, which can be written in {OBSERVATIONS} as <value or >value"
    return "for regularisation" if group.startswith("regul") else ""


def _pairs(control: Control) -> tuple[dict[str, str], dict[str, str]]:
    """The model's file → the template that writes it; and → the instructions that read it."""
    found: dict[str, dict[str, str]] = {"tf": {}, "if": {}}
    for section in "model input/output", "model input", "model output":
        for row in control.rows(section, ("pest_file", "model_file")):
            name, theirs = row.text("pest_file"), os.path.normpath(row.text("model_file").replace("\\", "/"))
            if (kind := read_lines(control.file(name))[0].strip().lower()[1:3]) not in found:
                raise InputError(f'{row.where} names {name}, which begins with neither "ptf" nor "pif".')
            if theirs in found[kind]:
                raise InputError(f"{row.where} names {theirs} a second time. Join its two PEST files into one.")
            found[kind][Path(theirs).as_posix()] = name
    if not all(found.values()):
        raise InputError(f"{control.path} names no {'template' if not found['tf'] else 'instruction'} file.")
    return found["tf"], found["if"]


def _command(control: Control, left: list[str]) -> list[str]:
    """PEST hands its line to a shell, and looks for the program beside the case."""
    lines = [line for _, line in control.sections.get("model command line", ())]
    if not lines:
        raise InputError(f"{control.path} has no model command line.")
    left += [f"Further model commands, which PEST uses for derivatives: {listed(lines[1:])}."] * (len(lines) > 1)
    line = lines[0][1:-1] if re.fullmatch(r"\"[^\"]*\"|'[^']*'", lines[0]) else lines[0]
    first = split(line, posix=False)[0]
    if os.name == "posix" and not os.path.dirname(first) and control.file(first).is_file():
        line = f"./{line}"
    if os.name == "posix" and first.lower().endswith((".bat", ".exe")):
        left.append(f"{first} is for Windows. Change the command, if it does not run here.")
    if re.search(r"[<>|&;*]", line):
        return ["sh", "-c", line] if os.name == "posix" else ["cmd", "/c", line]
    return split(line)


def _solver(control: Control) -> Iterator[str]:
    others = [
        name for name, lines in control.sections.items() if lines and name.removesuffix(" external") not in CARRIED
    ]
    if priors := [name for name in others if name.startswith("prior information")]:
        yield "Prior information. State it as the parameters' priors, such as a normal or a lognormal one."
    yield (f"The settings of PEST's own search: the sections {listed(name for name in others if name not in priors)}.")
    keywords = [line.split()[0] for _, line in control.sections.get("control data keyword", ())]
    if options := [*control.options, *keywords]:
        yield f"The options {', '.join(options)}."
