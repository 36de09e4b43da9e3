"""The loop: keep every worker busy until the campaign has converged or spent its budget."""

from __future__ import annotations

import contextlib
import queue
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from seqdesign.campaign.outages import Outages
from seqdesign.campaign.record import Entry
from seqdesign.campaign.storage import headline
from seqdesign.campaign.storage.endings import Ending, ending_as_asked, ending_of, has_moved
from seqdesign.campaign.storage.store import RunStore
from seqdesign.campaign.updater import Updater
from seqdesign.errors import InputError, SimulatorError
from seqdesign.execution.outcome import Job, Outcome, Runner
from seqdesign.execution.signals import shielded
from seqdesign.simulator.endings import EndedEarly
from seqdesign.simulator.interface import Experiment

# A run that has been started again this often may be what keeps killing the driver, so it gets a process of its own.
SUSPECT = 2


@dataclass
class Loop:
    store: RunStore
    updater: Updater
    runner: Runner
    budget: float
    batch_size: int
    stop_early: bool
    show: Callable[[float, str], None]
    kept: Callable[[Job], Outcome | None]  # a run read again from its folder
    run_ended: Callable[[], None]

    _ready: deque[Entry] = field(default_factory=deque)
    _busy: int = 0
    _waiting: str | None = None  # the cluster's remark that was last saved
    _ended: queue.SimpleQueue[tuple[int, Outcome, BaseException | None]] = field(default_factory=queue.SimpleQueue)

    def __post_init__(self) -> None:
        self._outages = Outages(self.store, self.budget, guessed=len(self.updater.planner.task.window.guesses) > 0)

    def run(self) -> None:
        self._resume()
        while True:
            while self._worker_is_free() and (self._ready or self._choose_batch()):
                self._start(self._ready.popleft())
            if not self._busy and self._outages.control is not None:
                self._make_again(self._outages.control)
                continue
            if not self._busy:
                break
            self._wait_for_a_run()
        self._report()
        self._outages.check()

    def _choose_batch(self) -> bool:
        """One step of the design. False if the campaign is not to go on."""
        record, planner = self.store.record, self.updater.planner
        left = planner.room(record, self.budget)
        wanted = planner.whole_sets(max(self.batch_size * planner.first.unit, self.runner.capacity - self._busy))
        # Even the first design is asked for a batch at a time, so that failures can steer the rest of it.
        size = min(planner.batch_size(record, wanted, left), wanted)
        if not size or self._outages.on_trial:
            return False
        # The first of `finished` and `ask` refits the emulator, samples the posterior and calls the trackers.
        if self.stop_early and self.updater.finished(record):
            return False
        planned = left if planner.strategy.criterion is None else 0  # a design that is not adaptive is planned whole
        batch = self.updater.ask(self.store, record, size, self.budget, planner.strategy.in_steps, planned)
        self._ready += batch
        return bool(batch)

    def _resume(self) -> None:
        """What was in flight is made again, unless its program has left a result. So is what could not be read."""
        record, layout = self.store.record, self.store.layout
        for entry in (one for one in record.own if one.status != "ok"):
            read = partial(self._kept_ending, entry)
            ending = read(record.experiment(entry))
            if ending.values is None and has_moved(layout, entry):
                ending = ending_as_asked(layout, entry, read)
            if ending.values is not None:
                self.store.end([ending], strict=False)
        pending = self.store.record.waiting
        self._ready += [*self._outages.resume(), *pending]
        if pending and self.store.directory is not None:
            self.store.restart(pending[0].id)

    def _kept_ending(self, entry: Entry, experiment: Experiment) -> Ending:
        """The result that a program left in the run's folder. It has no values if there is none that can be read."""
        outcome = self.kept(self.store.record.job(entry, experiment=experiment))
        if outcome is not None and not outcome.reason:
            with contextlib.suppress(InputError):
                return ending_of(experiment, entry.id, outcome.value, outcome.seconds)
        return Ending(entry.id, None)

    def _worker_is_free(self) -> bool:
        """Catches up with what has ended. A worker counts as free only then, so that the next choice knows of it."""
        self._report()
        while self._ready and not self.store.record.entries[self._ready[0].id].waiting:
            self._ready.popleft()  # another process has told its value
        return self._busy < self.runner.capacity and self._ended.empty() and not self._outages.hopeless

    def _start(self, entry: Entry) -> None:
        self._busy += 1
        job = self.store.record.job(self.store.record.entries[entry.id], suspect=entry.restarts >= SUSPECT)
        self.runner.start(job, partial(self._record, entry.id))

    def _record(self, id: int, outcome: Outcome) -> None:
        """Called from any thread the moment a run ends, so that it is on the disk even while the next is being
        chosen."""
        trouble: BaseException | None = None
        with shielded():
            try:
                if outcome.lost:
                    raise SimulatorError(f"Run {id} could not be made: {outcome.reason}") from outcome.error
                self.store.end([self._ending(id, outcome)], strict=False)
            except Exception as error:
                trouble = error
            self._ended.put((id, outcome, trouble))

    def _ending(self, id: int, outcome: Outcome) -> Ending:
        if outcome.reason:
            return Ending(id, None, outcome.reason, outcome.seconds)
        record = self.store.record
        try:
            return ending_of(record.experiment(record.entries[id]), id, outcome.value, outcome.seconds)
        except InputError as error:
            # A wrong shape from the start is a mistake to report, and the run waits for it to be put right. Later, or
            # a second time, it is one bad run, such as a solver's that gave up halfway.
            if not (record.proven or record.entries[id].restarts or isinstance(error, EndedEarly)):
                raise
            return Ending(id, None, str(error), outcome.seconds)

    def _make_again(self, entry: Entry) -> None:
        """Test the simulator on a run that had worked. That run keeps its value, so nothing is recorded."""
        record, ended = self.store.record, queue.SimpleQueue[Outcome]()
        # An attempt of its own keeps a program's result from being read from an earlier folder.
        self.runner.start(replace(record.job(entry), attempt=-record.step), ended.put)
        while True:
            self._report()
            with contextlib.suppress(queue.Empty):
                outcome = ended.get(timeout=1)
                return self._outages.controlled(self._ending(entry.id, outcome).reason)

    def _wait_for_a_run(self) -> None:
        self._report()
        try:
            id, outcome, trouble = self._ended.get(timeout=1)  # so that a cluster that has grown is noticed
        except queue.Empty:
            return
        self._busy -= 1
        if trouble is not None:
            raise trouble
        self.run_ended()
        self._ready += self._outages.ended(id, outcome)

    def _report(self) -> None:
        record = self.store.record
        failed = sum(entry.status == "failed" for entry in record.own)
        waiting = self.runner.remark
        if waiting != self._waiting and self.store.directory is not None:
            headline.save_waiting(self.store.directory, waiting)
        self._waiting, remarks = waiting, (self.updater.remark, f"{failed} failed" * (failed > 0), waiting)
        self.show(record.paid, ", ".join(filter(None, remarks)))
