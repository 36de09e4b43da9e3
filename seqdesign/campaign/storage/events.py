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
from seqdesign.execution.filling import plain
from seqdesign.execution.fingerprint import Fingerprint
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.model import short
from seqdesign.problem.problem import Problem
from seqdesign.simulator.returned import by_name, not_finite
from seqdesign.simulator.signature import named, point_of

NEWER = ("correct", "withdraw", "accept", "simulator", "level")  # the events that version 1 lacks


def begin(problem: Problem, seed: int) -> Event:
    curve = {name: plain(values) for name, values in problem.grid.given.items()}
    names = {"arguments": [*problem.arguments, *problem.fixed], "outputs": list(problem.outputs), "curve": curve}
    return _event("begin", format="seqdesign journal", version=VERSION, seed=seed, **names)


def ask(problem: Problem, id: int, point: Array, origin: Origin) -> Event:
    arguments = {
        name: one if isinstance(one, str | int | float) else str(one) for name, one in named(problem, point).items()
    }
    return _event("ask", id=id, origin=origin, arguments=arguments)


def ok(problem: Problem, id: int, values: Array, seconds: float) -> Event:
    """A value that is missing, as a derivative may be, is null."""
    returned = {
        name: [_or_null(value) for value in one.tolist()] if np.ndim(one) else _or_null(float(one))
        for name, one in by_name(problem, values).items()
    }
    return _event("ok", id=int(id), seconds=_or_null(seconds), values=returned)


def failed(id: int, reason: str, seconds: float) -> Event:
    return _event("failed", id=int(id), seconds=_or_null(seconds), reason=reason)


def retry(id: int) -> Event:
    return _event("retry", id=int(id))


def restart(id: int) -> Event:
    return _event("restart", id=id)


def corrected(problem: Problem, id: int, values: Array) -> Event:
    return ok(problem, id, values, math.nan) | {"event": "correct"}


def withdrawn(id: int, reason: str) -> Event:
    return _event("withdraw", id=int(id), reason=reason)


def accepted(id: int) -> Event:
    return _event("accept", id=int(id))


def simulator(parts: Fingerprint) -> Event:
    return _event("simulator", parts=dict(parts))


def levelled(name: str, level: Any) -> Event:
    return _event("level", name=name, level=level if isinstance(level, str | int | float) else str(level))


def upgrade() -> Event:
    return _event("upgrade", version=VERSION)


def applied(problem: Problem, entries: list[Entry], event: Event, simulator: int) -> Entry:
    """The entry as the event leaves it, under the simulator of that number. A run's first value stands until it is
    corrected or withdrawn.

    Raises:
        ValueError, TypeError or KeyError: If the event is malformed.
    """
    if event["event"] == "begin":
        raise ValueError("a second journal begins there")
    kind, id = event["event"], event["id"]
    if kind == "ask":
        if id != len(entries) or event["origin"] not in ("given", "first", "chosen"):
            raise ValueError(f"it asks for run {id!r}, where run {len(entries)} should come next")
        arguments = {name: event["arguments"][name] for name in (*problem.arguments, *problem.fixed)}
        point = point_of(problem, arguments)
        if point is None:
            return Entry(
                id,
                event["origin"],
                arguments,
                None,
                barred=bool(problem.fixed or problem.prior.constraints or problem.prior.is_integer.any()),
            )
        barred = not problem.prior.allows(problem.theta(point[None]))[0]
        return Entry(id, event["origin"], named(problem, point), point, barred=barred)
    if not isinstance(id, int) or not 0 <= id < len(entries):
        raise ValueError(f"it is about run {id!r}, which no line before it asks for")
    entry, seconds = entries[id], math.nan if event.get("seconds") is None else float(event["seconds"])
    changes: dict[str, Any]
    if kind in ("ok", "correct"):
        values = _values(problem, event["values"])
        if (reason := not_finite(problem, values)) and not problem.several_tables:
            raise ValueError("a value is not a finite number")
        # With several tables, a run may lack a value where there was no measurement at the time.
        changes = {
            "status": "failed" if reason else "ok",
            "values": None if reason else values,
            "seconds": seconds,
            "reason": reason,
        }
    elif kind == "failed":
        changes = {"status": "failed", "seconds": seconds, "reason": str(event["reason"])}
    elif kind == "retry":
        changes = {"status": "pending", "seconds": math.nan, "reason": "", "attempt": entry.attempt + 1}
    elif kind == "withdraw":
        changes = {"status": "withdrawn", "values": None, "reason": str(event["reason"])}
    elif kind == "accept":
        return replace(entry, made_by=simulator)
    elif kind == "restart":
        changes = {"restarts": entry.restarts + 1}
    else:
        raise ValueError(f"there is no event {kind!r}")
    if kind in ("correct", "withdraw"):
        changes |= {
            "seconds": entry.seconds,
            "former": (*entry.former, *([] if entry.values is None else [entry.values])),
        }
    elif entry.status == "ok" or (entry.status == "withdrawn" and kind != "retry"):
        return entry
    return replace(entry, made_by=simulator, **changes)


def differences(problem: Problem, header: Event) -> Iterator[str]:
    """How the problem differs from the journal's, in ways that would make its runs mean something else."""
    for kind, now in (
        ("arguments", (*problem.arguments, *problem.fixed)),
        ("outputs", problem.outputs),
        ("curve", problem.curve),
    ):
        added = {problem.fidelity.name} if problem.fidelity and kind == "arguments" else set()
        if set(now) | added != set(header[kind]) | added:
            what = "curve's inputs" if kind == "curve" else kind
            yield f"its {what} are {listed(header[kind])}, and the problem's are {listed(now)}"
            return
    for name, given in problem.grid.given.items():
        old, new = np.array(header["curve"][name]), np.array(plain(given))
        if len(old) != len(new):
            yield f'its grid of "{name}" has {_extent(old)}, and the problem\'s has {_extent(new)}'
            continue
        words = "U" in (old.dtype.kind, new.dtype.kind)
        moved = old.astype(str) != new.astype(str) if words else np.abs(old - new) > 1e-12 * np.abs(old).max()
        for i in np.flatnonzero(moved)[:1]:
            theirs, ours = (one[i] if words else f"{one[i]:.12g}" for one in (old, new))
            yield f'its grid of "{name}" has {theirs} at place {i + 1}, and the problem\'s has {ours}'


def _extent(grid: Array) -> str:
    return f"{len(grid)} points from {short(min(grid.tolist()))} to {short(max(grid.tolist()))}"


def _values(problem: Problem, returned: Mapping[str, Any]) -> Array:
    values = np.full((len(problem.returned), len(problem.grid)), np.nan)
    for name, row, own in zip(problem.returned, values, problem.along, strict=True):
        if name in (*returned, *problem.outputs):
            row[own] = np.array(returned[name], float).reshape(own.sum())
    return values


def _or_null(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _event(kind: str, **fields: Any) -> Event:
    return {"event": kind, **fields, "time": datetime.now(UTC).isoformat(timespec="seconds")}
