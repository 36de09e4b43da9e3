"""The loop: keep every worker busy until the campaign has converged or spent its budget."""

from __future__ import annotations

import queue
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from seqdesign.campaign.ledger import Ending, Ledger, ending_of
from seqdesign.campaign.record import Entry
from seqdesign.campaign.thinker import Thinker
from seqdesign.errors import InputError, SimulatorError
from seqdesign.execution.outcome import Job, Outcome, Runner
from seqdesign.execution.signals import shielded

# A campaign gives up after this many failures in a row: before any run has succeeded, and after.
PATIENCE = (5, 15)
# A run that has been started again this often may be what keeps killing the driver, so it gets a process of its own.
SUSPECT = 2


@dataclass
class Driver:
    ledger: Ledger
    thinker: Thinker
    runner: Runner
    budget: int
    batch_size: int
    stop_early: bool
    show: Callable[[int, str], None]

    _ready: deque[Entry] = field(default_factory=deque)
    _busy: int = 0
    _ended: queue.SimpleQueue[tuple[int, Outcome, BaseException | None]] = field(default_factory=queue.SimpleQueue)
    _failures: list[tuple[int, Outcome]] = field(default_factory=list)  # since the last success
    _outage: list[int] = field(default_factory=list)  # runs to make again if the last of them now succeeds

    def drive(self) -> None:
        self._resume()
        while True:
            while self._busy < self.runner.capacity and self._ended.empty() and not self._hopeless and self._refilled():
                self._start(self._ready.popleft())
            if not self._busy:
                break
            self._collect()
        self._report()
        if self._hopeless:
            self._give_up()

    def _resume(self) -> None:
        """What was in flight is made again. So are the failures that the campaign gave up on, if one of them works."""
        record = self.ledger.record
        ended = [entry for entry in record.own if entry.status != "pending"]
        last_ok = max((i for i, entry in enumerate(ended) if entry.status == "ok"), default=-1)
        if len(streak := [entry.id for entry in ended[last_ok + 1 :]]) >= PATIENCE[record.proven]:
            self._outage = streak
            self.ledger.retry(streak[-1:])
            self._ready.append(record.entries[streak[-1]])
        pending = [entry for entry in record.own if entry.status == "pending"]
        self._ready += pending
        if pending and self.ledger.directory is not None:
            self.ledger.restart(pending[0].id)

    def _refilled(self) -> bool:
        """Whether there is a run to start: from the last batch, from what the first design lacks, or from a new one."""
        self._report()
        record, planner = self.ledger.record, self.thinker.planner
        while self._ready and record.entries[self._ready[0].id].status != "pending":
            self._ready.popleft()  # another process has told its value
        if self._ready or self._outage:
            return bool(self._ready)
        left, free = self.budget - len(record.own), self.runner.capacity - self._busy
        size = planner.missing(record) or -(-max(self.batch_size * planner.unit, free) // planner.unit) * planner.unit
        if (size := min(size, left - left % planner.unit)) <= 0:
            return False
        if self.stop_early and self.thinker.finished(record):
            return False
        fixed = planner.strategy.criterion is None
        self._ready += self.ledger.add(self.thinker.choose(record, size, together=left * fixed))
        return True

    def _start(self, entry: Entry) -> None:
        self._busy += 1
        job = Job(entry.id, self.ledger.record.run(entry).arguments, suspect=entry.restarts >= SUSPECT)
        self.runner.start(job, partial(self._record, entry.id))

    def _record(self, id: int, outcome: Outcome) -> None:
        """Called from any thread the moment a run ends, so that it is on the disk even while the next is being
        chosen."""
        trouble: BaseException | None = None
        with shielded():
            try:
                if outcome.lost:
                    raise SimulatorError(f"Run {id} could not be made: {outcome.reason}") from outcome.error
                self.ledger.end([self._ending(id, outcome)], strict=False)
            except Exception as error:
                trouble = error
            self._ended.put((id, outcome, trouble))

    def _ending(self, id: int, outcome: Outcome) -> Ending:
        if outcome.reason:
            return Ending(id, None, outcome.reason, outcome.seconds)
        try:
            return ending_of(self.ledger.problem, id, outcome.value, outcome.seconds)
        except InputError as error:
            # A wrong shape from the start is a mistake to report, and the run waits for it to be put right. Later it
            # is one bad run, such as a solver's that gave up halfway.
            if not self.ledger.record.proven:
                raise
            return Ending(id, None, str(error), outcome.seconds)

    def _collect(self) -> None:
        self._report()
        try:
            id, outcome, trouble = self._ended.get(timeout=1)  # so that a cluster that has grown is noticed
        except queue.Empty:
            return
        self._busy -= 1
        if trouble is not None:
            raise trouble
        worked = self.ledger.record.entries[id].status == "ok"
        self._failures = [] if worked else [*self._failures, (id, outcome)]
        if id in self._outage[-1:]:
            again, self._outage = self._outage[:-1] * worked, []
            self.ledger.retry(again)
            self._ready += [self.ledger.record.entries[one] for one in again]

    @property
    def _hopeless(self) -> bool:
        return len(self._failures) >= PATIENCE[self.ledger.record.proven]

    def _give_up(self) -> None:
        id, outcome = self._failures[-1]
        entry = self.ledger.record.entries[id]
        where = ", ".join(f"{name}={value}" for name, value in entry.arguments.items())
        raise SimulatorError(
            f"{len(self._failures)} runs failed in a row, the last at {where}: {entry.reason.rstrip('.')}. The runs so "
            "far are kept. Run the campaign again to go on; if the simulator then works, these are made again."
            + (f"\n\n{outcome.traceback.rstrip()}" if outcome.traceback else "")
        ) from outcome.error

    def _report(self) -> None:
        record = self.ledger.record
        failed = sum(entry.status == "failed" for entry in record.own)
        self.show(record.spent, self.thinker.remark + (f", {failed} failed" if failed else ""))
