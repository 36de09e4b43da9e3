"""The journal's rules: what each line does to the runs. They need no problem, and import nothing heavy."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from seqdesign.campaign.standing import Standing
from seqdesign.campaign.storage.journal import VERSION, Event, Journal
from seqdesign.errors import InputError
from seqdesign.execution.identity.digests import Fingerprint, changes

_OUTCOMES = ("ok", "failed", "retry", "correct", "withdraw")


class Ledger:
    """The runs as the lines so far leave them. `Replay` extends it with what only a problem can tell.

    Attributes:
        header: The journal's first line, once that has been read.
        runs: A run's id is its index.
        simulators: The fingerprints, in turn. The first also stands for any simulator before it.
    """

    def __init__(self) -> None:
        self.header: Event | None = None
        self.version = VERSION
        self.runs: list[Any] = []
        self.simulators: list[Fingerprint] = []
        self._outcomes = 0

    @property
    def stamp(self) -> str:
        """Text that changes whenever a run ends, or is corrected, withdrawn or made pending again."""
        return f"{(self.header or {}).get('time')} {self._outcomes}"

    def read(self, journal: Journal) -> None:
        """Apply the lines that are new. A malformed line is reported as damage."""
        for event in journal.unread():
            try:
                self.apply(event)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, OverflowError) as error:
                raise journal.damaged(f"it has no {error}" if isinstance(error, KeyError) else str(error)) from None

    def apply(self, event: Event) -> None:
        kind = event["event"]
        if self.header is None:
            if kind != "begin" or not isinstance(event["seed"], int):
                raise ValueError("it is not the first line of a seqdesign journal")
            self._begin(event)
        elif kind == "begin":
            raise ValueError("a second journal begins there")
        elif kind == "upgrade":
            self.version = event["version"]
        elif kind == "level":
            self._add_level(event["name"], event["level"])
        elif kind == "simulator":
            self._add_simulator({str(part): str(one) for part, one in dict(event["parts"]).items()})
        elif kind == "ask":
            if event["id"] != len(self.runs) or event["origin"] not in ("given", "first", "chosen"):
                raise ValueError(f"it asks for run {event['id']!r}, where run {len(self.runs)} should come next")
            self._add_run(event)
        else:
            if not isinstance(id := event["id"], int) or not 0 <= id < len(self.runs):
                raise ValueError(f"it is about run {id!r}, which no line before it asks for")
            self._set_run(self._after(self.runs[id], event))
            self._outcomes += kind in _OUTCOMES

    def _after(self, run: Standing, event: Event) -> Standing:
        """The run as the event leaves it. Its first value stands until it is corrected or withdrawn."""
        kind, simulator = event["event"], max(len(self.simulators) - 1, 0)
        seconds = math.nan if event.get("seconds") is None else float(event["seconds"])
        new: dict[str, Any] = {"values": None, "partial_values": None, "reason": "", "seconds": seconds}
        if kind in ("ok", "correct"):
            new |= self._with_values(run, event["values"]) | {"doubts": tuple(map(str, event.get("warnings", ())))}
        elif kind in ("failed", "withdraw"):
            new |= {"status": "failed" if kind == "failed" else "withdrawn", "reason": str(event["reason"])}
        elif kind == "retry":
            new |= {"status": "pending", "attempt": run.attempt + 1}
        elif kind == "restart":
            new = {"restarts": run.restarts + 1}
        elif kind == "accept":
            return replace(run, made_by=simulator)
        else:
            raise ValueError(f"there is no event {kind!r}")

        if kind in ("correct", "withdraw"):
            had = run.partial_values if run.is_incomplete else run.values
            former = run.former if had is None else (*run.former, had)
            new |= {"seconds": run.seconds, "revisions": run.revisions + 1, "former": former}
        elif not (self._may_be_made_again(run) if kind == "retry" else run.status in ("pending", "failed")):
            return run
        return replace(run, made_by=simulator, **new)

    def _add_simulator(self, parts: Fingerprint) -> None:
        """A fingerprint that shows no change from the one before is a better one of the same simulator."""
        if self.simulators and not changes(self.simulators[-1], parts):
            self.simulators.pop()
        self.simulators.append(parts)

    # `Replay` does more in each of the rest.

    def _begin(self, header: Event) -> None:
        self.header, self.version = header, header["version"]

    def _add_level(self, name: str, level: Any) -> None:
        """The runs so far were at this level of a new fidelity."""

    def _add_run(self, ask: Event) -> None:
        self.runs.append(Standing(ask["id"], ask["origin"]))

    def _set_run(self, run: Any) -> None:
        self.runs[run.id] = run

    def _with_values(self, run: Any, values: Any) -> dict[str, Any]:
        """The fields of a run that has returned these values."""
        return {"status": "ok", "values": values}

    def _may_be_made_again(self, run: Standing) -> bool:
        """A run that has values is only made again if they fell short, and that cannot be checked without a problem."""
        return True
