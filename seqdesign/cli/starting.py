"""A first campaign.toml: the example, or a start from the user's own table."""

from __future__ import annotations

import keyword
import re
import shlex
import unicodedata
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd

from seqdesign.cli.pest_case import converted
from seqdesign.cli.reply import Reply
from seqdesign.cli.toml_text import relative, toml
from seqdesign.errors import InputError, listed
from seqdesign.tables import read_table

NOISE = re.compile(r"(.*_)?(sd|std|stdev|sigma|noise|err|error|uncertainty)(_.*)?")
BOOKKEEPING = re.compile(r"(.*_)?(id|no|nr|number|index|date|datum|notes?|comments?|operator)|column_\d+")


def init(folder: Path, table: Path | None, reading: dict[str, Any]) -> Reply:
    there = "" if folder == Path() else f" {shlex.quote(str(folder))}"
    left: list[str] = []
    if table is None:
        files = {name: _packaged(name) for name in ("campaign.toml", "measurements.csv", "simulator.py")}
        advice = f"Next: seqdesign run{there}, and then: seqdesign report{there}"
    elif table.suffix.lower() == ".pst":
        files, left = converted(table, folder)
        advice = "\n".join(
            [
                *["Not carried over:"] * bool(left),
                *(f"- {note}" for note in left),
                f"Next: seqdesign check{there} --trial",
            ]
        )
    else:
        stated, guess = _from_table(folder, table, {key: value for key, value in reading.items() if value})
        files = {"campaign.toml": Template(_packaged("start.toml")).substitute(stated)}
        advice = f"{guess} Check that, state the parameters and the simulator, and then: seqdesign check{there} --trial"
    if "\n[campaign]\n" not in files["campaign.toml"]:
        files["campaign.toml"] += _packaged("options.toml")
    if taken := [name for name in files if (folder / name).exists()]:
        raise InputError(f"{folder.absolute()} already has {listed(taken)}. Nothing was written; name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"{folder} cannot be written to: {error.strerror}.") from None
    paths = [str(folder / name) for name in files]
    return Reply(f"Wrote {', '.join(paths)}.\n{advice}", {"files": paths, "not_carried_over": left})


def _packaged(name: str) -> str:
    return resources.files(__package__).joinpath("example", name).read_text("utf-8")


def _from_table(folder: Path, path: Path, reading: dict[str, Any]) -> tuple[dict[str, str], str]:
    """The last column of numbers is taken for the output, unless its name says that it is the noise."""
    frame, names = read_table(path, **reading), dict[str, str]()
    for header in frame.columns:
        names[_name(header, names)] = header
    numeric = [
        name for name, header in names.items() if pd.to_numeric(frame[header], errors="coerce").notna().mean() > 0.5
    ]
    noise = [name for name in numeric[1:] if NOISE.fullmatch(name)][-1:]
    if not (measured := [name for name in numeric if name not in noise]):
        raise InputError(f"{path} has no column of numbers, so nothing in it can be the measured output.")
    # A column with gaps holds notes, or something else that the simulator is not given.
    inputs = [name for name in names if name not in (measured[-1], *noise) and frame[names[name]].notna().all()]
    inputs = [name for name in inputs if not BOOKKEEPING.fullmatch(name)]
    used = [*inputs, measured[-1], *noise]
    file = relative(path, folder)
    stated = {
        "field": toml({"file": file, **reading} if reading else file),
        "inputs": toml(inputs),
        "outputs": toml(measured[-1:]),
        "noise": f"noise = {toml(noise[0])}" if noise else "# noise = 0.1",
        "curve": toml([name for name in inputs if name in numeric][:1]),
        "columns": toml({name: names[name] for name in used if name != names[name]}),
        "arguments": toml(["./solver", *(f"{{{name}}}" for name in [*inputs, "rate", "size"])]),
    }
    guess = f"It takes {listed(measured[-1:])} for the output, and for the inputs {listed(inputs)}."
    return stated, guess + (f" It takes {listed(noise)} for the noise." if noise else "")


def _name(header: str, taken: dict[str, str]) -> str:
    """A name that any program or function could use for the column."""
    bare = unicodedata.normalize("NFKC", re.sub(r"\s*[(\[].*", "", header)).lower()
    name = re.sub(r"\W+", "_", bare).strip("_") or "column"
    name = name if name.isidentifier() else f"x{name}"
    while keyword.iskeyword(name) or name in taken:
        name += "_"
    return name
