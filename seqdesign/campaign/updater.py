"""Keeps a campaign's state up to date with its record, and asks the planner for runs.

Each update starts warm from the one before, so a state depends on when the earlier updates were made. The journal
holds those *checkpoints*: one for each time that runs were chosen. So the state is a function of the journal alone. The
states kept here and in the cache only save replaying it, and looking at a result adds no checkpoint.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from seqdesign.campaign.planner import Planner
from seqdesign.campaign.record import Checkpoint, Entry, Record
from seqdesign.campaign.state import CampaignState, update
from seqdesign.campaign.stopping import confirming_runs
from seqdesign.campaign.storage import cache, headline
from seqdesign.campaign.storage.store import RunStore
from seqdesign.numerics.threads import one_thread
from seqdesign.progress import working
from seqdesign.surrogate.groups import group_conditions


class Updater:
    def __init__(self, planner: Planner, directory: Path | None, key: str) -> None:
        """`key` changes with anything that the state depends on, other than the runs."""
        self.planner, self._directory, self._key = planner, directory, key
        self._cache = cache.Cache("")
        self._entries = -1  # how many runs the record had when the cache was last known to be its newest
        self._latest: tuple[str, CampaignState] | None = None  # the last state worked out, with its record's stamp
        self.sources: Any = None  # what the problem was read from, if the command says; it is kept with the headline

    @property
    def remark(self) -> str:
        latest = next(reversed(self._cache.states.values()), None)
        return latest.inference.remark if latest else "first design"

    def state(self, record: Record) -> CampaignState:
        """The state with every run that has ended: the updates at the checkpoints, and then one more."""
        known, chain = self._cached(record).states, self._chain(record)
        wanted = (*chain, record.step) if chain[-1:] != (record.step,) else chain
        done = max((steps for steps in known if steps == wanted[: len(steps)]), key=len, default=())
        state = known.get(done)
        with one_thread(), self._working("updating the emulator and the posterior"):
            for i in range(len(done), len(wanted)):
                then = record.at(wanted[i])
                if i == len(wanted) - 1 or self.planner.first.done(then):
                    state = known[wanted[: i + 1]] = update(state, then, self.planner.task)
                for steps in [steps for steps in known if steps not in (chain, wanted[: i + 1])]:
                    del known[steps]
        assert state is not None
        self._latest = record.stamp, state
        return state

    def finished(self, record: Record) -> bool:
        """Whether the campaign has converged, and may stop there. A design that is not adaptive is always completed."""
        planner = self.planner
        if planner.strategy.criterion is None or not planner.first.done(record) or planner.wants_a_guess(record):
            return False
        return self.state(record).inference.verdict.converged

    def ask(
        self, store: RunStore, record: Record, n: int, budget: float, whole_step: bool = False, planned: int = 0
    ) -> list[Entry]:
        """Choose n runs after the record's, or as many of them as the budget pays for, and add them to the store.

        Args:
            whole_step: Whether to ask for all the runs that the criterion chose together, even if they are over n.
            planned: How many runs to plan at least. Those that are not asked for now come first at the next call.
        """
        planner, cached = self.planner, self._cached(record)
        waiting = cached.waiting(record)
        if planner.first.is_steered(record):
            waiting = [run for run in waiting if run.origin != "first"]
        within_a_step = planner.strategy.in_steps and n <= len(waiting) < len(cached.plan)
        state = self.state(record) if planner.first.done(record) and not within_a_step else None
        with one_thread(), self._working("choosing runs"):
            cached.plan, cached.first_id = planner.extend(waiting, max(n, planned), record, state), len(record.entries)
        self.save()  # first, so that a crash cannot split the plan
        if whole_step and any(run.origin == "chosen" for run in cached.plan):
            n = planner.room(record, budget)
        batch = planner.affordable(record, cached.plan[:n], budget)
        entries = store.add(batch, Checkpoint(record.step, cached.key) if state else None)
        self._entries = len(record.entries) + len(entries)
        return entries

    def save(self) -> None:
        """Write the caches. If the disk will not take them, it is left to the journal to say so."""
        if self._directory is not None and self._cache.key:
            with suppress(OSError):
                cache.save(self._directory, self._cache)
                if self._latest is not None:
                    stamp, state = self._latest
                    names, obstacle = state.record.space.parameters.names, state.inference.verdict.text
                    look = headline.last_look(names, state.rows[-1], obstacle)
                    headline.save(self._directory, headline.Headline(look, stamp, self.sources))

    def _working(self, what: str) -> AbstractContextManager[None]:
        return working(what, self.planner.task.method.sampling.silent)

    def _chain(self, record: Record) -> tuple[int, ...]:
        """The steps of the checkpoints to update at.

        Checkpoints from before a change of the problem, or a correction, are of states that no longer apply. Only the
        last few of those are replayed: enough for the stopping rule, after a cold start.
        """
        checkpoints = record.checkpoints
        stale = max((i + 1 for i, one in enumerate(checkpoints) if one.key != self._cache.key), default=0)
        emulators = len(group_conditions(record.interface, record.succeeded))
        replayed = confirming_runs(len(record.space.parameters.names), emulators) + 3
        replayed += sum(entry.purpose is not None for entry in record.entries[-3 * replayed :])  # they confirm nothing
        earlier = list(dict.fromkeys(one.step for one in checkpoints[:stale]))[-replayed:]
        return tuple(dict.fromkeys([*earlier, *(one.step for one in checkpoints[stale:])]))

    def _cached(self, record: Record) -> cache.Cache:
        """Another process, or an earlier one, may have chosen runs or corrected some since this last looked."""
        key = f"{self._key[:12]}-{record.revision}"
        if key != self._cache.key or self._entries != len(record.entries):
            states = self._cache.states if key == self._cache.key else {}
            found = self._directory and cache.load(self._directory, key, record, self.planner.task)
            self._cache, self._entries = found or cache.Cache(key, states), len(record.entries)
        return self._cache
