"""Where a campaign stood when it was last looked at, in a small file that can be read without working anything out."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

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
    with contextlib.suppress(OSError, ValueError):
        found = json.loads((directory / NAME).read_text("ascii"))
        if isinstance(found, dict) and {"runs", "converged", "obstacle", "estimates"} <= found.keys():
            return found
    return None


def save_waiting(directory: Path, remark: str) -> None:
    """What a running campaign's cluster says of its jobs."""
    if remark:
        replace_whole(directory / WAITING, json.dumps(remark))
    else:
        with contextlib.suppress(OSError):
            (directory / WAITING).unlink()


def load_waiting(directory: Path) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        return str(json.loads((directory / WAITING).read_text("ascii")))
    return None


def replace_whole(path: Path, text: str) -> None:
    """Whole or not at all. These are caches, so a failure to write one is left for the journal to report."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    with contextlib.suppress(OSError):
        try:
            draft.write_text(text, "ascii")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
