"""Ctrl-C and SIGTERM: both unwind the campaign, and neither cuts into the saving of a run."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(BaseException):
    """SIGTERM on its way out. A simulator's own SystemExit is only a failed run, so this is not one yet."""


@contextmanager
def terminable() -> Iterator[None]:
    """SIGTERM unwinds and then exits, where it would have ended the process on the spot."""
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def unwind(*_: Any) -> None:
        raise Terminated

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except Terminated:
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def shielded() -> Iterator[None]:
    """Handlers that would raise are called when this ends."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if _in_main_thread()}
    held = {number: handler for number, handler in handlers.items() if callable(handler)}
    arrived: list[Any] = []
    for number in held:
        signal.signal(number, lambda *details: arrived.append(details))
    try:
        yield
    finally:
        for number, handler in held.items():
            signal.signal(number, handler)
        for number, frame in arrived[:1]:
            held[number](number, frame)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
