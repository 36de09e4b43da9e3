"""A batch scheduler as an executor."""

from __future__ import annotations

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

from seqdesign.errors import InputError, SimulatorError, count
from seqdesign.execution.cluster.batch import Batch
from seqdesign.execution.cluster.supervisor import Supervisor, Task
from seqdesign.execution.signals import shielded


class Cluster(Executor):
    """Makes runs in jobs of a batch scheduler. Give it to a campaign as its ``executor``, inside a ``with`` block.

    Jobs are submitted when there is work, and replaced as they expire. Its workers reach it by TLS, with credentials
    that last as long as it does and that only you can read.

    Args:
        scheduler: ``"slurm"``, ``"pbs"``, ``"sge"``, ``"lsf"``, ``"oar"``, ``"moab"`` or ``"htcondor"``.
        jobs: How many to keep queued or running.
        options: Those of dask-jobqueue's class for it, such as ``queue``, ``memory``, ``walltime`` and ``interface``.
            A job makes ``cores`` runs at once, by default one.
    """

    def __init__(self, scheduler: str, jobs: int = 1, **options: Any) -> None:
        jobs = count("jobs", jobs)
        self._supervisor = Supervisor(Batch(scheduler, options), jobs)
        self._closing, self._thread = threading.Event(), threading.Thread(target=self._supervise, daemon=True)
        self._thread.start()
        atexit.register(self.close)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """A call whose job ends under it is made again."""
        return self._submitted(partial(fn, *args, **kwargs), lambda result: False)

    def close(self) -> None:
        """Cancel its own jobs, with whatever they are doing."""
        with shielded():
            if not self._closing.is_set():
                self._closing.set()
                atexit.unregister(self.close)
                self._thread.join()
                self._supervisor.abandon(SimulatorError("the cluster was closed"))
                self._supervisor.batch.close()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        while wait and not cancel_futures and not self._supervisor.idle and not self._closing.wait(0.1):
            pass
        self.close()

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self._closing.is_set() else self._supervisor.remark
        return f"<Cluster on {self._supervisor.batch.scheduler}: {state}>"

    def _submitted(self, call: Callable[[], Any], doubted: Callable[[Any], bool]) -> Future[Any]:
        if self._closing.is_set():
            raise InputError("The cluster has been closed; run the campaign inside its with block.")
        self._supervisor.inbox.put(task := Task(call, doubted))
        return task.future

    def _supervise(self) -> None:
        while not self._closing.wait(0.1):
            try:
                self._supervisor.step()
            except Exception as error:
                self._supervisor.abandon(error)
