"""How a run ended, from what the simulator returned or the user told."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqdesign.campaign.record import Entry
from seqdesign.campaign.storage.layout import Layout
from seqdesign.errors import InputError, listed
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.interface import Experiment
from seqdesign.simulator.returned import failure_reason, read_value


@dataclass(frozen=True)
class Ending:
    """How a run ended: with values (returned, G), or with a reason for having none.

    Attributes:
        stored: The values as the journal keeps them, if the run was made on other positions than today's.
        doubts: The warnings that reading the result gave.
    """

    id: int
    values: Array | None
    reason: str = ""
    seconds: float = np.nan
    stored: Mapping[str, Any] | None = None
    doubts: tuple[str, ...] = ()


Read = Callable[[Experiment], Ending]  # reads a result, given the kind of run that it is taken to be of


def ending_of(experiment: Experiment, id: int, value: Any, seconds: float = np.nan) -> Ending:
    """NaN or infinity in an output is a failure. In a derivative, it is only a derivative less."""
    doubts: list[str] = []
    values = read_value(experiment, value, doubts=doubts)
    reason = failure_reason(experiment, values)
    return Ending(id, None if reason else values, reason, seconds, doubts=tuple(doubts))


def has_moved(layout: Layout, entry: Entry) -> bool:
    """Whether the run would get other positions today than it did when it was asked for."""
    experiment = layout.interface.experiment_at(entry.point)
    if entry.given is None and layout.interface.space.experiment_inputs:
        return False  # an early journal does not say which positions an experiment had
    return entry.given != layout.given(experiment)


def ending_as_asked(layout: Layout, entry: Entry, read: Read) -> Ending:
    """Read the result of a run that was made on the positions that it was asked for with."""
    experiment = layout.interface.experiment_at(entry.point)
    then, its_layout = layout.as_asked(experiment, entry.given)
    if (ending := read(then)).values is None:
        return ending
    stored = its_layout.written(ending.values)
    return replace(ending, values=layout.read(stored, experiment), stored=stored)


def told_ending(layout: Layout, entry: Entry, read: Read, prefers_today: bool) -> Ending:
    """Read a result that the user tells. If the grid has changed since the run was asked for, it may be on either.

    Raises:
        InputError: If it fits neither grid. Unless it `prefers_today`, also if it fits both with different meanings.
    """
    experiment = layout.interface.experiment_at(entry.point)
    if not has_moved(layout, entry):
        return read(experiment)
    try:
        then = ending_as_asked(layout, entry, read)
    except InputError:
        return read(experiment)
    try:
        now = read(experiment)
    except InputError:
        return then
    if now.values is None and then.values is None:
        return now
    if now.values is not None and then.values is not None:
        # A curve that may end early fits any longer grid, where its padding must not pass for values.
        may_end_early = bool(layout.interface.after_end)
        compared = ~np.isnan(now.values) & (may_end_early | ~np.isnan(then.values))
        if (now.values == then.values)[compared].all():
            return now if may_end_early else _merged(layout, now, then)
    if prefers_today:
        return now
    names = listed(layout.interface.grid.names)
    raise InputError(
        f"Run {entry.id} was asked for at other positions along {names} than the problem has now, and its result fits "
        f"both. Say which positions it is at: give {names} with the outputs, in a table or a dict."
    )


def _merged(layout: Layout, now: Ending, then: Ending) -> Ending:
    """Two readings of one result that agree. Each may have positions that the other lacks."""
    assert now.values is not None
    stored = dict(then.stored or {})
    for name, own in layout.written(now.values).items():
        if isinstance(own, list):
            stored[name] = [other if one is None else one for one, other in zip(own, stored[name], strict=True)]
    return replace(now, stored=stored)
