"""Writing a file so that a reader never sees half of it."""

from __future__ import annotations

import os
from pathlib import Path


def replace_whole(path: Path, text: str) -> None:
    """Replace the file with this text, in UTF-8. If that fails with an `OSError`, the file is left as it was."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, "utf-8", "replace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
