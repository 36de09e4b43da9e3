"""One run as it goes out and comes back, and what anything that makes runs must offer."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True)
class Job:
    id: int
    arguments: dict[str, Any]
    suspect: bool = False  # whether it may crash the process that makes it


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    seconds: float = float("nan")
    reason: str = ""  # why there is no value
    traceback: str = ""  # the simulator's own, where `error` cannot carry it
    error: BaseException | None = None
    lost: bool = False  # the fault is not the run's, which should be made again


class Runner(Protocol):
    @property
    def capacity(self) -> int:
        """How many runs it can make at once."""

    def start(self, job: Job, done: Callable[[Outcome], None]) -> None:
        """`done` is called once, from any thread, unless the runner is closed first."""

    def close(self) -> None:
        """Stop what is still running, as far as that can be done."""


class RunFailed(RuntimeError):
    """A failure whose message says all there is to say, and whose traceback would add nothing."""


def attempt(simulator: Callable[..., Any], job: Job, remote: bool = False) -> Outcome:
    """Call the simulator. An exception may not survive the way back from another process, so there it goes as text."""
    start, numbered = time.perf_counter(), getattr(type(simulator), "_numbered", None)
    try:
        value = simulator(**job.arguments) if numbered is None else numbered(simulator, job.id, job.arguments)
    except RunFailed as error:
        return Outcome(None, time.perf_counter() - start, str(error))
    except (Exception, SystemExit) as error:
        seconds, reason = time.perf_counter() - start, f"{type(error).__name__}: {error}"[:2000]
        if not remote:
            return Outcome(None, seconds, reason, error=error)
        own = error.__traceback__ and error.__traceback__.tb_next
        return Outcome(None, seconds, reason, "".join(traceback.format_exception(type(error), error, own)))
    return Outcome(value, time.perf_counter() - start)
