"""The progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(wanted: bool | None, budget: int, unit: str = "runs") -> Iterator[Callable[[int, str], None]]:
    """A function that shows how many runs are done, and a remark. By default it shows them only on a terminal."""
    if not (_is_terminal(sys.stderr) if wanted is None else wanted):
        yield lambda done, remark: None
        return
    columns = (
        unit,
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    # What the simulator prints appears above the bar, unless it is on its way to a file.
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=_is_terminal(sys.stdout)) as bar:
        task = bar.add_task("", total=budget)
        yield lambda done, remark: bar.update(task, completed=done, description=remark)


def _is_terminal(stream: Any) -> bool:
    return bool(getattr(stream, "isatty", lambda: False)())
