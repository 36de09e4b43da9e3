"""The lines that a campaign writes to its journal. `Ledger` says what each does."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from seqdesign.campaign.record import Checkpoint, Planned
from seqdesign.campaign.storage.journal import VERSION, Event
from seqdesign.campaign.storage.layout import Layout, header_fields
from seqdesign.execution.fingerprint import Fingerprint
from seqdesign.simulator.interface import Interface

NEWER = ("correct", "withdraw", "accept", "simulator", "level")  # the events that version 1 lacks


def begin(interface: Interface, seed: int) -> Event:
    return _event("begin", format="seqdesign journal", version=VERSION, seed=seed, **header_fields(interface))


def ask(layout: Layout, id: int, run: Planned, checkpoint: Checkpoint | None = None) -> Event:
    interface, (point, origin, purpose) = layout.interface, run
    arguments = {name: _plain_label(one) for name, one in interface.space.values_at(point).items()}
    optional = {
        "checkpoint": checkpoint and [checkpoint.step, checkpoint.key],
        "search": purpose and list(purpose),
        "given": layout.given(interface.experiment_at(point)),
    }
    stated = {key: one for key, one in optional.items() if one is not None}
    return _event("ask", id=id, origin=origin, arguments=arguments, **stated)


def ok(id: int, values: Mapping[str, Any], seconds: float, doubts: Sequence[str] = ()) -> Event:
    """`values` are as `Layout.written` gives them. `doubts` are the warnings that reading them gave."""
    warnings = {"warnings": list(doubts)} if doubts else {}
    return _event("ok", id=int(id), seconds=_or_null(seconds), values=dict(values), **warnings)


def failed(id: int, reason: str, seconds: float) -> Event:
    return _event("failed", id=int(id), seconds=_or_null(seconds), reason=reason)


def retry(id: int) -> Event:
    return _event("retry", id=int(id))


def restart(id: int) -> Event:
    return _event("restart", id=id)


def corrected(id: int, values: Mapping[str, Any], doubts: Sequence[str] = ()) -> Event:
    return ok(id, values, math.nan, doubts) | {"event": "correct"}


def withdrawn(id: int, reason: str) -> Event:
    return _event("withdraw", id=int(id), reason=reason)


def accepted(id: int) -> Event:
    return _event("accept", id=int(id))


def simulator(parts: Fingerprint) -> Event:
    return _event("simulator", parts=dict(parts))


def levelled(name: str, level: Any) -> Event:
    return _event("level", name=name, level=_plain_label(level))


def upgrade() -> Event:
    return _event("upgrade", version=VERSION)


def _plain_label(value: Any) -> str | int | float:
    return value if isinstance(value, str | int | float) else str(value)


def _or_null(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _event(kind: str, **fields: Any) -> Event:
    return {"event": kind, **fields, "time": datetime.now(UTC).isoformat(timespec="seconds")}
