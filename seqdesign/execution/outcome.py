"""One run as it goes out and comes back, and what anything that makes runs must offer."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol


@dataclass(frozen=True)
class Job:
    id: int
    arguments: dict[str, Any]
    suspect: bool = False  # whether it may crash the process that makes it
    attempt: int = 0  # how often its user has asked for it to be made again
    lasting: bool = False  # whether a program is to go on if the campaign's process dies
    wanted: Sequence[Any] = ()  # where a program's result must have values: a `Wanted` for each output


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    seconds: float = float("nan")
    reason: str = ""  # why there is no value
    traceback: str = ""  # the simulator's own, where `error` cannot carry it
    error: BaseException | None = None
    lost: bool = False  # the fault is not the run's, which should be made again
    crashed: bool = False  # its process died
    unreadable: bool = False  # the program may well have worked, but its result was not found


class Runner(Protocol):
    @property
    def capacity(self) -> int:
        """How many runs it can make at once."""

    @property
    def remark(self) -> str:
        """What it is waiting for, if anything."""

    def start(self, job: Job, done: Callable[[Outcome], None]) -> None:
        """`done` is called once, from any thread, unless the runner is closed first."""

    def close(self) -> None:
        """Stop what is still running, as far as that can be done."""


class RunFailed(RuntimeError):
    """A failure whose message says all there is to say, and whose traceback would add nothing."""


class Unreadable(RunFailed):
    """A program's result is not where, or not in the form, that its user said."""


def attempt(simulator: Callable[..., Any], job: Job, remote: bool = False) -> Outcome:
    numbered = getattr(type(simulator), "_numbered", None)
    return outcome_of(
        partial(simulator, **job.arguments) if numbered is None else partial(numbered, simulator, job), remote
    )


def outcome_of(call: Callable[[], Any], remote: bool = False) -> Outcome:
    """An exception may not survive the way back from another process, so from there it goes as text."""
    start = time.perf_counter()
    try:
        value = call()
    except RunFailed as error:
        return Outcome(None, time.perf_counter() - start, str(error), unreadable=isinstance(error, Unreadable))
    except (Exception, SystemExit) as error:
        seconds, reason = time.perf_counter() - start, f"{type(error).__name__}: {error}"[:2000]
        if not remote:
            return Outcome(None, seconds, reason, error=error)
        own = error.__traceback__ and error.__traceback__.tb_next
        return Outcome(None, seconds, reason, "".join(traceback.format_exception(type(error), error, own)))
    return Outcome(value, time.perf_counter() - start)
