"""A campaign, as its user drives it."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from seqdesign import limits
from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.method import Method
from seqdesign.calibration.posterior import Sampling
from seqdesign.campaign import trackers as built_in
from seqdesign.campaign.loop import Loop
from seqdesign.campaign.planner import Planner
from seqdesign.campaign.record import Entry, Record, Run
from seqdesign.campaign.result import EmulationResult, Result, incomplete_runs
from seqdesign.campaign.storage import journal
from seqdesign.campaign.storage.cache import fingerprint
from seqdesign.campaign.storage.endings import Ending, ending_of, told_ending
from seqdesign.campaign.storage.given import read_given
from seqdesign.campaign.storage.store import RunStore
from seqdesign.campaign.task import Task
from seqdesign.campaign.trackers import Tracker
from seqdesign.campaign.updater import Updater
from seqdesign.design.criteria import Criterion, strategy_for
from seqdesign.errors import InputError, JournalError, count, counted
from seqdesign.execution.choice import Execution
from seqdesign.execution.identity.digests import observed_state, with_state
from seqdesign.execution.identity.watch import Watch
from seqdesign.execution.signals import terminable
from seqdesign.numerics.threads import one_thread
from seqdesign.parameters.guesses import read_guesses
from seqdesign.parameters.window import Window
from seqdesign.problem.problem import Problem, check_problem
from seqdesign.progress import progress_bar
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.runs import read_runs
from seqdesign.simulator.signature import Simulator
from seqdesign.surrogate.groups import FEWEST_RUNS
from seqdesign.tables.table import TableLike

ACCURACY = 0.01


class Campaign:
    """Chooses runs of a simulator, one batch after another, to learn the posterior of its parameters; or, if the
    problem has no field, to emulate it accurately.

    Args:
        problem: What to calibrate.
        simulator: Makes one run, from keyword arguments. Without it, drive the campaign by `ask` and `tell`.
        criterion: ``"information"`` (the default with a field), ``"variance"`` (the default without), ``"ei-grid"``,
            ``"ei-variance"``, ``"ei-tradeoff"``, ``"space-filling"``, or your own function from the campaign's state to
            an acquisition function or a run.
        batch_size: How many runs `run` chooses between one update of the emulator and the next, at least. With
            several experiments, a batch may hold a run of each.
        method: As in `calibrate`. It applies to the result; runs are always chosen as under ``"bayes"``.
        seed: Fixes every random choice. A campaign that resumes without one takes its journal's.
        reference: A `Calibration`, or a table of draws, to track the KL divergence to.
        runs: Runs made earlier, as a path or a DataFrame. They do not count against the budget.
        directory: Where the journal lives. The same call on the same directory resumes.
        workers: How many runs to make at once, each in a process of its own; by default one. With an `executor`
            they are made in that, and by default as many as it has workers.
        executor: A `Cluster`, a ``concurrent.futures.Executor`` or a Dask ``Client`` to make the runs. It is left open.
        timeout: The seconds after which a run is killed, with all that it started, and marked as failed.
        progress: Whether to show a progress bar. By default there is one on a terminal; elsewhere, long work prints an
            occasional line. False shows neither.
        accuracy: Without a field, the error to stop at, as a share of the output's standard deviation; 0.01 by default.
        sampler: As in `calibrate`, for the result.
        trackers: Functions from a batch to a dict, whose entries become columns of the history.
        kernel: The emulator's, as in `Emulator.fit`.
        likelihood: As in `calibrate`. By default ``"tempered"``; but ``"conditional"`` for Damblin's criteria.
        start: Your best guess at the parameters, by name; or a list of guesses. It is the first run, and the search
            begins there. Parameters that it omits are at their prior medians. It is no part of the prior.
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
        directory: str | os.PathLike[str] | None = None,
        workers: int | None = None,
        executor: Any = None,
        timeout: float | None = None,
        progress: bool | None = None,
        accuracy: float | None = None,
        sampler: str = "smc",
        trackers: Iterable[Tracker] = (),
        kernel: Any = "auto",
        likelihood: str | None = None,
        start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    ) -> None:
        check_problem(problem)
        if directory is not None and not isinstance(directory, str | os.PathLike):
            raise InputError(f"directory is {directory!r}; give the path of a folder.")
        self.problem, self.directory = problem, None if directory is None else Path(directory).expanduser().absolute()
        interface, space = problem._interface, problem._interface.space
        strategy = strategy_for(criterion, space.measured)
        sampling = Sampling(sampler, silent=progress is False)
        how = Method.checked(
            interface, method, sampling, kernel, strategy.likelihood if likelihood is None else likelihood
        )
        self._execution = Execution.checked(interface, simulator, workers, executor, timeout, self.directory)
        self._handed_out = set[int]()  # the runs whose arguments this object has given to the user
        self._batch_size, self._progress = count("batch_size", batch_size), progress
        resumes = self.directory is not None and journal.exists(self.directory)
        given = None if runs is None or resumes else read_runs(interface, runs)  # a bad table begins no journal
        window = Window.about(read_guesses(start, space.parameters), space.parameters)
        self._store = RunStore(interface, self.directory, seed)
        self.seed = self._store.seed
        if runs is not None and resumes:
            given = read_given(self._store.layout, self._store.record, runs)
        with one_thread():
            every = _trackers(space, reference, trackers, self.seed)
        task = Task(problem, window, how, self.seed, _checked_accuracy(accuracy, space.measured), every)
        task = task.within(window) if space.measured else task
        if given is not None:
            self._store.give(given)
        planner = Planner(strategy, task, partial(self._execution.as_written, space))
        key = fingerprint(interface, task.observations, how, self.seed, strategy.name)
        self._updater = Updater(planner, self.directory, key)

    def run(self, budget: float, *, stop_early: bool = True) -> Result:
        """Make runs until the campaign has converged or `budget` runs are spent, in all. With fidelities, a run
        counts for its cost over the last level's.

        Call it again with a larger budget to go on. A run in which the simulator raises, returns NaN, crashes or times
        out is marked as failed and counts as spent. Whatever interrupts this call, the runs that finished are kept.
        """
        if self._execution.simulator is None:
            raise InputError("This campaign has no simulator to run; pass one to Campaign, or use ask and tell.")
        budget = self._checked(budget)
        with (
            terminable(),
            self._store.driving(),
            progress_bar(self._progress, budget, "cost" if self._store.interface.space.fidelity else "runs") as show,
        ):
            with self._watching() as run_ended, closing(self._execution.runner()) as runner:
                settings = budget, self._batch_size, stop_early
                Loop(self._store, self._updater, runner, *settings, show, self._execution.kept, run_ended).run()
            result = self.result()
            self._updater.save()
            show(self._store.record.paid, "converged" if result.converged else "not converged")
        return result

    def ask(self, n: int = 1) -> list[Run]:
        """`n` new runs to make, chosen with the pending ones in mind. Each has an ``id`` and ``arguments``."""
        return self._asked(count("n", n), math.inf)

    def _asked(self, n: int, budget: float) -> list[Run]:
        store = self._store
        with store.choosing():
            limits.RUNS.check("The campaign would have", len(store.record.entries) + n)
            return self._hand_out(self._updater.ask(store, store.record, n, budget))

    def tell(self, id: int, value: Any) -> None:
        """Record what the simulator returned for a run. NaN or infinity marks it as failed."""
        self._store.end([self._ending(id, value)])

    def fail(self, id: int, reason: str) -> None:
        """Record that a run gave no value, and why."""
        self._store.record.entry(id)
        self._store.end([Ending(id, None, str(reason))])

    def retry(self, *ids: Any) -> None:
        """Make these failed runs pending again, or all of them: for failures that were no fault of their arguments."""
        self._store.retry(_flat(ids) or [entry.id for entry in self._store.record.having("failed")])

    def correct(self, id: int, value: Any) -> None:
        """Give a run this value, in place of whatever it had. The journal keeps both."""
        if (ending := self._ending(id, value)).values is None:
            raise InputError(f"{ending.reason.rstrip('.')}. To take run {id} out, withdraw it.")
        self._store.correct([ending])

    def withdraw(self, *ids: Any, reason: str = "It was withdrawn") -> None:
        """Set these runs aside: they are not used, are no failures, and no longer count against the budget."""
        self._store.correct([Ending(id, None, str(reason)) for id in _flat(ids)])

    def accept(self, *ids: Any) -> None:
        """Take these outdated runs, or all of them, as this simulator's own: its change made no difference to them."""
        if self._execution.simulator is not None:
            state = [title for one in self._store.record.simulators[-1:] for title in observed_state(one)]
            self._store.adopt(with_state(self._execution.fingerprint(), state))
        self._store.accept(_flat(ids) if ids else self.outdated)

    @property
    def outdated(self) -> list[int]:
        """The ids of the runs that were made before the simulator changed."""
        return list(self._outdated(self._store.record))

    def result(self) -> Result:
        """What the runs so far say. Looking changes nothing about the runs to come."""
        record, planner = self._store.record, self._updater.planner
        done, failed, least = record.having("ok"), record.having("failed"), planner.first.least_runs(record)
        why = f" {len(failed)} failed, the last with: {failed[-1].reason.rstrip('.')}." if failed else ""
        why += f" {incomplete_runs(record)}" if record.incomplete else ""
        if len(done) + len(failed) < least or len(done) < min(FEWEST_RUNS, least):
            raise InputError(
                f"There is no result yet: {counted(len(done), 'run')} succeeded, and the first design takes "
                f"{least}.{why}"
            )
        if (fidelity := record.space.fidelity) and not any(entry.level == record.space.last_level for entry in done):
            raise InputError(
                f"There is no result yet: no run has succeeded at the last level, {fidelity.name} = "
                f"{fidelity.levels[-1]}. Go on with the campaign.{why}"
            )
        state, kind = self._updater.state(record), Result if record.space.measured else EmulationResult
        outdated = self._outdated(record)
        return kind(state, state.task.view(record), planner.strategy.name, outdated)

    @property
    def runs(self) -> pd.DataFrame:
        """Every run so far, as in ``Result.runs``."""
        return self._store.record.frame()

    @property
    def pending(self) -> list[Run]:
        """The runs that were asked for and have not ended."""
        return self._hand_out(self._store.record.waiting)

    def _hand_out(self, entries: list[Entry]) -> list[Run]:
        record = self._store.record
        self._handed_out.update(entry.id for entry in entries)
        return [record.run(entry) for entry in entries]

    def _ending(self, id: int, value: Any) -> Ending:
        entry = self._store.record.entry(id)
        prefers_today = id in self._handed_out or entry.status not in ("pending", "failed")
        return told_ending(self._store.layout, entry, partial(ending_of, id=id, value=value), prefers_today)

    def _outdated(self, record: Record) -> dict[int, list[str]]:
        is_comparable = self._execution.simulator is not None and record.simulators
        return record.outdated(self._execution.fingerprint() if is_comparable else None)

    @contextmanager
    def _watching(self) -> Iterator[Callable[[], None]]:
        """Record whose the coming runs are, and what the simulator changes meanwhile. Call this when a run ends."""
        previous = next(reversed(self._store.record.simulators), None)
        watch = Watch(self._execution.fingerprint, previous, self._store.adopt)
        try:
            yield watch.run_ended
        except BaseException:
            with suppress(JournalError, InputError):  # the first error is the one to report
                watch.close()
            raise
        watch.close()

    def _checked(self, budget: Any) -> float:
        """The budget, if it is a valid one that pays for enough of the first design to give a result."""
        planner, record = self._updater.planner, self._store.record
        if record.space.fidelity is None:
            budget, unit = count("budget", budget), " runs"
            limits.RUNS.check("On this budget the campaign could have", budget + len(record.entries) - len(record.own))
        elif isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not 0 < float(budget) < math.inf:
            raise InputError(f"budget is {budget!r}; give a positive number of the last level's runs.")
        else:
            budget, unit = float(budget), ", counted in runs of the last level"
        optional = (planner.first.size(record) - planner.first.least_runs(record)) * record.costs.min()
        missing = planner.first.missing(record) @ record.costs - optional
        least = record.cost(entry for entry in record.own if entry.status != "failed") + missing
        if missing > 0 and budget < least:
            grid = " (a grid: every field input at each of several parameter values)" if planner.first.unit > 1 else ""
            raise InputError(
                f"A budget of {budget:g} is too small to start: the first design{grid} takes {least:.4g}{unit}. "
                f"Give at least that; {math.ceil(3 * least)} or more leaves room to adapt."
            )
        return budget


