"""Where a campaign stood when it was last looked at, in a small file that can be read without working anything out."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from seqdesign.files import replace_whole

NAME, WAITING = "headline.json", "waiting.txt"


def save(directory: Path, parameters: Iterable[str], row: Mapping[str, Any], obstacle: str | None) -> None:
    """`row` is the last of the history."""
    estimates = {
        name: {part: float(row[f"{name}_{part}"]) for part in ("median", "sd", "lower", "upper")}
        for name in parameters
        if f"{name}_median" in row
    }
    headline = {"runs": row["runs"], "converged": obstacle is None, "obstacle": obstacle, "estimates": estimates}
    replace_whole(directory / NAME, json.dumps(headline))


def load(directory: Path) -> dict[str, Any] | None:
    found = _read(directory / NAME)
    whole = isinstance(found, dict) and {"runs", "converged", "obstacle", "estimates"} <= found.keys()
    return found if whole else None


def save_waiting(directory: Path, remark: str) -> None:
    """What a running campaign's cluster says of its jobs. It is only for show, so a failure to write is ignored."""
    with contextlib.suppress(OSError):
        replace_whole(directory / WAITING, json.dumps(remark))


def load_waiting(directory: Path) -> str | None:
    return str(_read(directory / WAITING) or "") or None


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError, ValueError):
        return json.loads(path.read_text("ascii"))
