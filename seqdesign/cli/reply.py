"""What a command has to say: to a person, to a script, and by its exit code."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any


class Exit(IntEnum):
    DONE = 0
    FAILED = 1  # the simulator, or the disk
    MISTAKE = 2
    NOT_CONVERGED = 3
    NOTHING_TO_ASK = 4
    INTERRUPTED = 130


@dataclass(frozen=True)
class Reply:
    text: str = ""  # for standard output
    data: dict[str, Any] = field(default_factory=dict)  # in its place, under --json
    code: Exit = Exit.DONE
    remark: str = ""  # for standard error