def _trackers(space: DesignSpace, reference: Any, stated: Any, seed: int) -> list[Tracker]:
    """The built-in trackers, and then the user's."""
    own = list(stated) if hasattr(stated, "__iter__") else [stated]
    if not all(callable(tracker) for tracker in own):
        raise InputError(f"trackers is {stated!r}; give a list of functions from a batch to a dict.")
    if space.measured:
        divergence = built_in.Divergence(space.parameters, reference, seed)
        return [built_in.estimates, built_in.validation, divergence, built_in.convergence, *own]
    if reference is not None:
        raise InputError("reference is a posterior to compare with, but the problem has no field to calibrate to.")
    return [built_in.accuracy, built_in.validation, *own]


def _checked_accuracy(accuracy: Any, calibrates: bool) -> float:
    if accuracy is None:
        return ACCURACY
    if calibrates:
        raise InputError("accuracy is for a problem without a field; this one stops when its posterior has settled.")
    if not isinstance(accuracy, numbers.Real) or not 0 < float(accuracy) < 1:
        raise InputError(f"accuracy is {accuracy!r}; give the error as a share of the output's sd, such as 0.01.")
    return float(accuracy)


def _flat(ids: Iterable[Any]) -> list[Any]:
    return [id for one in ids for id in (one if isinstance(one, Iterable) and not isinstance(one, str) else [one])]
