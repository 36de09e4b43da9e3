"""Where a campaign's runs are to be made, from what its user asked for."""

from __future__ import annotations

import math
import numbers
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from seqdesign.errors import InputError, count
from seqdesign.execution.command import Command
from seqdesign.execution.outcome import Runner
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.runners import Delegated, InProcess, Pool, Task
from seqdesign.execution.worker import make_once
from seqdesign.problem.problem import Problem
from seqdesign.problem.simulator import Simulator, check_signature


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
