"""All that a campaign works out from its record: the history so far, and the runs to come."""

from __future__ import annotations

from pathlib import Path

from seqdesign.campaign import headline, warm
from seqdesign.campaign.goals import Goal
from seqdesign.campaign.history import History, extended, replayed
from seqdesign.campaign.planner import Plan, Planner
from seqdesign.campaign.record import Record
from seqdesign.numerics.threads import one_thread


class Thinker:
    def __init__(self, planner: Planner, goal: Goal, directory: Path | None, key: str) -> None:
        """`key` tells this campaign's warm starts from those of one with other settings."""
        self.planner, self._goal, self._directory, self._key = planner, goal, directory, key
        self._warm = warm.Warm()
        self._asked: int | None = None if directory else 0  # how many runs there were after the last choice made here

    @property
    def remark(self) -> str:
        return self._warm.latest.stage.remark if self._warm.latest else "first design"

    def history(self, record: Record, final: bool = False) -> History:
        """With every run that has succeeded. Only a choice settles it, so looking changes nothing that follows."""
        with one_thread():
            state = self._caught_up(record)
            if state.latest is None or not state.latest.covers(record):
                state.latest = extended(state.settled, record, self._goal, self.planner.seed)
            if final:
                state.latest = state.latest.finalised(self._goal)
        return state.latest

    def finished(self, record: Record) -> bool:
        """Whether the campaign has converged, and may stop there. A fixed design is one whole, and is completed."""
        adaptive = self.planner.strategy.criterion is not None
        return adaptive and self.planner.started(record) and self.history(record, final=True).verdict.converged

    def choose(self, record: Record, n: int, together: int = 0) -> Plan:
        """The next n runs, from a plan of at least `together`. The plan is saved first, so a crash cannot split it."""
        history = self.history(record) if self.planner.started(record) else None
        with one_thread():
            state = self._caught_up(record)
            plan = self.planner.lengthened(
                state.waiting(record), max(n, together), record, history.stage if history else None
            )
        state.settled, state.plan, state.first_id = history, plan, len(record.entries)
        self._asked = len(record.entries) + n
        self.save()
        return plan[:n]

    def save(self) -> None:
        if self._directory is not None and self._asked is not None:
            warm.save(self._directory, self._key, self._warm)
            if (latest := self._warm.latest) is not None:
                headline.save(
                    self._directory, self.planner.problem.parameters, latest.rows[-1], latest.verdict.obstacle
                )

    def _caught_up(self, record: Record) -> warm.Warm:
        """Another process, or an earlier one, may have chosen runs."""
        if self._directory is not None and self._asked != len(record.entries):
            seed = self.planner.seed
            found = warm.load(self._directory, self._key, record, seed)
            if found is None and self._warm.settled is None:
                found = warm.Warm(replayed(record, self._goal, seed, self.planner.first_size))
            self._warm, self._asked = found or warm.Warm(self._warm.settled, self._warm.latest), len(record.entries)
        return self._warm
