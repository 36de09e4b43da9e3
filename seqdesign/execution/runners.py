"""The three places where runs are made: this process, a pool of workers, and an executor."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

from seqdesign.errors import InputError
from seqdesign.execution.outcome import Job, Outcome, attempt
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.signals import shielded
from seqdesign.execution.worker import Worker, make_once

Done = Callable[[Outcome], None]


class InProcess:
    """One run at a time, in the caller's own thread."""

    capacity = 1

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


class Delegated:
    """The user's executor, or Dask client, which stays theirs to shut down."""

    def __init__(self, executor: Any, task: Callable[[Job], Outcome], size: int | None) -> None:
        self._owner, self._task, self._size = executor, task, size
        # Dask would take two calls with the same arguments for one, and so not make a run again.
        self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        self._futures: set[futures.Future[Outcome]] = set()

    @property
    def capacity(self) -> int:
        """As many as it has workers, if it will say."""
        if self._size is None and hasattr(self._owner, "nthreads"):
            with contextlib.suppress(Exception):  # a cluster that has gone is reported when a run is sent to it
                return max(1, sum(self._owner.nthreads().values()))
        return self._size or int(getattr(self._owner, "_max_workers", 1))

    def start(self, job: Job, done: Done) -> None:
        try:
            future = self._executor.submit(self._task, job)
        except Exception as error:
            done(_lost(error))
            return
        self._futures.add(future)
        future.add_done_callback(functools.partial(self._finished, done))

    def close(self) -> None:
        """A run that the executor has begun cannot be stopped from here. If it ends, it is still recorded."""
        for future in list(self._futures):
            future.cancel()

    def _finished(self, done: Done, future: futures.Future[Outcome]) -> None:
        self._futures.discard(future)
        try:
            outcome = future.result()
        except BaseException as error:
            killed = type(error).__name__ == "KilledWorker"  # Dask has tried it on several workers, and each died
            outcome = Outcome(reason="The run crashed every worker that tried it") if killed else _lost(error)
        done(outcome)


def _lost(error: BaseException) -> Outcome:
    reason = f"the executor gave {type(error).__name__}: {error}. The run is still pending, and is made on resuming."
    return Outcome(reason=reason, error=error, lost=True)


class Task:
    """The simulator as an executor's task. Any kind of function survives the executor's own pickling of it."""

    def __init__(self, simulator: Callable[..., Any] | PickledSimulator) -> None:
        self._simulator = simulator

    def __call__(self, job: Job) -> Outcome:
        if isinstance(self._simulator, PickledSimulator):
            return attempt(self._simulator.opened(), job, remote=True)
        return attempt(self._simulator, job)

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (
            self._simulator if isinstance(self._simulator, PickledSimulator) else PickledSimulator.of(self._simulator),
        )
