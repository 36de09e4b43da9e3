"""Where a campaign stood when it was last looked at, in a small file that can be read without working anything out."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from seqdesign.files import replace_whole

NAME, WAITING = "headline.json", "waiting.txt"
_LOOK = ("runs", "converged", "obstacle", "estimates")


class Headline(NamedTuple):
    """A verdict with its estimates, and what tells whether it still holds.

    Attributes:
        stamp: The journal's `Ledger.stamp` at the time. An earlier release did not keep it.
        sources: What the command had read the problem from. None if the campaign was driven from Python.
    """

    look: dict[str, Any]
    stamp: str | None
    sources: Any


def last_look(parameters: Iterable[str], row: Mapping[str, Any], obstacle: str | None) -> dict[str, Any]:
    """`row` is the last of the history."""
    estimates = {
        name: {part: float(row[f"{name}_{part}"]) for part in ("median", "sd", "lower", "upper")}
        for name in parameters
        if f"{name}_median" in row
    }
    return dict(zip(_LOOK, (row["runs"], obstacle is None, obstacle, estimates), strict=True))


def save(directory: Path, headline: Headline) -> None:
    replace_whole(directory / NAME, json.dumps(headline.look | {"stamp": headline.stamp, "sources": headline.sources}))


def load(directory: Path) -> Headline | None:
    found = read_json(directory / NAME)
    if not isinstance(found, dict) or not found.keys() >= set(_LOOK):
        return None
    return Headline({key: found[key] for key in _LOOK}, found.get("stamp"), found.get("sources"))


def save_waiting(directory: Path, remark: str) -> None:
    """What a running campaign's cluster says of its jobs. It is only for show, so a failure to write is ignored."""
    with contextlib.suppress(OSError):
        replace_whole(directory / WAITING, json.dumps(remark))


def load_waiting(directory: Path) -> str | None:
    return str(read_json(directory / WAITING) or "") or None


def read_json(path: Path) -> Any:
    """None if the file is missing or damaged."""
    with contextlib.suppress(OSError, ValueError):
        return json.loads(path.read_text("ascii"))
