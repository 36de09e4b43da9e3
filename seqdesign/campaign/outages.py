"""Failures in a row: when a campaign gives up on its simulator, and how it takes them up again."""

from __future__ import annotations

from dataclasses import dataclass, field

from seqdesign.campaign.record import Entry
from seqdesign.campaign.storage.store import RunStore
from seqdesign.errors import SimulatorError
from seqdesign.execution.outcome import Outcome

# A campaign gives up after this many failures in a row: before any run of their experiment has succeeded, and after.
PATIENCE = (5, 15)


@dataclass
class Outages:
    store: RunStore
    _failures: list[tuple[int, Outcome]] = field(default_factory=list)  # since the last success of their kind
    _given_up: list[int] = field(default_factory=list)  # runs to make again if the last of them now succeeds

    def resume(self) -> list[Entry]:
        """If the campaign had given up, its last failure, which is tried again before anything new is chosen."""
        record = self.store.record
        ended = [entry for entry in record.own if entry.status != "pending" and not entry.barred]
        last_ok = max((i for i, entry in enumerate(ended) if entry.status == "ok"), default=-1)
        if len(streak := [entry.id for entry in ended[last_ok + 1 :]]) < PATIENCE[record.proven]:
            return []
        self._given_up = streak
        self.store.retry(streak[-1:])
        return [record.entries[streak[-1]]]

    @property
    def on_trial(self) -> bool:
        return bool(self._given_up)

    @property
    def hopeless(self) -> bool:
        untried = len(self._of_experiments_without_success()) >= PATIENCE[0]
        return untried or len(self._failures) >= PATIENCE[1] or self._unread is not None

    @property
    def _unread(self) -> tuple[int, Outcome] | None:
        """Until a result has been read, one that cannot be found is likelier a mistake in the set-up than a bad run."""
        return None if self.store.record.proven else next((one for one in self._failures if one[1].unreadable), None)

    def ended(self, id: int, outcome: Outcome) -> list[Entry]:
        """Take note of a run, and return any that are to be made again because it worked."""
        record = self.store.record
        if worked := record.entries[id].status == "ok":
            self._failures = self._of_experiments_without_success()
        elif not record.proven or record.entries[id].level == record.space.last_level:  # a coarse level is passed over
            self._failures.append((id, outcome))
        if id not in self._given_up[-1:]:
            return []
        again, self._given_up = self._given_up[:-1] * worked, []
        self.store.retry(again)
        return [self.store.record.entries[one] for one in again]

    def _of_experiments_without_success(self) -> list[tuple[int, Outcome]]:
        """The failures of experiments in which no run has succeeded."""
        record = self.store.record
        succeeded = {record.experiment(entry).label for entry in record.own if entry.status == "ok"}
        return [one for one in self._failures if record.experiment(record.entries[one[0]]).label not in succeeded]

    def check(self) -> None:
        if not self.hopeless:
            return
        if self._unread is not None:
            raise SimulatorError(
                f"{self._unread[1].reason.rstrip('.')}.\n\nThe run's folder is kept. Once the way to read it is "
                "mended, run the campaign again, and it is read without being made again. If this run alone went "
                "wrong, just run the campaign again."
            )
        id, outcome = self._failures[-1]
        entry = self.store.record.entries[id]
        where = ", ".join(f"{name}={value}" for name, value in entry.arguments.items())
        raise SimulatorError(
            f"{len(self._failures)} runs failed in a row, the last at {where}: {entry.reason.rstrip('.')}. The runs so "
            "far are kept. Run the campaign again to go on; if the simulator then works, these are made again."
            + (f"\n\n{outcome.traceback.rstrip()}" if outcome.traceback else "")
        ) from outcome.error
