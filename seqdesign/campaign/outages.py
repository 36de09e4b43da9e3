"""Failures in a row: when a campaign gives up on its simulator, and how it takes them up again.

A solver may well fail in nine tenths of the box, so a streak of failures alone proves nothing. The campaign gives up
only on these signs of a broken simulator:

- Its first runs all fail with the same error, or its first result cannot be found.
- Half the budget has gone, and no run has worked.
- After a long streak, a run that had worked fails when it is made again.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

from seqdesign.campaign.record import Entry
from seqdesign.campaign.storage.store import RunStore
from seqdesign.errors import FailureWarning, SimulatorError
from seqdesign.execution.outcome import Outcome

FIRST_FAILURES = 5  # of an experiment in which no run has succeeded
STREAK = 15  # failures in a row, after which a run that had worked is made again


class _Failure(NamedTuple):
    id: int
    outcome: Outcome


class Outages:
    """Watches the runs that end during one call of `Campaign.run`.

    Attributes:
        control: A run that had worked, and is now to be made again to test the simulator. None while there is no need.
    """

    def __init__(self, store: RunStore, budget: float, guessed: bool) -> None:
        """`guessed` says whether the user gave a start."""
        self._guessed = guessed
        self._store, record = store, store.record
        self._patience = max(FIRST_FAILURES, (budget - record.paid) / 2)  # for failures without any success
        self._failures: list[_Failure] = []  # since the last success of their kind
        self._given_up: list[int] = []  # runs to make again if the last of them now succeeds
        self._earlier = 0  # failures in a row before this call
        self._error: SimulatorError | None = None
        self.control: Entry | None = None

    def resume(self) -> list[Entry]:
        """If the campaign had given up, its last failure, which is tried again before anything new is chosen."""
        record = self._store.record
        ended = [entry for entry in record.own if entry.status != "pending" and not entry.barred]
        last_ok = max((i for i, entry in enumerate(ended) if entry.status == "ok"), default=-1)
        streak, worked = ended[last_ok + 1 :], self._last_successes()
        never = [entry for entry in ended if self._label(entry) not in worked]
        given_up = streak if len(streak) >= STREAK else never if len(never) >= FIRST_FAILURES else []
        self._given_up, self._earlier = [entry.id for entry in given_up], len(given_up)
        self._store.retry(self._given_up[-1:])
        return [record.entries[id] for id in self._given_up[-1:]]

    @property
    def on_trial(self) -> bool:
        """Whether no run is to be chosen until one that was made again has ended."""
        return bool(self._given_up) or self.control is not None

    @property
    def hopeless(self) -> bool:
        return self._error is not None

    def ended(self, id: int, outcome: Outcome) -> list[Entry]:
        """Take note of a run, and return any that are to be made again because it worked."""
        record = self._store.record
        if worked := record.entries[id].status == "ok":
            self._end_the_streak()
        elif not record.proven or record.entries[id].level == record.space.last_level:  # a coarse level is passed over
            self._failures.append(_Failure(id, outcome))
            self._judge()
        if id not in self._given_up[-1:]:
            return []
        again, self._given_up = self._given_up[:-1] * worked, []
        self._store.retry(again)
        return [self._store.record.entries[one] for one in again]

    def controlled(self, reason: str) -> None:
        """Take note of how the `control` ended: with the reason for its failure, or with none."""
        assert self.control is not None
        if reason:
            self._give_up(
                f"Run {self.control.id} had worked, and now fails too, so the simulator is at fault and not these "
                "arguments. Once it is mended, run the campaign again, and the failed runs are made again."
            )
            self.control = None
        else:
            self._end_the_streak()

    def check(self) -> None:
        """Raise the `SimulatorError` that ends the campaign, if there is one."""
        if self._error is not None:
            raise self._error

    def _end_the_streak(self) -> None:
        self._failures, self._earlier, self._error, self.control = self._without_success(), 0, None, None

    def _judge(self) -> None:
        record, last, untried = self._store.record, self._failures[-1], self._without_success()
        faults = {one.outcome.fault for one in untried}
        if last.outcome.unreadable and not record.proven:  # likelier a mistake in the set-up than a bad run
            self._error = SimulatorError(
                f"{last.outcome.reason.rstrip('.')}.\n\nThe run's folder is kept. Once the way to read it is mended, "
                "run the campaign again, and it is read without being made again. If this run alone went wrong, "
                "running the campaign again will search on, and so will a start that is known to work."
            )
        elif last not in untried:
            if len(self._failures) + self._earlier >= STREAK and self.control is None:
                self.control = self._last_successes()[self._label(record.entries[last.id])]
        elif len(untried) >= FIRST_FAILURES and len(faults) == 1 and all(faults) and not self._earlier:
            self._give_up(
                "If the simulator is at fault, mend it and run the campaign again, and these runs are made again. If "
                "it only fails for most parameter values, running the campaign again will search on, and so will a "
                "start that is known to work."
            )
        elif record.cost(record.entries[one.id] for one in untried) >= self._patience:
            self._give_up(
                "Half the budget has gone, and no run has worked. Check the simulator and the bounds, or give a start "
                "that is known to work. Running the campaign again will search on."
            )
        elif len(untried) == FIRST_FAILURES:
            warnings.warn(
                f"{self._described()} The campaign is searching on, for up to half its budget. A start that is known "
                "to work would save those runs.",
                FailureWarning,
                stacklevel=6,  # the caller of Campaign.run
            )

    def _give_up(self, advice: str) -> None:
        outcome = self._failures[-1].outcome
        traceback = f"\n\n{outcome.traceback.rstrip()}" if outcome.traceback else ""
        self._error = SimulatorError(f"{self._described()} The runs so far are kept. {advice}{traceback}")
        self._error.__cause__ = outcome.error

    def _described(self) -> str:
        entry, count = self._store.record.entries[self._failures[-1].id], len(self._failures)
        where = ", ".join(f"{name}={value}" for name, value in entry.arguments.items())
        count += max(0, self._earlier - 1)  # the last of those was made again
        start = " The start that you gave failed too." * (
            self._guessed and self._label(entry) not in self._last_successes()
        )
        return f"{count} runs failed in a row, the last at {where}: {entry.reason.rstrip('.')}.{start}"

    def _last_successes(self) -> dict[str, Entry]:
        """The label of each experiment in which one of the campaign's own runs has worked → the last such run."""
        return {self._label(entry): entry for entry in self._store.record.own if entry.status == "ok"}

    def _label(self, entry: Entry) -> str:
        return self._store.interface.experiment_at(entry.point).label

    def _without_success(self) -> list[_Failure]:
        """The failures of experiments in which no run has succeeded."""
        worked, entries = self._last_successes(), self._store.record.entries
        return [one for one in self._failures if self._label(entries[one.id]) not in worked]
