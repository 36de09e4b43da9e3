"""What a campaign has found."""

from __future__ import annotations

from collections.abc import Iterator

from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.method import Method
from seqdesign.calibration.posterior import Sampling
from seqdesign.calibration.summary import counted
from seqdesign.campaign.history import History
from seqdesign.campaign.record import Record


class Result(Calibration):
    """A calibration, and the campaign that led to it. It does not change as the campaign goes on.

    Attributes:
        runs: A row a run: ``run_id``, ``run_status``, ``run_seconds``, the arguments, the outputs and ``run_reason``.
        history: A row a batch, and a column a tracked figure.
        converged: Whether more runs would change nothing, as far as can be told.
    """

    def __init__(self, history: History, record: Record, criterion: str, method: Method) -> None:
        stage, source = history.stage, history.stage.target.source
        if method == Method("bayes", Sampling()):
            super().__init__(source, stage.posterior, None)  # the sample that the stopping rule has seen
        else:
            super().__init__(source, *method.solve(source, stage.seed, stage.population.points))
        self.runs, self.history, self.converged = record.frame(), history.frame(), history.verdict.converged
        self._stage, self._obstacle, self._criterion = history.stage, history.verdict.obstacle, criterion
        self._entries, self._failures = tuple(record.entries), record.failures

    def _opening(self) -> list[str]:
        given = sum(entry.origin == "given" for entry in self._entries)
        pending = sum(entry.status == "pending" for entry in self._entries)
        used = counted(len(self._entries) - given - pending, "run")
        asides = [f"{given} more given"] * (given > 0) + [f"{pending} pending"] * (pending > 0)
        if self.converged:
            verdict = "Converged: more runs are unlikely to change these estimates."
        else:
            verdict = f"Not converged: {self._obstacle}. Run again with a larger budget to go on."
        how = ", ".join([f"criterion {self._criterion}", f"seed {self._stage.seed}", *asides])
        return [f"{self._subject()} in {used} ({how}).", verdict]

    def _cautions(self) -> Iterator[str]:
        if failed := [entry for entry in self._entries if entry.status == "failed"]:
            share = self._failures.at(self.posterior._draws).mean()
            yield (
                f"{counted(len(failed), 'run')} failed. Parameter values nearest to one of them are taken to be "
                f"impossible, unless the emulator is sure there, as it is for {share:.0%} of the posterior. "
                f"The last was run {failed[-1].id}: {failed[-1].reason.rstrip('.')}."
            )
