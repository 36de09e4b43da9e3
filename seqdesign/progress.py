"""What a terminal shows while it waits: a bar for a campaign, and a spinner for anything else that takes seconds."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

PATIENCE = 1.0  # seconds before a spinner appears
STILL = 120.0  # and before a log is told what is being waited for

# A terminal has room for one display. Whatever opened it is told of the work inside it, or that this has ended.
_display: ContextVar[Callable[[str | None], None] | None] = ContextVar("display", default=None)


@contextmanager
def progress_bar(wanted: bool | None, budget: float, unit: str = "runs") -> Iterator[Callable[[float, str], None]]:
    """A function that shows how many runs are done, and a remark. By default it shows them only on a terminal."""
    if not (_is_terminal(sys.stderr) if wanted is None else wanted):
        with _displayed(lambda what: None):
            yield _now_and_then(budget, unit) if wanted is None else lambda done, remark: None
        return
    columns = (
        unit,
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        _text("{task.fields[aside]}{task.description}"),
    )
    # What the simulator prints appears above the bar, unless it is on its way to a file.
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=_is_terminal(sys.stdout)) as bar:
        task = bar.add_task("", total=budget, aside="")
        with _displayed(lambda what: bar.update(task, aside=f"{what}; " if what else "")):
            yield lambda done, remark: bar.update(task, completed=done, description=remark)


def _now_and_then(budget: float, unit: str) -> Callable[[float, str], None]:
    """For a log: a line when the work has stood still for long, in a way that has not been told yet."""
    since, count, told = time.monotonic(), -1.0, ""

    def show(done: float, remark: str) -> None:
        nonlocal since, count, told
        if done != count:
            since, count = time.monotonic(), done
        elif remark != told and time.monotonic() > since + STILL:
            since, told = time.monotonic(), remark
            print(f"seqdesign: {done:.4g} of {budget:g} {unit}; {remark}", file=sys.stderr, flush=True)

    return show


@contextmanager
def working(what: str) -> Iterator[None]:
    """Say what is being done and for how long, on a terminal, if it is not done at once. The line is then erased."""
    if (outer := _display.get()) is not None:
        outer(what)
        try:
            yield
        finally:
            outer(None)
    elif not _is_terminal(sys.stderr):
        yield
    else:
        columns = SpinnerColumn(), TimeElapsedColumn(), _text("{task.description}")
        line = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        task, timer = line.add_task(what, total=None), threading.Timer(PATIENCE, line.start)
        timer.start()
        try:
            with _displayed(lambda inner: line.update(task, description=f"{what}: {inner}" if inner else what)):
                yield
        finally:
            timer.cancel()
            timer.join()
            if line.live.is_started:
                line.stop()


@contextmanager
def _displayed(tell: Callable[[str | None], None]) -> Iterator[None]:
    token = _display.set(tell)
    try:
        yield
    finally:
        _display.reset(token)


def _text(form: str) -> TextColumn:
    return TextColumn(form, markup=False)


def _is_terminal(stream: Any) -> bool:
    return bool(getattr(stream, "isatty", lambda: False)())
