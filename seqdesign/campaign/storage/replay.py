"""The journal's runs as today's problem sees them: each with its point, and with its values on today's grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.campaign.record import Checkpoint, Entry, Purpose, Record
from seqdesign.campaign.standing import Standing
from seqdesign.campaign.storage.journal import Event
from seqdesign.campaign.storage.layout import Layout, OtherProblem, stored_arguments
from seqdesign.campaign.storage.ledger import Ledger
from seqdesign.errors import InputError
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Experiment, Interface


class Replay(Ledger):
    """Builds the `Record` from the journal's lines.

    Attributes:
        layout: Where the journal keeps this problem's values. It is there once the first line has been read.
        unlevelled: If the problem has a fidelity that the journal has yet to hear of: its name → its runs' level.
    """

    layout: Layout

    def __init__(self, interface: Interface, directory: Path | None) -> None:
        super().__init__()
        self.unlevelled: dict[str, Any] = {}
        self._interface, self._directory = interface, directory
        self._log: list[Entry] = []
        self._checkpoints: list[Checkpoint] = []
        self._record: Record | None = None

    @property
    def record(self) -> Record:
        if self._record is None:
            runs, simulators, log = tuple(self.runs), tuple(self.simulators), tuple(self._log)
            self._record = Record(self._interface, runs, simulators, log, tuple(self._checkpoints), self.stamp)
        return self._record

    def apply(self, event: Event) -> None:
        self._record = None
        super().apply(event)

    def _begin(self, header: Event) -> None:
        try:
            self.layout = Layout(header, self._interface)
        except OtherProblem as difference:
            raise InputError(f"The journal in {self._directory} is of another problem: {difference}") from None
        super()._begin(header)
        if (fidelity := self._interface.space.fidelity) is not None and fidelity.name not in header["arguments"]:
            self.unlevelled = {fidelity.name: fidelity.levels[-1]}

    def _add_level(self, name: str, level: Any) -> None:
        if name not in self.unlevelled:
            raise InputError(
                f'The journal in {self._directory} has runs at several levels of "{name}". Keep that as the '
                "fidelity, or use another directory."
            )
        for entries in self.runs, self._log:
            for i, entry in enumerate(entries):
                entries[i] = replace(entry, **_placed(self._interface.space, {**entry.arguments, name: level}))
        self.unlevelled = {}

    def _add_run(self, ask: Event) -> None:
        space, stored = self._interface.space, self.unlevelled | ask["arguments"]
        place = _placed(space, {name: stored[name] for name in stored_arguments(space)})
        purpose = Purpose(*map(str, ask["search"])) if "search" in ask else None
        alongside = sum(entry.status == "pending" and entry.purpose == purpose for entry in self.runs)
        entry = Entry(ask["id"], ask["origin"], **place, purpose=purpose, alongside=alongside, given=ask.get("given"))
        self._add_checkpoint(ask)
        self.runs.append(entry)

    def _add_checkpoint(self, ask: Event) -> None:
        """Earlier releases wrote none. Until the first is met, each run that a criterion chose is taken to be one."""
        step = len(self._log)
        if "checkpoint" in ask:
            self._checkpoints.append(Checkpoint(min(int(ask["checkpoint"][0]), step), str(ask["checkpoint"][1])))
        elif ask["origin"] == "chosen" and (not self._checkpoints or self._checkpoints[-1].key is None):
            self._checkpoints.append(Checkpoint(step))

    def _set_run(self, run: Entry) -> None:
        before = self.runs[run.id]
        if (run.status, run.revisions) != (before.status, before.revisions):
            self._log.append(run)
        super()._set_run(run)

    def _with_values(self, run: Entry, values: Any) -> dict[str, Any]:
        experiment = self._interface.experiment_at(run.point)
        found = self.layout.read(values, experiment)
        if run.point is not None and (reason := _what_is_lacking(experiment, found)):
            return {"status": "withdrawn", "partial_values": found, "reason": reason}
        return {"status": "ok", "values": found}

    def _may_be_made_again(self, run: Standing) -> bool:
        """A run that was made again for a measurement which has since been deleted keeps its first values."""
        return run.status != "ok"


def _placed(space: DesignSpace, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of an `Entry` that say where a run with these arguments is in today's space."""
    point, parameters = space.point_of(arguments), space.parameters
    code = None if space.fidelity is None else space.code_of(space.fidelity.name, arguments[space.fidelity.name])
    level = space.last_level if code is None else int(code)
    if point is None:
        rules = parameters.fixed or parameters.constraints or parameters.is_integer.any() or space.experiment_inputs
        return {"arguments": arguments, "point": None, "level": level, "barred": bool(rules)}
    barred = not parameters.meets_constraints(space.theta(point[None]))[0]
    return {"arguments": space.values_at(point), "point": point, "level": level, "barred": barred}


def _what_is_lacking(experiment: Experiment, values: Array) -> str:
    """Which of the values that the problem needs a run does not have. It is empty if the run has them all."""
    interface, lacking = experiment.interface, np.argwhere(experiment.needed & ~np.isfinite(values))
    if not len(lacking):
        return ""
    output, row = interface.outputs[lacking[0, 0]], interface.grid.rows[lacking[0, 1]]
    where = f" at {interface.grid.described(row)}" if interface.axes[output] else ""
    more = f", and lacks {len(lacking) - 1} more" if len(lacking) > 1 else ""
    return f'It has no value of "{output}"{where}{more}. That was not needed when the run was made'
