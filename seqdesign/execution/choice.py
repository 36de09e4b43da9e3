"""Where a campaign's runs are to be made, from what its user asked for."""

from __future__ import annotations

import math
import numbers
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.errors import InputError, count
from seqdesign.execution.command import Command
from seqdesign.execution.fingerprint import Fingerprint, of_function
from seqdesign.execution.outcome import Job, Outcome, Runner
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.runners import Delegated, InProcess, Pool, Task
from seqdesign.execution.worker import make_once
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem
from seqdesign.problem.simulator import Simulator, check_signature, named


@dataclass(frozen=True)
class Execution:
    simulator: Simulator | None
    workers: int
    executor: Any
    timeout: float | None

    @classmethod
    def checked(
        cls, problem: Problem, simulator: Any, workers: Any, executor: Any, timeout: Any, directory: Path | None
    ) -> Execution:
        if isinstance(simulator, Command):
            simulator = simulator._serving(problem, directory and directory / "runs")
        elif simulator is not None:
            check_signature(problem, simulator)
        if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
            raise InputError(
                f"executor is {executor!r}; give a concurrent.futures.Executor, such as ThreadPoolExecutor(4), or a "
                "dask.distributed.Client."
            )
        real = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
        if timeout is not None and not (real and 0 < timeout < math.inf):
            raise InputError(f"timeout is {timeout!r}; give a positive number of seconds, or None.")
        return cls(simulator, count("workers", workers), executor, timeout and min(float(timeout), 1e9))

    @cached_property
    def fingerprint(self) -> Fingerprint | None:
        if isinstance(self.simulator, Command):
            return self.simulator._fingerprint()
        return None if self.simulator is None else of_function(self.simulator)

    def as_written(self, problem: Problem, points: Array) -> Array:
        """Points as a program will read them."""
        if not isinstance(self.simulator, Command):
            return points
        written = (self.simulator._as_written(named(problem, point)) for point in points)
        points = points.copy()
        problem.theta(points)[:] = np.reshape(
            [[one[name] for name in problem.parameters] for one in written], (len(points), -1)
        )
        return points

    def kept(self, job: Job) -> Outcome | None:
        return self.simulator._kept(job) if isinstance(self.simulator, Command) else None

    def runner(self) -> Runner:
        """A run gets a process of its own if it may have to be killed, or could take others with it in a crash."""
        assert self.simulator is not None
        apart = self.timeout is not None or isinstance(self.simulator, Command)
        if self.executor is None:
            if apart or self.workers > 1:
                return Pool(PickledSimulator.of(self.simulator), self.workers, self.timeout)
            return InProcess(self.simulator)
        apart = apart or isinstance(self.executor, ProcessPoolExecutor)
        task = partial(make_once, PickledSimulator.of(self.simulator), self.timeout) if apart else Task(self.simulator)
        return Delegated(self.executor, task, self.workers if self.workers > 1 else None)
