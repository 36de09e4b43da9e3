"""Keeping jobs alive, and placing each task in one that has the time for it.

All of it happens in `step`, which one thread calls over and over.
"""

from __future__ import annotations

import math
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqdesign.errors import SimulatorError, counted
from seqdesign.execution.cluster.batch import HOPELESS, Batch, BatchJob

STRIKES = 3  # jobs lost under one task, or dead on starting in a row, before that is taken for no accident
GRACE = 3.0  # seconds for which a failure is held, in case it was only the first sign of its job's end
MARGIN = 1.1  # on the time that a run is expected to take
POLLING = (1.0, 30.0)  # seconds between questions to the scheduler: after a change, and at most


class Unfit(SimulatorError):
    """A task that no job can see through, though others succeed."""


@dataclass(eq=False)
class Task:
    call: Callable[[], Any]
    doubted: Callable[[Any], bool]  # whether a result may be the work of a job's end
    future: Future[Any] = field(default_factory=Future)
    strikes: int = 0
    long: bool = False  # whether a wall time has cut it short, so that it needs a job's whole life
    job: BatchJob | None = None
    remote: Any = None  # Dask's future
    started: float = 0.0
    ended: float | None = None
    first: bool = False  # whether it began when its job did


class Supervisor:
    def __init__(self, batch: Batch, jobs: int) -> None:
        self.batch, self.size = batch, jobs
        self.inbox: queue.SimpleQueue[Task] = queue.SimpleQueue()
        self.wanted = False  # whether to keep every job going even while no task waits
        self.jobs: list[BatchJob] = []
        self._waiting, self._running = deque[Task](), list[Task]()
        self._durations, self._worked = deque[float](maxlen=50), False
        self._stillborn, self._trouble, self._not_before = 0, "", 0.0
        self._changed = self._looked = 0.0

    @property
    def slots(self) -> int:
        return self.batch.slots * sum(job.worker is not None for job in list(self.jobs))

    @property
    def idle(self) -> bool:
        return not (self._waiting or self._running) and self.inbox.empty()

    @property
    def remark(self) -> str:
        jobs = list(self.jobs)
        queued = [job for job in jobs if job.state == "queued"]
        reasons = ", ".join(sorted({job.reason for job in queued} - {"", "None"}))
        text = f"{counted(len(jobs) - len(queued), 'job')} running, {len(queued)} queued" + f" ({reasons})" * bool(
            reasons
        )
        return f"{text}; {self._trouble}" if self._trouble else text

    def step(self) -> None:
        while not self.inbox.empty():
            self._waiting.append(self.inbox.get())
        self._waiting = deque(task for task in self._waiting if not task.future.cancelled())
        self._look()
        for task in list(self._running):
            self._collect(task)
        for job in [job for job in self.jobs if job.state == "ended"]:
            self._bury(job)
        self._place()
        self._replenish()

    def abandon(self, error: BaseException) -> None:
        """Give up every task, and every job."""
        while not self.inbox.empty():
            self._waiting.append(self.inbox.get())
        tasks, jobs = [*self._running, *self._waiting], self.jobs
        self._waiting, self._running, self.jobs, self._stillborn, self.wanted = deque(), [], [], 0, False
        for job in jobs:
            self.batch.cancel(job)
        for task in tasks:
            if task.future.running() or task.future.set_running_or_notify_cancel():
                task.future.set_exception(error)

    def _look(self, force: bool = False) -> None:
        """The scheduler is asked less and less often while nothing changes."""
        now, workers = time.monotonic(), self.batch.workers()
        moved = any(workers.get(job.name) != job.worker for job in self.jobs)
        if force or moved or now - self._looked > np.clip((now - self._changed) / 4, *POLLING):
            self.batch.look(self.jobs)
            self._looked = now
        for job in self.jobs:
            if job.worker is not None and workers.get(job.name) != job.worker:
                job.state = "ended"
            elif job.worker is None and job.name in workers and job.state != "ended":
                job.worker, job.state, self._worked, self._stillborn, self._trouble = (
                    workers[job.name],
                    "running",
                    True,
                    0,
                    "",
                )
            elif job.state == "queued" and HOPELESS.fullmatch(job.reason):
                raise SimulatorError(f"{self.batch.scheduler} will never start job {job.id}: {job.reason}")

    def _collect(self, task: Task) -> None:
        assert task.job is not None
        status, now = task.remote.status, time.monotonic()
        if status not in ("finished", "error"):
            return
        try:
            result, error = task.remote.result(timeout=GRACE * 5), None
        except Exception as raised:
            if status == "finished" or type(raised).__name__ == "KilledWorker":
                return  # its worker is going, and the result with it
            result, error = None, raised
        task.ended = task.ended or now
        if error is not None or task.doubted(result):
            if now < task.ended + GRACE:
                return
            self._look(force=True)
            if task.job.state == "ended":
                return
        else:
            self._durations.append(now - task.started)
        self._running.remove(task)
        task.remote = None
        task.future.set_result(result) if error is None else task.future.set_exception(error)

    def _bury(self, job: BatchJob) -> None:
        now, expired = time.monotonic(), time.monotonic() > job.deadline - GRACE
        self.jobs.remove(job)
        self.batch.cancel(job)
        self._changed = now
        if job.worker is None:
            self._stillborn, self._trouble = (
                self._stillborn + 1,
                f"job {job.id} ended on starting: {self.batch.last_words(job)}",
            )
            if self._stillborn >= STRIKES and not self.slots:
                raise SimulatorError(f"{self._stillborn} jobs in a row ended before they could work; {self._trouble}")
            self._not_before = now + min(2.0**self._stillborn, 300) * (self._stillborn >= STRIKES)
        for task in [task for task in self._running if task.job is job]:
            task.remote.cancel()
            task.strikes, task.long = task.strikes + (not expired), task.long or expired
            error: SimulatorError | None = None
            if expired and task.first:
                text = (
                    f"It had all of job {job.id} to itself, and had not ended after {now - task.started:,.0f} s, when "
                    "that reached its wall time. Raise walltime, or give a timeout under it"
                )
                error = Unfit(text) if self._durations else SimulatorError(text)
            elif task.strikes >= STRIKES:
                error = Unfit(f"{STRIKES} jobs died while making it; the last said: {self.batch.last_words(job)}")
            self._running.remove(task)
            self._waiting.appendleft(task) if error is None else task.future.set_exception(error)

    def _place(self) -> None:
        now = time.monotonic()
        expected = (
            MARGIN * float(np.quantile(self._durations, 0.9, method="higher")) + GRACE if self._durations else 0.0
        )
        for job in sorted((job for job in self.jobs if job.worker), key=lambda job: job.deadline):
            job.born = job.born or now
            fresh, busy = now - job.born < GRACE, sum(task.job is job for task in self._running)
            fitting = [
                task for task in self._waiting if fresh or job.deadline - now > (math.inf if task.long else expected)
            ]
            for task in fitting[: self.batch.slots - busy]:
                self._waiting.remove(task)
                if task.future.running() or task.future.set_running_or_notify_cancel():
                    task.remote = self.batch.client.submit(
                        task.call, workers=[job.worker], key=f"seqdesign-run-{uuid.uuid4().hex}"
                    )
                    task.job, task.started, task.ended, task.first = job, now, None, fresh
                    self._running.append(task)
            unfit = job.deadline - now < expected or (self._waiting and all(one.worker for one in self.jobs))
            if not busy and not fitting and not fresh and unfit:
                self.jobs.remove(job)
                self.batch.cancel(job)

    def _replenish(self) -> None:
        now, needed = time.monotonic(), math.ceil((len(self._waiting) + len(self._running)) / self.batch.slots)
        if (
            len(self.jobs) >= (self.size if self.wanted and needed else min(self.size, needed))
            or now < self._not_before
        ):
            return
        try:
            self.jobs.append(self.batch.submit())
            self._changed = now
        except SimulatorError as error:
            # With jobs under way it may be a limit on their number; and a scheduler that has worked may only be busy.
            self._stillborn += not self.jobs
            if not self.jobs and (not self._worked or self._stillborn > STRIKES):
                raise
            self._trouble, self._not_before = str(error), now + POLLING[1]
