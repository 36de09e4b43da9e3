"""What is shown while the user waits.

A terminal gets a bar for a campaign, and a spinner for other work that takes seconds. A log gets an occasional line.
"""

from __future__ import annotations

import datetime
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
FIRST_LINE = 30.0  # seconds before a log gets its first line
LONGEST_GAP = 600.0  # between its lines. The gap doubles until it reaches this.

# A terminal has room for one display. Whatever opened it is told of the work inside it, or that this has ended.
_display: ContextVar[Callable[[str | None], None] | None] = ContextVar("display", default=None)


@contextmanager
def progress_bar(wanted: bool | None, budget: float, unit: str = "runs") -> Iterator[Callable[[float, str], None]]:
    """A function that shows how many runs are done, and a remark."""
    if not (_is_terminal(sys.stderr) if wanted is None else wanted):
        with _logged(silent=wanted is False) as tell:
            yield lambda done, remark: tell(f"{done:.4g} of {budget:g} {unit}" + f"; {remark}" * bool(remark))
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


@contextmanager
def _logged(silent: bool) -> Iterator[Callable[[str], None]]:
    """A function that sets the text of the log's next line. A thread prints the lines, however busy the work is."""
    parts, start, ended = {"work": "", "inner": ""}, time.monotonic(), threading.Event()

    def report() -> None:
        gap = FIRST_LINE
        while not ended.wait(gap):
            elapsed = datetime.timedelta(seconds=round(time.monotonic() - start))
            print(f"seqdesign [{elapsed}]", "; ".join(filter(None, parts.values())), file=sys.stderr, flush=True)
            gap = min(2 * gap, LONGEST_GAP)

    reporter = threading.Thread(target=report, name="seqdesign progress", daemon=True)
    if not silent and sys.stderr is not None:
        reporter.start()
    try:
        with _displayed(lambda inner: parts.update(inner=inner or "")):
            yield lambda text: parts.update(work=text)
    finally:
        ended.set()
        if reporter.is_alive():
            reporter.join()


@contextmanager
def working(what: str, silent: bool = False) -> Iterator[None]:
    """Say what is being done and for how long, unless it is done at once. A terminal's line is then erased."""
    if (outer := _display.get()) is not None:
        outer(what)
        try:
            yield
        finally:
            outer(None)
    elif silent or not _is_terminal(sys.stderr):
        with _logged(silent) as tell:
            tell(what)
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
