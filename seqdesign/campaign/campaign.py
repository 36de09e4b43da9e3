"""The loop."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.method import Method
from seqdesign.campaign import trackers as tracking
from seqdesign.campaign.history import History, extended
from seqdesign.campaign.planner import Planner
from seqdesign.campaign.progress import progress_bar
from seqdesign.campaign.record import Record, Run
from seqdesign.campaign.result import Result
from seqdesign.design.criteria import Criterion, strategy_for
from seqdesign.errors import InputError, SimulatorError, count, listed
from seqdesign.numerics.streams import settle_seed
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.columns import TableLike
from seqdesign.problem.problem import Problem, check_problem
from seqdesign.problem.runs import read_runs
from seqdesign.problem.simulator import Simulator, check_signature, read_value

# A campaign gives up after this many failures in a row: before any run has succeeded, and after.
PATIENCE = (5, 15)


class Campaign:
    """Chooses runs of a simulator, one batch after another, to learn the posterior of its parameters.

    Args:
        problem: What to calibrate.
        simulator: Makes one run, from keyword arguments. Without it, drive the campaign by `ask` and `tell`.
        criterion: ``"information"`` (the default), ``"ei-grid"``, ``"ei-variance"``, ``"ei-tradeoff"``,
            ``"space-filling"``, or your own function from the campaign's state to an acquisition function or a run.
        batch_size: How many runs `run` chooses between one update of the emulator and the next.
        method: As in `calibrate`, for the result; the loop itself is always modular.
        seed: Fixes every random choice.
        reference: A `Calibration`, or a table of draws, to track the KL divergence to.
        runs: Runs made earlier, as a path or a DataFrame. They do not count against the budget.
        sampler: As in `calibrate`, for the result.
        trackers: Functions from a batch to a dict, whose entries become columns of the history.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """

    def __init__(
        self,
        problem: Problem,
        simulator: Simulator | None = None,
        *,
        criterion: str | Criterion | None = None,
        batch_size: int = 1,
        method: str = "bayes",
        seed: int | None = None,
        reference: Calibration | TableLike | None = None,
        runs: TableLike | None = None,
        sampler: str = "smc",
        trackers: Iterable[tracking.Tracker] = (),
        progress: bool | None = None,
    ) -> None:
        check_problem(problem)
        self._method = Method.checked(method, sampler)
        if simulator is not None:
            check_signature(problem, simulator)
        own = list(trackers) if isinstance(trackers, Iterable) else [trackers]
        if not all(callable(tracker) for tracker in own):
            raise InputError(f"trackers is {trackers!r}; give a list of functions from a batch to a dict.")
        self.problem, self.seed = problem, settle_seed(seed)
        self._simulator, self._batch_size, self._progress = simulator, count("batch_size", batch_size), progress
        self._record = Record(problem, None if runs is None else read_runs(problem, runs))
        self._planner = Planner(strategy_for(criterion), self._record, self.seed)
        with one_thread():
            divergence = tracking.Divergence(problem, reference, self.seed)
        built_in = tracking.calibration, tracking.validation, divergence, tracking.change, tracking.emulator_doubt
        self._trackers: list[Any] = [*built_in, *own]
        # The history that the latest choice was made on, and the one that includes everything told since.
        self._settled: History | None = None
        self._latest: History | None = None

    def run(self, budget: int, *, stop_early: bool = True) -> Result:
        """Make runs until the posterior has converged or `budget` runs are spent, in all.

        Call it again with a larger budget to go on. A run in which the simulator raises, or returns NaN, is marked as
        failed and counts as spent. Whatever interrupts this call, the campaign keeps the runs that finished.
        """
        budget, planner = self._checked(budget), self._planner
        if planner.strategy.criterion is None:
            # A fixed design is one whole, and is finished.
            planner.lay_out(budget - len(self._record.own))
            stop_early = False
        failures = 0
        with progress_bar(self._progress, budget) as show:
            while batch := self._next_batch(budget, stop_early):
                for run in batch:
                    show(*self._status())
                    error = self._make(run)
                    failures = failures + 1 if self._record.entry(run.id).status == "failed" else 0
                    self._give_up_after(failures, run, error)
            show(*self._status())
            result = self.result()
            show(self._status()[0], "converged" if result.converged else "not converged")
        return result

    def ask(self, n: int = 1) -> list[Run]:
        """`n` new runs to make, chosen with the pending ones in mind. Each has an ``id`` and ``arguments``."""
        n, record = count("n", n), self._record
        self._settled = self._history() if self._planner.started else None
        stage = self._settled.stage if self._settled else None
        with one_thread():
            return [record.add(*self._planner.next(stage, wanted)) for wanted in range(n, 0, -1)]

    def tell(self, id: int, value: Any) -> None:
        """Record what the simulator returned for a run. NaN or infinity marks it as failed."""
        self._tell(id, value, math.nan)

    def fail(self, id: int, reason: str) -> None:
        """Record that a run gave no value, and why."""
        self._record.fail(id, str(reason), math.nan)

    def result(self) -> Result:
        """The calibration from the runs so far. Looking changes nothing about the runs to come."""
        done, ended = len(self._record.having("ok")), len(self._record.having("ok", "failed"))
        if ended < self._planner.first_size or done < 3:
            raise InputError(
                f"There is no result yet: {done} runs have succeeded, and the first design takes "
                f"{self._planner.first_size}. The runs so far are in campaign.runs."
            )
        return Result(self._history(final=True), self._record, self._planner.strategy.name, self._method)

    @property
    def runs(self) -> pd.DataFrame:
        """Every run so far, as in ``Result.runs``."""
        return self._record.frame()

    def _history(self, final: bool = False) -> History:
        with one_thread():
            if self._latest is None or len(self._latest.seen) < len(self._record.having("ok")):
                self._latest = extended(self._settled, self._record, self._trackers, self.seed)
            if final:
                self._latest = self._latest.finalised()
        return self._latest

    def _next_batch(self, budget: int, stop_early: bool) -> list[Run]:
        """What is pending; else what the first design lacks; else a batch. Empty when it is time to stop."""
        record, planner = self._record, self._planner
        if pending := record.having("pending"):
            return [record.run(entry) for entry in pending]
        if planner.started and stop_early and self._history(final=True).verdict.converged:
            return []
        left = budget - len(record.own)
        size = min(planner.missing or self._batch_size * planner.unit, left - left % planner.unit)
        return self.ask(size) if size > 0 else []

    def _make(self, run: Run) -> Exception | None:
        """Call the simulator and record the outcome. Returns what it raised, if anything."""
        assert self._simulator is not None
        start = time.perf_counter()
        try:
            value = self._simulator(**run.arguments)
        except Exception as error:
            self._record.fail(run.id, f"{type(error).__name__}: {error}", time.perf_counter() - start)
            return error
        seconds = time.perf_counter() - start
        try:
            self._tell(run.id, value, seconds)
        except InputError as error:
            self._record.fail(run.id, str(error), seconds)
            # A wrong shape from the start is a mistake to report. Later it is one bad run, such as a solver's that
            # gave up halfway.
            if not any(entry.status == "ok" for entry in self._record.own):
                raise
        return None

    def _tell(self, id: int, value: Any, seconds: float) -> None:
        self._record.entry(id)
        values = read_value(self.problem, value)
        if broken := [
            name for name, row in zip(self.problem.outputs, values, strict=True) if not np.isfinite(row).all()
        ]:
            self._record.fail(id, f"The simulator returned NaN or infinity for {listed(broken)}", seconds)
        else:
            self._record.succeed(id, values, seconds)

    def _give_up_after(self, failures: int, run: Run, error: Exception | None) -> None:
        if failures and failures >= PATIENCE[any(entry.status == "ok" for entry in self._record.own)]:
            entry = self._record.entry(run.id)
            where = ", ".join(f"{name}={run.arguments[name]}" for name in self.problem.arguments)
            raise SimulatorError(
                f"{failures} runs failed in a row, the last at {where}: {entry.reason.rstrip('.')}. "
                "The runs so far are in campaign.runs, and campaign.run(budget) goes on from them."
            ) from error

    def _checked(self, budget: int) -> int:
        if self._simulator is None:
            raise InputError("This campaign has no simulator to run; pass one to Campaign, or use ask and tell.")
        budget, planner = count("budget", budget), self._planner
        if planner.missing and budget < (least := len(self._record.own) + planner.missing):
            grid = " (a grid: every field input at each of several parameter values)" if planner.unit > 1 else ""
            raise InputError(
                f"A budget of {budget} is too small to start: the first design{grid} takes {least} runs. "
                f"Give at least that; {3 * least} or more leaves room to adapt."
            )
        return budget

    def _status(self) -> tuple[int, str]:
        """How many runs have ended, and a remark for the progress bar."""
        own = self._record.own
        failed = sum(entry.status == "failed" for entry in own)
        remark = f"emulator hides {self._latest.stage.hidden:.2g} nats" if self._latest else "first design"
        return sum(entry.status != "pending" for entry in own), remark + (f", {failed} failed" if failed else "")
