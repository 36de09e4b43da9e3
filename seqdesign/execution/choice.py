"""Where a campaign's runs are to be made, from what its user asked for."""

from __future__ import annotations

import math
import numbers
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.errors import InputError, count
from seqdesign.execution.cluster.cluster import Cluster
from seqdesign.execution.command import Command
from seqdesign.execution.executors import Delegated, OnCluster, OnDask, Task
from seqdesign.execution.fingerprint import Fingerprint, of_function
from seqdesign.execution.identity.program import Program
from seqdesign.execution.outcome import Job, Outcome, Runner
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.runners import InProcess, Pool
from seqdesign.execution.worker import make_once, see_through
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.signature import Simulator, check_signature


@dataclass(frozen=True)
class Execution:
    simulator: Simulator | None
    workers: int | None
    executor: Any
    timeout: float | None
    program: Program | None  # if the simulator is a `Command`

    @classmethod
    def checked(
        cls, interface: Interface, simulator: Any, workers: Any, executor: Any, timeout: Any, directory: Path | None
    ) -> Execution:
        if isinstance(simulator, Command):
            simulator = simulator._serving(interface, directory and directory / "runs")
        elif simulator is not None:
            check_signature(interface.keywords, simulator)
        if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
            raise InputError(
                f"executor is {executor!r}; give a concurrent.futures.Executor, such as ThreadPoolExecutor(4), a "
                "Cluster, or a dask.distributed.Client."
            )
        real = isinstance(timeout, numbers.Real) and not isinstance(timeout, bool)
        if timeout is not None and not (real and 0 < timeout < math.inf):
            raise InputError(f"timeout is {timeout!r}; give a positive number of seconds, or None.")
        return cls(
            simulator,
            None if workers is None else count("workers", workers),
            executor,
            timeout and min(float(timeout), 1e9),
            Program(simulator, directory) if isinstance(simulator, Command) else None,
        )

    def fingerprint(self) -> Fingerprint:
        """The simulator's, as it is now."""
        assert self.simulator is not None
        return of_function(self.simulator) if self.program is None else self.program.fingerprint()

    def as_written(self, space: DesignSpace, points: Array) -> Array:
        """Points as a program will read them."""
        if not isinstance(self.simulator, Command):
            return points
        written = (self.simulator._as_written(space.values_at(point)) for point in points)
        points = points.copy()
        space.theta(points)[:] = np.reshape(
            [[one[name] for name in space.parameters.names] for one in written], (len(points), -1)
        )
        return points

    def kept(self, job: Job) -> Outcome | None:
        return self.simulator._kept(job) if isinstance(self.simulator, Command) else None

    def runner(self) -> Runner:
        """A run gets a process of its own if it may have to be killed, or could take others with it in a crash."""
        assert self.simulator is not None
        apart = self.timeout is not None or isinstance(self.simulator, Command)
        if self.executor is None:
            if apart or (self.workers or 1) > 1:
                return Pool(PickledSimulator.of(self.simulator), self.workers or 1, self.timeout)
            return InProcess(self.simulator)
        # So does one on Dask, which kills a worker that is silent, as it is while compiled code holds the GIL.
        client = self.executor._client if type(self.executor).__name__ == "ClientExecutor" else self.executor
        kind = OnCluster if isinstance(client, Cluster) else OnDask if hasattr(client, "get_executor") else Delegated
        if not (apart or kind is not Delegated or isinstance(self.executor, ProcessPoolExecutor)):
            return Delegated(self.executor, Task(self.simulator), self.workers)
        make = see_through if kind is OnCluster and isinstance(self.simulator, Command) else make_once
        runner = kind(client, partial(make, PickledSimulator.of(self.simulator), self.timeout), self.workers)
        if isinstance(runner, OnDask):
            runner.options = getattr(self.executor, "_kwargs", {})
        return runner
