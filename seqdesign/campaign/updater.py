"""All that a campaign works out from its record: the history so far, and the runs to come."""

from __future__ import annotations

from pathlib import Path

from seqdesign.campaign.designer import Designer, Plan
from seqdesign.campaign.history import History, extended, replayed
from seqdesign.campaign.record import Record
from seqdesign.campaign.storage import cache, headline
from seqdesign.campaign.tasks import Task
from seqdesign.numerics.threads import one_thread


class ModelUpdater:
    def __init__(self, designer: Designer, task: Task, directory: Path | None, key: str) -> None:
        """`key` tells this campaign's warm starts from those of one with other settings."""
        self.designer, self._task, self._directory, self._key = designer, task, directory, key
        self._warm, self._revision = cache.WarmStart(), 0
        self._asked: int | None = None if directory else 0  # how many runs there were after the last choice made here

    @property
    def remark(self) -> str:
        return self._warm.latest.state.remark if self._warm.latest else "first design"

    def history(self, record: Record) -> History:
        """With every run that has succeeded. Only a choice settles it, so looking changes nothing that follows."""
        with one_thread():
            cached = self._caught_up(record)
            if cached.latest is None or not cached.latest.covers(record):
                cached.latest = extended(cached.settled, record, self._task, self.designer.seed)
        return cached.latest

    def finished(self, record: Record) -> bool:
        """Whether the campaign has converged, and may stop there. A fixed design is one whole, and is completed."""
        adaptive = self.designer.strategy.criterion is not None
        return adaptive and self.designer.started(record) and self.history(record).verdict.converged

    def choose(self, record: Record, n: int, together: int = 0) -> Plan:
        """The next n runs, from a plan of at least `together`. The plan is saved first, so a crash cannot split it."""
        history = self.history(record) if self.designer.started(record) else None
        with one_thread():
            cached = self._caught_up(record)
            plan = self.designer.lengthened(cached.waiting(record), max(n, together), record, history)
        cached.settled, cached.plan, cached.first_id = history, plan, len(record.entries)
        self._asked = len(record.entries) + n
        self.save()
        return plan[:n]

    def save(self) -> None:
        if self._directory is not None and self._asked is not None:
            cache.save(self._directory, self._revised_key, self._warm)
            if (latest := self._warm.latest) is not None:
                headline.save(
                    self._directory, self.designer.problem.parameters, latest.rows[-1], latest.verdict.obstacle
                )

    @property
    def _revised_key(self) -> str:
        return f"{self._key} {self._revision}"

    def _caught_up(self, record: Record) -> cache.WarmStart:
        """Another process, or an earlier one, may have chosen runs; or corrected some, which voids all that is here."""
        if record.revision != self._revision:
            self._warm, self._revision, self._asked = cache.WarmStart(), record.revision, None
        if self._asked is None or (self._directory is not None and self._asked != len(record.entries)):
            seed = self.designer.seed
            found = self._directory and cache.load(self._directory, self._revised_key, record, self._task.method, seed)
            if found is None and self._warm.settled is None:
                found = cache.WarmStart(replayed(record, self._task, seed, self.designer.first_size))
            self._warm, self._asked = (
                found or cache.WarmStart(self._warm.settled, self._warm.latest),
                len(record.entries),
            )
        return self._warm
