"""Runs that are made here: in this process, or in a pool of workers."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from typing import Any

from seqdesign.errors import InputError
from seqdesign.execution.outcome import Job, Outcome, attempt
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.signals import shielded
from seqdesign.execution.worker import Worker, make_once

Done = Callable[[Outcome], None]


class InProcess:
    """One run at a time, in the caller's own thread."""

    capacity, remark = 1, ""

    def __init__(self, simulator: Callable[..., Any]) -> None:
        self._simulator = simulator

    def start(self, job: Job, done: Done) -> None:
        outcome = None
        if job.suspect:
            with contextlib.suppress(InputError):
                outcome = make_once(PickledSimulator.of(self._simulator), None, job)
        done(attempt(self._simulator, job) if outcome is None or outcome.lost else outcome)

    def close(self) -> None:
        pass


class Pool:
    """Worker processes, each waited on by a thread."""

    remark = ""

    def __init__(self, pickled: PickledSimulator, size: int, timeout: float | None) -> None:
        self.capacity, self._workers = size, [Worker(pickled, timeout) for _ in range(size)]
        self._idle, self._threads = list(self._workers), dict[Worker, threading.Thread]()

    def start(self, job: Job, done: Done) -> None:
        def wait() -> None:
            try:
                outcome = worker.make(job)
            except Exception as error:
                outcome = Outcome(reason=f"{type(error).__name__}: {error}", error=error, lost=True)
            self._idle.append(worker)
            done(outcome)

        worker, thread = self._idle.pop(), threading.Thread(target=wait, daemon=True)
        with shielded():
            if worker in self._threads:
                self._threads[worker].join()
            thread.start()
            self._threads[worker] = thread

    def close(self) -> None:
        with shielded():
            for worker in self._workers:
                worker.stop()
            for thread in self._threads.values():
                thread.join()
            for worker in self._workers:
                worker.close()
