"""campaign.toml as it is written: its keys, their types, and what to say when they are wrong."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.tables.text import read_lines


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ProblemSection(Section):
    """The arguments of `Problem`, which checks what is left as `Any`."""

    outputs: str | list[str]
    field: str | dict[str, Any] | list[str | dict[str, Any]] | None = None
    inputs: str | list[str] | dict[str, Any] = []
    noise: Any = None
    discrepancy: bool | dict[str, Any] = False
    curve: str | list[str] | dict[str, Any] = []
    categories: str | list[str] = []
    stochastic: bool = False
    derivatives: str | list[str] = []
    columns: dict[str, str] = {}
    constraints: str | list[str] = []
    after_end: Any = None
    fidelity: dict[str, Any] | None = None
    experiments: str | list[str] = []


class SimulatorSection(Section):
    """A function, or the arguments of `Command`."""

    function: str | None = None
    command: str | list[str | int | float] | None = None
    template: str | list[str] | dict[str, str] = []
    files: str | list[str] = []
    output: str | None = None
    columns: list[str] | None = None
    read: str | None = None
    interpolate: bool = False
    folder: str | None = None
    env: dict[str, str | int | float] = {}
    rows: str | dict[str, str | int | float] | None = None
    instructions: dict[str, str | list[str]] = {}
    dayfirst: bool | None = None
    tied: dict[str, Any] = {}


class CampaignSection(Section):
    """The arguments of `Campaign`, and of its `run`."""

    budget: int | None = None
    stop_early: bool = True
    criterion: str | None = None
    batch_size: int = 1
    method: str = "bayes"
    sampler: str = "smc"
    seed: int | None = None
    reference: str | dict[str, Any] | None = None
    runs: str | dict[str, Any] | None = None
    directory: str | None = None
    workers: int | None = None
    executor: str | None = None
    timeout: float | None = None
    progress: bool | None = None
    accuracy: float | None = None
    trackers: list[str] = []
    kernel: str = "auto"
    likelihood: str | None = None
    start: dict[str, Any] | list[dict[str, Any]] | None = None


class ClusterSection(Section):
    """The arguments of `Cluster`, which checks the scheduler's own options."""

    model_config = ConfigDict(extra="allow", strict=True)

    scheduler: str
    jobs: int = 1


class Settings(Section):
    parameters: dict[str, Any]
    problem: ProblemSection
    simulator: SimulatorSection = Field(default_factory=SimulatorSection)
    campaign: CampaignSection = Field(default_factory=CampaignSection)
    cluster: ClusterSection | None = None


SECTIONS: dict[str, type[Section]] = {
    "problem": ProblemSection,
    "simulator": SimulatorSection,
    "campaign": CampaignSection,
    "cluster": ClusterSection,
}
KINDS = {
    "string_type": "text in quotes",
    "int_type": "a whole number",
    "float_type": "a number",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table in { }",
    "model_type": "a section",
}


def read_settings(path: Path) -> tuple[Path, Settings]:
    """The file that `path` means, and what it says."""
    path = path / "campaign.toml" if path.is_dir() else path
    if not path.exists():
        raise InputError(f"There is no {path}. Name the campaign's file, or make one with: seqdesign init")
    # A line pasted from a page may have no-break spaces. Before any quote they cannot be part of a value.
    lines = [re.sub(r"^[^\"']+", lambda start: start[0].replace("\xa0", " "), line) for line in read_lines(path)]
    try:
        return path, Settings.model_validate(tomllib.loads("\n".join(lines)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(str(error), lines)}") from None
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {sentence}" for sentence in _explained(error))) from None


def _toml_hint(message: str, lines: list[str]) -> str:
    number = message.partition("at line ")[2].partition(",")[0]
    line = lines[int(number) - 1].strip() if number.isdigit() and int(number) <= len(lines) else ""
    if "\\" in line:
        hint = "Write a path with / for \\, or put it in 'single quotes'."
    elif any(quote in line for quote in "“”‘’"):
        hint = 'Use straight quotes: ".'
    elif "overwrite" in message or "twice" in message:
        hint = "It is stated twice."
    else:
        hint = "Text takes quotes, a list takes [ ], true and false are in lower case, and decimals take a point."
    return f"\n  {line}\n{hint}" if line else ""


def _explained(error: ValidationError) -> list[str]:
    """A sentence for each key. A misspelt one is not also reported as missing."""
    faults: dict[tuple[Any, ...], list[Any]] = {}
    for fault in error.errors():
        faults.setdefault(fault["loc"][:2], []).append(fault)
    sentences, missing = [], []
    for (*section, key), own in faults.items():
        where = f"[{section[0]}]" if section else "The file"
        if own[0]["type"] == "extra_forbidden":
            sentences.append(
                f'{where} has no setting "{key}".{_instead(key, SECTIONS[section[0]] if section else Settings)}'
            )
        elif own[0]["type"] == "missing":
            missing.append(f'{where} needs "{key}".' if section else f"It needs a section [{key}].")
        else:
            deepest = [fault for fault in own if len(fault["loc"]) > 3] or own
            kinds = " or ".join(dict.fromkeys(KINDS.get(fault["type"], fault["msg"]) for fault in deepest))
            verb = "holds" if deepest is not own else "is"
            sentences.append(f"{key} in {where.replace('The', 'the')} {verb} {deepest[0]['input']!r}; give {kinds}.")
    return sentences or missing


def _instead(key: str, section: type[Section]) -> str:
    homes = [name for name, other in SECTIONS.items() if key in other.model_fields]
    if homes and f"{key}s" not in section.model_fields:
        return f" It belongs under [{homes[0]}]."
    if key in Settings.model_fields:
        return f" It is a section of its own: [{key}]."
    return suggestion(key, section.model_fields) or f" There are {listed(section.model_fields)}."
