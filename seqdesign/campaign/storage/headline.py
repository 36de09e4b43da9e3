"""Where a campaign stood when it was last looked at, in a small file that can be read without working anything out."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

NAME = "headline.json"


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


def replace_whole(path: Path, text: str) -> None:
    """Whole or not at all. These are caches, so a failure to write one is left for the journal to report."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    with contextlib.suppress(OSError):
        try:
            draft.write_text(text, "ascii")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
