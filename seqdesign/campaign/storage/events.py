"""What can happen to a run, as the journal holds it, and what each does to the record."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from seqdesign.campaign.record import Checkpoint, Entry, Origin, Planned, Purpose
from seqdesign.campaign.storage.journal import VERSION, Event
from seqdesign.errors import listed
from seqdesign.execution.filling import plain
from seqdesign.execution.fingerprint import Fingerprint
from seqdesign.numerics.arrays import Array
from seqdesign.observation.noise.model import short
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.returned import failure_reason

NEWER = ("correct", "withdraw", "accept", "simulator", "level")  # the events that version 1 lacks


def begin(interface: Interface, seed: int) -> Event:
    curve = {name: plain(values) for name, values in interface.grid.given.items()}
    names = {"arguments": _arguments(interface.space), "outputs": list(interface.outputs), "curve": curve}
    return _event("begin", format="seqdesign journal", version=VERSION, seed=seed, **names)


def ask(space: DesignSpace, id: int, run: Planned, checkpoint: Checkpoint | None = None) -> Event:
    point, origin, purpose = run
    arguments = {
        name: one if isinstance(one, str | int | float) else str(one) for name, one in space.values_at(point).items()
    }
    state = {} if checkpoint is None else {"checkpoint": [checkpoint.step, checkpoint.key]}
    search = {} if purpose is None else {"search": list(purpose)}
    return _event("ask", id=id, origin=origin, arguments=arguments, **state, **search)


def ok(interface: Interface, id: int, values: Array, seconds: float) -> Event:
    """A value that is missing, as a derivative may be, is null."""
    returned = {
        name: [_or_null(value) for value in one.tolist()] if np.ndim(one) else _or_null(float(one))
        for name, one in interface.all_experiments.by_name(values).items()
    }
    return _event("ok", id=int(id), seconds=_or_null(seconds), values=returned)


def failed(id: int, reason: str, seconds: float) -> Event:
    return _event("failed", id=int(id), seconds=_or_null(seconds), reason=reason)


def retry(id: int) -> Event:
    return _event("retry", id=int(id))


def restart(id: int) -> Event:
    return _event("restart", id=id)


def corrected(interface: Interface, id: int, values: Array) -> Event:
    return ok(interface, id, values, math.nan) | {"event": "correct"}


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


def applied(interface: Interface, entries: list[Entry], event: Event, simulator: int) -> Entry:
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
        arguments = {name: event["arguments"][name] for name in _arguments(interface.space)}
        purpose = Purpose(*map(str, event["search"])) if "search" in event else None
        alongside = sum(entry.status == "pending" and entry.purpose == purpose for entry in entries)
        return replace(placed(interface.space, id, event["origin"], arguments), purpose=purpose, alongside=alongside)
    if not isinstance(id, int) or not 0 <= id < len(entries):
        raise ValueError(f"it is about run {id!r}, which no line before it asks for")
    entry, seconds = entries[id], math.nan if event.get("seconds") is None else float(event["seconds"])
    changes: dict[str, Any]
    if kind in ("ok", "correct"):
        values = _values(interface, event["values"])
        changes = {"status": "ok", "values": values, "seconds": seconds, "reason": ""}
        if entry.point is not None and failure_reason(interface.experiment_at(entry.point), values):
            reason = "It has no value for one of the measurements, which may have been added after the run was made"
            changes |= {"status": "withdrawn", "values": None, "reason": reason}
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
            "revisions": entry.revisions + 1,
            "former": (*entry.former, *([] if entry.values is None else [entry.values])),
        }
    elif entry.status == "ok" or (entry.status == "withdrawn" and kind != "retry"):
        return entry
    return replace(entry, made_by=simulator, **changes)


def placed(space: DesignSpace, id: int, origin: Origin, arguments: Mapping[str, Any]) -> Entry:
    """A pending run with these arguments, as today's problem sees it."""
    point, parameters = space.point_of(arguments), space.parameters
    code = None if space.fidelity is None else space.code_of(space.fidelity.name, arguments[space.fidelity.name])
    level = space.last_level if code is None else int(code)
    if point is None:
        barred = bool(
            parameters.fixed or parameters.constraints or parameters.is_integer.any() or space.experiment_inputs
        )
        return Entry(id, origin, arguments, None, level, barred=barred)
    barred = not parameters.meets_constraints(space.theta(point[None]))[0]
    return Entry(id, origin, space.values_at(point), point, level, barred=barred)


def with_checkpoint(checkpoints: tuple[Checkpoint, ...], ask: Event, step: int) -> tuple[Checkpoint, ...]:
    """The checkpoints after a run was asked for at this step.

    Earlier releases wrote no checkpoints. Until the first is met, each run that a criterion chose is taken to be one.
    """
    if "checkpoint" in ask:
        return (*checkpoints, Checkpoint(min(int(ask["checkpoint"][0]), step), str(ask["checkpoint"][1])))
    unmarked = ask["origin"] == "chosen" and (not checkpoints or checkpoints[-1].key is None)
    return (*checkpoints, Checkpoint(step)) if unmarked else checkpoints


def differences(interface: Interface, header: Event) -> Iterator[str]:
    """How the problem differs from the journal's, in ways that would make its runs mean something else."""
    for kind, now in (
        ("arguments", _arguments(interface.space)),
        ("outputs", interface.outputs),
        ("curve", interface.grid.names),
    ):
        added = {fidelity.name} if (fidelity := interface.space.fidelity) and kind == "arguments" else set()
        if set(now) | added != set(header[kind]) | added:
            what = "curve's inputs" if kind == "curve" else kind
            yield f"its {what} are {listed(header[kind])}, and the problem's are {listed(now)}"
            return
    for name, given in interface.grid.given.items():
        old, new = np.array(header["curve"][name]), np.array(plain(given))
        if len(old) != len(new):
            yield f'its grid of "{name}" has {_extent(old)}, and the problem\'s has {_extent(new)}'
            continue
        words = "U" in (old.dtype.kind, new.dtype.kind)
        moved = old.astype(str) != new.astype(str) if words else np.abs(old - new) > 1e-12 * np.abs(old).max()
        for i in np.flatnonzero(moved)[:1]:
            theirs, ours = (one[i] if words else f"{one[i]:.12g}" for one in (old, new))
            yield f'its grid of "{name}" has {theirs} at place {i + 1}, and the problem\'s has {ours}'


def _arguments(space: DesignSpace) -> list[str]:
    return [*space.arguments, *space.parameters.fixed]


def _extent(grid: Array) -> str:
    return f"{len(grid)} points from {short(min(grid.tolist()))} to {short(max(grid.tolist()))}"


def _values(interface: Interface, returned: Mapping[str, Any]) -> Array:
    values = np.full((len(interface.returned), len(interface.grid)), np.nan)
    for name, row, own in zip(interface.returned, values, interface.all_experiments.along, strict=True):
        if name in (*returned, *interface.outputs):
            row[own] = np.array(returned[name], float).reshape(own.sum())
    return values


def _or_null(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _event(kind: str, **fields: Any) -> Event:
    return {"event": kind, **fields, "time": datetime.now(UTC).isoformat(timespec="seconds")}
