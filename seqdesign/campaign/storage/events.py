"""What can happen to a run, as the journal holds it, and what each does to the record."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from seqdesign.campaign.record import Entry, Origin
from seqdesign.campaign.storage.journal import VERSION, Event
from seqdesign.errors import listed
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem
from seqdesign.problem.simulator import named, point_of


def begin(problem: Problem, seed: int) -> Event:
    curve = dict(zip(problem.curve, problem.grid.rows.T.tolist(), strict=True))
    names = {"arguments": list(problem.arguments), "outputs": list(problem.outputs), "curve": curve}
    return _event("begin", format="seqdesign journal", version=VERSION, seed=seed, **names)


def ask(problem: Problem, id: int, point: Array, origin: Origin) -> Event:
    arguments = {
        name: one if isinstance(one, str | int | float) else str(one) for name, one in named(problem, point).items()
    }
    return _event("ask", id=id, origin=origin, arguments=arguments)


def ok(problem: Problem, id: int, values: Array, seconds: float) -> Event:
    """A derivative that is missing is null."""
    rows = [[_or_null(value) for value in row] for row in values.tolist()]
    returned = {name: row if problem.curve else row[0] for name, row in zip(problem.returned, rows, strict=True)}
    return _event("ok", id=int(id), seconds=_or_null(seconds), values=returned)


def failed(id: int, reason: str, seconds: float) -> Event:
    return _event("failed", id=int(id), seconds=_or_null(seconds), reason=reason)


def retry(id: int) -> Event:
    return _event("retry", id=int(id))


def restart(id: int) -> Event:
    return _event("restart", id=id)


def applied(problem: Problem, entries: list[Entry], event: Event) -> Entry:
    """The entry as the event leaves it. A run's first value stands, whatever comes after.

    Raises:
        ValueError, TypeError or KeyError: If the event is malformed.
    """
    if event["event"] == "begin":
        raise ValueError("a second journal begins there")
    kind, id = event["event"], event["id"]
    if kind == "ask":
        if id != len(entries) or event["origin"] not in ("given", "first", "chosen"):
            raise ValueError(f"it asks for run {id!r}, where run {len(entries)} should come next")
        arguments = {name: event["arguments"][name] for name in problem.arguments}
        point = point_of(problem, arguments)
        return Entry(id, event["origin"], arguments if point is None else named(problem, point), point)
    if not isinstance(id, int) or not 0 <= id < len(entries):
        raise ValueError(f"it is about run {id!r}, which no line before it asks for")
    entry, seconds = entries[id], math.nan if event.get("seconds") is None else float(event["seconds"])
    changes: dict[str, Any]
    if kind == "ok":
        changes = {"status": "ok", "values": _values(problem, event["values"]), "seconds": seconds, "reason": ""}
    elif kind == "failed":
        changes = {"status": "failed", "seconds": seconds, "reason": str(event["reason"])}
    elif kind == "retry":
        changes = {"status": "pending", "seconds": math.nan, "reason": ""}
    elif kind == "restart":
        changes = {"restarts": entry.restarts + 1}
    else:
        raise ValueError(f"there is no event {kind!r}")
    return entry if entry.status == "ok" else replace(entry, **changes)


def differences(problem: Problem, header: Event) -> Iterator[str]:
    """How the problem differs from the journal's, in ways that would make its runs mean something else."""
    for kind, now in ("arguments", problem.arguments), ("outputs", problem.outputs), ("curve", problem.curve):
        if set(now) != set(header[kind]):
            what = "curve's inputs" if kind == "curve" else kind
            yield f"its {what} are {listed(header[kind])}, and the problem's are {listed(now)}"
            return
    for name, new in zip(problem.curve, problem.grid.rows.T, strict=True):
        old = np.array(header["curve"][name], float)
        if len(old) != len(new):
            yield f'its grid of "{name}" has {_extent(old)}, and the problem\'s has {_extent(new)}'
        elif len(moved := np.flatnonzero(np.abs(old - new) > 1e-12 * np.abs(old).max())):
            i = moved[0]
            yield f'its grid of "{name}" has {old[i]:.12g} at place {i + 1}, and the problem\'s has {new[i]:.12g}'


def _extent(grid: Array) -> str:
    return f"{len(grid)} points from {grid.min():g} to {grid.max():g}"


def _values(problem: Problem, returned: Mapping[str, Any]) -> Array:
    size = len(problem.grid)
    rows = [returned[name] if name in (*returned, *problem.outputs) else [None] * size for name in problem.returned]
    values = np.array([np.array(row, float).reshape(size) for row in rows])
    if not np.isfinite(values[: len(problem.outputs)]).all():
        raise ValueError("a value is not a finite number")
    return values


def _or_null(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _event(kind: str, **fields: Any) -> Event:
    return {"event": kind, **fields, "time": datetime.now(UTC).isoformat(timespec="seconds")}
