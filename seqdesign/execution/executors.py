"""Runs that are made by something of the user's, which stays theirs to shut down: an executor, Dask, or a cluster."""

from __future__ import annotations

import contextlib
import functools
import math
import uuid
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from seqdesign.errors import InputWarning, SimulatorError
from seqdesign.execution.cluster.cluster import Cluster
from seqdesign.execution.cluster.supervisor import STRIKES, Unfit
from seqdesign.execution.outcome import Job, Outcome, attempt
from seqdesign.execution.pickling import PickledSimulator

Done = Callable[[Outcome], None]

_unfinished: set[Any] = set()  # Dask forgets a task, and its result, when its last future is dropped


class Delegated:
    """Any ``concurrent.futures.Executor``."""

    remark = ""

    def __init__(self, executor: Any, task: Callable[[Job], Outcome], size: int | None) -> None:
        self._executor, self._task, self._size = executor, task, size
        self._futures: set[Any] = set()

    @property
    def capacity(self) -> int:
        return self._size or self._workers()

    def start(self, job: Job, done: Done) -> None:
        try:
            future = self._submit(job)
        except Exception as error:
            done(_lost(error))
            return
        self._futures.add(future)
        _unfinished.add(future)
        future.add_done_callback(functools.partial(self._finished, done))

    def close(self) -> None:
        """A run that has begun cannot be stopped from here. If it ends, it is still recorded."""
        for future in list(self._futures):
            future.cancel()

    def _workers(self) -> int:
        if not hasattr(self._executor, "_max_workers"):
            self._size = 1
            warnings.warn(
                "The executor does not say how many workers it has, so runs go one at a time; give workers=.",
                InputWarning,
                stacklevel=2,
            )
        return int(getattr(self._executor, "_max_workers", 1))

    def _submit(self, job: Job) -> Any:
        return self._executor.submit(self._task, job)

    def _finished(self, done: Done, future: Any) -> None:
        self._futures.discard(future)
        _unfinished.discard(future)
        try:
            outcome = future.result()
        except Unfit as error:
            outcome = Outcome(reason=str(error))
        except BaseException as error:
            killed = type(error).__name__ == "KilledWorker"  # Dask has tried it on several workers, and each died
            outcome = Outcome(reason="The run crashed every worker that tried it") if killed else _lost(error)
        done(outcome)


class OnDask(Delegated):
    """A Dask client. Its own executor is passed by, as that drops the result of a run that is cancelled too late."""

    options: Mapping[str, Any] = MappingProxyType({})  # such as resources, which the user gave to get_executor

    @property
    def remark(self) -> str:  # type: ignore[override]
        return "" if self._threads() else "waiting for a Dask worker"

    def close(self) -> None:
        with contextlib.suppress(Exception):
            futures, placed = (
                list(self._futures),
                {key for keys in self._executor.processing().values() for key in keys},
            )
            held = {key for key, workers in self._executor.who_has(futures).items() if workers}
            for future in futures:
                if future.key not in placed | held and not future.done():
                    future.cancel()

    def _threads(self) -> list[int]:
        with contextlib.suppress(Exception):  # a cluster that has gone is reported when a run is sent to it
            return list(self._executor.nthreads().values())
        return []

    def _workers(self) -> int:
        """An adaptive cluster grows only if more tasks wait than it has threads for."""
        threads, adaptive = self._threads(), getattr(self._executor.cluster, "_adaptive", None)
        most = adaptive.maximum * max(threads, default=1) if adaptive and adaptive.periodic_callback else 0
        return max(1, sum(threads), 2 * sum(threads) if math.isinf(most) else int(most))

    def _submit(self, job: Job) -> Any:
        # Dask would take two calls with the same arguments for one, and so not make a run again.
        return self._executor.submit(
            functools.partial(_despite_crashes, self._task, job),
            key=f"seqdesign-run-{uuid.uuid4().hex}",
            **self.options,
        )


class OnCluster(Delegated):
    _executor: Cluster

    @property
    def remark(self) -> str:  # type: ignore[override]
        return self._executor._supervisor.remark

    @property
    def capacity(self) -> int:
        """A run is chosen when a job is there for it, and so with all that has been learnt while that was queued."""
        return min(max(1, self._executor._supervisor.slots), self._size or 1 << 30)

    def close(self) -> None:
        self._executor._supervisor.wanted = False
        super().close()

    def _submit(self, job: Job) -> Any:
        self._executor._supervisor.wanted = True
        call = functools.partial(_despite_crashes, self._task, replace(job, lasting=True))
        return self._executor._submitted(call, lambda outcome: bool(outcome.reason))


def _despite_crashes(task: Callable[[Job], Outcome], job: Job) -> Outcome:
    """On a shared machine, a process may be killed for another's fault."""
    for _ in range(STRIKES):
        if not (outcome := task(job)).crashed:
            break
    return outcome


def _lost(error: BaseException) -> Outcome:
    what = str(error) if isinstance(error, SimulatorError) else f"the executor gave {type(error).__name__}: {error}"
    reason = f"{what.rstrip('.')}. The run is still pending, and is made on resuming."
    return Outcome(reason=reason, error=None if isinstance(error, SimulatorError) else error, lost=True)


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
