"""One run as it goes out and comes back, and what anything that makes runs must offer."""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
    # The kind of error, by which failures are compared: an exception's type, or how a process ended. It is empty after
    # a timeout or a value that is not finite, since those usually depend on the arguments.
    fault: str = ""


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

    def __init__(self, message: str, fault: str = "RunFailed") -> None:
        super().__init__(message)
        self.fault = fault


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
        seconds, unreadable = time.perf_counter() - start, isinstance(error, Unreadable)
        return Outcome(None, seconds, str(error), unreadable=unreadable, fault=error.fault)
    except (Exception, SystemExit) as error:
        seconds, reason = time.perf_counter() - start, f"{type(error).__name__}: {error}"[:2000]
        failure = Outcome(None, seconds, reason, fault=type(error).__name__)
        if not remote:
            return replace(failure, error=error)
        own = error.__traceback__ and error.__traceback__.tb_next
        return replace(failure, traceback="".join(traceback.format_exception(type(error), error, own)))
    return Outcome(value, time.perf_counter() - start)
