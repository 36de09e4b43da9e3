"""What a campaign has found."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import pandas as pd

from seqdesign.calibration.calibration import Calibration
from seqdesign.campaign import account
from seqdesign.campaign.calibrating import Calibrating
from seqdesign.campaign.emulating import Emulating
from seqdesign.campaign.outlook import Outlook, outlook
from seqdesign.campaign.record import Record
from seqdesign.campaign.state import CampaignState
from seqdesign.campaign.stopping import Obstacle
from seqdesign.errors import counted
from seqdesign.numerics.threads import one_thread
from seqdesign.surrogate.surprise import overconfidence
from seqdesign.wording import Summary, summarise

OUTAGE = 6  # failures in a row
MOST_NAMED = 6  # of a simulator's parts that have changed


def incomplete_runs(record: Record) -> str | None:
    """Which runs lack a value that the problem needs, and what to do about it. None if there are none."""
    if not (entries := record.incomplete):
        return None
    ids = [entry.id for entry in entries]
    return (
        f"The problem needs values that are missing from {counted(len(ids), 'run')}. Not in use: run "
        f"{', '.join(map(str, ids))}. Of run {ids[0]}: {entries[0].reason}. To make these runs again, use "
        f"campaign.retry({ids}), or seqdesign withdraw --again with their ids."
    )


def _mixed_starts(record: Record) -> str | None:
    """A warning if runs of one experiment were given curves that begin at different positions."""
    grid, has_experiments = record.interface.grid, bool(record.space.experiment_inputs)
    runs = [entry for entry in record.having("ok") if entry.origin != "given"]
    runs = [entry for entry in runs if entry.given or not has_experiments]  # an early journal does not say
    for name in (axis[0] for axis in grid.axes if len(axis) == 1 and axis[0] not in grid.words):
        starts: dict[str, set[int]] = {}
        for entry in runs:
            ranges = (entry.given or {}).get(name, {}).get("ranges") or [[0]]
            starts.setdefault(record.experiment(entry).label, set()).add(ranges[0][0])
        if any(len(own) > 1 for own in starts.values()):
            return (
                f'Some runs were given another first "{name}" than the others. That does no harm unless the simulator '
                "starts from the first one that it is given. If it does, put the deleted rows back with empty "
                "measurements, and withdraw the runs that were made without them."
            )
    return None


class Result(Calibration):
    """A calibration, and the campaign that led to it. It does not change as the campaign goes on.

    Attributes:
        runs: A row a run: ``run_id``, ``run_status``, ``run_seconds``, the arguments, the outputs and ``run_reason``.
        history: A row a batch, and a column a tracked figure.
        converged: Whether more runs would change nothing, as far as can be told.
        cost: That of the campaign's own runs, in runs of the last fidelity; without fidelities, their number.
    """

    def __init__(
        self,
        state: CampaignState,
        record: Record,
        criterion: str,
        outdated: Mapping[int, list[str]],
    ) -> None:
        inference, task = state.inference, state.task
        solution = inference.solution(task.method, task.seed) if isinstance(inference, Calibrating) else None
        super().__init__(task.problem, inference.surrogate, solution, task.method.sampling.silent)
        self.runs, self.history = record.frame(), pd.DataFrame(state.rows).rename_axis("batch")
        self.converged, self.cost = inference.verdict.converged, record.paid
        self._inference, self._record, self._criterion, self._seed = inference, record, criterion, task.seed
        self._window = task.window
        self._outdated = {id: parts for id, parts in outdated.items() if record.entries[id].status == "ok"}

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust the result, a sentence each."""
        record = self._record
        doubts = dict.fromkeys(doubt for entry in record.having("ok") for doubt in entry.doubts)
        own = filter(None, [self._change, incomplete_runs(record), _mixed_starts(record), *doubts])
        return [*own, *(super().warnings if self._record.space.measured else self._cautions())]

    @property
    def _change(self) -> str | None:
        if not self._outdated:
            return None
        parts = list(dict.fromkeys(part for parts in self._outdated.values() for part in parts))
        if len(parts) > MOST_NAMED + 1:
            parts[MOST_NAMED:] = [f"and {len(parts) - MOST_NAMED} more parts"]
        return (
            f"The simulator has changed since {counted(len(self._outdated), 'run')} of the "
            f"{len(self._record.having('ok'))} in use: {', '.join(parts)}. If its results are the same, say so by "
            "campaign.accept(), or seqdesign accept. If not, set those runs aside by "
            "campaign.withdraw(campaign.outdated), or seqdesign withdraw --outdated."
        )

    @property
    def runs_needed(self) -> int | None:
        """About how many more runs it takes to converge. It is 0 once converged, and None if more will not help."""
        return 0 if self.converged else self._outlook.runs

    @cached_property
    def near_failures(self) -> float:
        """The share of the posterior that borders on where the simulator fails."""
        return float(self._record.failures.near(self.posterior._draws).mean())

    def _opening(self) -> list[str]:
        given, pending = sum(entry.origin == "given" for entry in self._record.entries), len(self._record.waiting)
        asides = [f"{given} more given"] * (given > 0) + [f"{pending} pending"] * (pending > 0)
        incomplete = len(self._record.incomplete)
        unused = {"withdrawn": len(self._record.having("withdrawn")) - incomplete, "incomplete": incomplete}
        asides += [f"{n} {why}" for why, n in unused.items() if n]
        if self._record.space.fidelity is not None:
            asides.insert(0, f"at the cost of {self.cost:.3g} of the last level")
        how = ", ".join([f"criterion {self._criterion}", f"seed {self._seed}", *asides])
        spent = counted(self._record.spent, "run")
        return [f"{self._subject()} in {spent} ({how}).", self._verdict(), *self._search_account]

    @cached_property
    def _outlook(self) -> Outlook:
        with one_thread():
            return outlook(self._inference, self._record)

    @property
    def _search_account(self) -> list[str]:
        """What the search for other fits rests on, as paragraphs."""
        if not isinstance(self._inference, Calibrating):
            return []
        paragraphs = (
            account.of_the_search(self._inference.search, len(self._modes)),
            account.of_the_window(self._window),
        )
        return list(filter(None, paragraphs))

    @property
    def _may_fit_better(self) -> bool:
        return isinstance(self._inference, Calibrating) and self._inference.verdict.obstacle is Obstacle.NO_FIT

    @property
    def _no_fit_yet(self) -> str | None:
        if super()._no_fit_yet is not None or not self._may_fit_better:
            return super()._no_fit_yet
        return (
            "No run fits the measurements yet. The best fit so far misses them by more than noise would, so its "
            "intervals are too narrow. It may be only a local minimum, and more runs will show whether it is."
        )

    @cached_property
    def _misfits(self) -> list[str]:
        """The model is not blamed for what may be a local minimum."""
        return [] if self._may_fit_better and self._best_run is None else super()._misfits

    @cached_property
    def _emulator_is_accurate(self) -> bool:
        """The stopping rule allows a rough simulator's emulator a larger error."""
        return self.converged or super()._emulator_is_accurate

    def _verdict(self) -> str:
        if not self.converged:
            advice = " Run again with a larger budget to go on." * (self._outlook.hindrance is None)
            return f"Not converged: {self._inference.verdict.text}. {self._outlook.text}{advice}"
        if self._outdated:
            return "Converged, but on runs from before the simulator changed; see the first warning."
        if self._record.space.measured:
            return "Converged: more runs are unlikely to change these estimates."
        return "Converged: the emulator is as accurate as was asked."

    def _cautions(self) -> Iterator[str]:
        record = self._record
        if aside := [entry.id for entry in record.entries if entry.point is None]:
            yield f"{counted(len(aside), 'run')} in the journal went unused, as this problem rules out their arguments."
        if (
            (fidelity := self._record.space.fidelity)
            and not fidelity.costs
            and not any(one.seconds > 0 for one in record.entries)
        ):
            yield (
                "No run was timed, so each level was taken to cost an eighth of the next. Give the fidelity its costs."
            )
        if failed := record.having("failed"):
            last = f"The last was run {failed[-1].id}: {failed[-1].reason.rstrip('.')}."
            yield f"{counted(len(failed), 'run')} failed{self._where_runs_fail()}. {last}"
            # Failures before the first success have stopped the campaign or been searched through, so are no outage.
            own = (entry for entry in record.own if entry.level == record.space.last_level)
            states = "".join(entry.status[0] for entry in own).lstrip("f")
            if (streak := max(map(len, re.findall("f+", states)), default=0)) >= OUTAGE:
                yield (
                    f"{streak} runs failed in a row. If that was an outage, and no fault of their arguments, make them "
                    "again: by campaign.retry(), or seqdesign run --retry."
                )

    def _where_runs_fail(self) -> str:
        failures = self._record.failures
        if not len(failures.failed):
            return ", all at coarser levels, which does not limit the posterior"
        if not len(failures.regional):
            return ", so far with no clear pattern in the arguments"
        if (inside := failures.at(self.posterior._draws).mean()) > 0.2:
            return f"{failures.described}. {inside:.0%} of the posterior lies there, where the emulator extrapolates"
        return (
            f"{failures.described}. The campaign keeps away from there, and {self.near_failures:.0%} of the posterior "
            "borders on it" + (", so the estimates may be cut short by it" if self.near_failures > 0.1 else "")
        )


class EmulationResult(Result):
    """The result of a campaign without field data. It has an emulator, and no posterior."""

    def summary(self) -> Summary:
        """The emulator's accuracy as text, with the warnings at its end."""
        assert isinstance(self._inference, Emulating)
        factor = overconfidence(self._inference.ratios) ** 0.5
        figures = [(name, f"{error * factor:.2g}") for name, error in self._inference.errors.items()]
        return summarise(self._opening(), [("output", "error, as a share of its sd"), *figures], self.warnings)

    def _subject(self) -> str:
        return (
            f"Emulated {counted(len(self.problem.outputs), 'output')} of "
            f"{counted(len(self.problem.arguments), 'argument')}"
        )

    def _where_runs_fail(self) -> str:
        failures = self._record.failures
        return (
            f"{failures.described}, which the accuracy leaves out"
            if len(failures.regional)
            else ", so far with no clear pattern in the arguments"
        )
