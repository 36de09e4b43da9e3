"""From a PEST case to a campaign.toml and a table of its observations, with a list of all that is left behind."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from seqdesign.cli.pest_command import read_command
from seqdesign.cli.pest_control import CARRIED, PRIOR, SEARCH, Control
from seqdesign.cli.pest_files import ModelFiles
from seqdesign.cli.pest_observations import COLUMNS, read_observations
from seqdesign.cli.pest_parameters import read_parameters, unused_name
from seqdesign.cli.toml_text import relative, toml, toml_key
from seqdesign.errors import counted, listed
from seqdesign.tables.writing import table_text

CARRIED_OPTIONS = ("tie_by_group", "enforce_tied_bounds", "pestmode")
# PEST++'s options that change the problem itself, and not only the search, as patterns for their names.
MEANINGFUL_OPTIONS = {
    r"parcov.*|parameter_covariance|par_sigma_range|.*_par(ameter)?_?(en|ensemble|csv)": (
        "Here each prior is uniform between its bounds"
    ),
    r"obscov.*|observation_covariance|.*_obs(ervation)?_?(en|ensemble|csv)": "Here the errors are independent",
    r".*_phi_factor.*|.*_weights?_(en|ensemble)": "Here the weights are those of the control file",
    r"additional_ins_delimiters": (
        "Here only blanks, tabs and commas separate numbers, so instructions may fail or read other numbers. Pass "
        "each further delimiter with a marker"
    ),
    r"(opt|mou|sqp)_.*": "They state an optimisation, but here the case is calibrated to its observations",
    r"da_.*": "They state cycles of data assimilation, but here one run is compared with all the observations",
}


def converted(path: Path, folder: Path) -> tuple[dict[str, str], list[str]]:
    """The files to write in `folder`, and a sentence for each thing that is not carried over."""
    control = Control.read(path)
    parameters = read_parameters(control)
    notes = parameters.notes
    files = ModelFiles.of(control)
    measurements = read_observations(control, files.observations, notes)
    command = read_command(control, files, notes)
    notes += [*files.doubts(), *_settings(control)]
    copied = files.to_copy(control, folder, " ".join(command), notes)

    # The case may have taken the usual names, for a file or for a parameter.
    present = {one.name.lower() for one in folder.glob("*")}
    table = unused_name("observations.csv", present)
    columns = [unused_name(name, {*parameters.priors, *parameters.tied}) for name in COLUMNS]
    observation, measured, sd, _ = columns
    instructions = {name: [relative(one, folder) for one in several] for name, several in files.instructions.items()}
    budget = max(40, 25 * parameters.adjustable)
    lines = [
        f"# From {toml(path.name)}. Paths are relative to this file. After a change, try: seqdesign check",
        *["# Not carried over:"] * bool(notes),
        *map(_comment, notes),
        "\n[parameters]",
        *_entries(parameters.priors),
        "\n[problem]",
        *_entries({"field": table, "outputs": [measured]}),
        *_entries({key: [observation] for key in ("inputs", "curve", "categories")}),
        "# Each sd is the observation's standard_deviation, or else one over its weight.",
        "# If the weights are only relative, remove this line to infer one sd.",
        f"noise = {toml(sd)}",
        "\n[simulator]",
        f"command = {toml(command)}",
        f"template = {toml({name: relative(one, folder) for name, one in files.templates.items()})}",
        f"instructions = {toml({name: paths if paths[1:] else paths[0] for name, paths in instructions.items()})}",
        "# Each run gets a copy of these. Remove what the model does not need.",
        f"files = {toml([relative(one, folder) for one in copied])}",
        *["\n# The model gets each of these as factor * parent + offset.", "[simulator.tied]"] * bool(parameters.tied),
        *_entries(parameters.tied),
        "\n[campaign]",
        f"budget = {budget}  # the most runs to make; it stops sooner once it has converged",
        "seed = 0\n# workers = 4\n",
        "# The first run is made at these values, and the search begins there.",
        "[campaign.start]",
        *_entries(parameters.start),
        "",
    ]
    return {"campaign.toml": "\n".join(lines), table: table_text(pd.DataFrame(measurements, columns=columns))}, notes


def _entries(values: Mapping[str, Any]) -> list[str]:
    return [f"{toml_key(name)} = {toml(value)}" for name, value in values.items()]


def _comment(note: str) -> str:
    text = " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", note).split())
    return textwrap.fill(
        text, 116, initial_indent="# - ", subsequent_indent="#   ", break_long_words=False, break_on_hyphens=False
    )


def _settings(control: Control) -> Iterator[str]:
    """A note for the sections and the options that are not carried over."""
    sections = {name: name.removesuffix(" external") for name, lines in control.sections.items() if lines}
    if PRIOR in sections.values():
        yield "Prior information. State it as the parameters' priors, such as a normal or a lognormal one."
    for name in (name for name, kind in sections.items() if kind not in (*CARRIED, *SEARCH, PRIOR)):
        lines = control.sections[name]
        yield (
            f'The unknown section "{name}": {counted(len(lines), "line")}, from line {lines[0][0]}. If its header is '
            "meant as a comment, begin that with #."
        )
    if search := [name for name, kind in sections.items() if kind in SEARCH]:
        yield f"The settings of PEST's own search: the sections {listed(search)}."
    others = [name for name in control.options if name not in CARRIED_OPTIONS]
    for pattern, consequence in MEANINGFUL_OPTIONS.items():
        if names := [name for name in others if re.fullmatch(pattern, name)]:
            others = [name for name in others if name not in names]
            yield f"Options that change the problem: {', '.join(names)}. {consequence}."
    if others:
        yield f"The options {', '.join(others)}."
