"""The keeper of the record: every change goes through here, and through the journal if there is one.

Any thread may call it, and other processes may be writing to the same journal.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from seqdesign.campaign.record import Checkpoint, Entry, Planned, Record
from seqdesign.campaign.storage import events
from seqdesign.campaign.storage.journal import VERSION, Event, Journal
from seqdesign.campaign.storage.locks import Locks
from seqdesign.errors import InputError, JournalError, counted, listed
from seqdesign.execution.fingerprint import Fingerprint
from seqdesign.execution.signals import shielded
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed
from seqdesign.simulator.interface import Experiment, Interface
from seqdesign.simulator.returned import failure_reason, read_value
from seqdesign.simulator.runs import Runs

CORRECTING = "To give it this value, use campaign.correct, or seqdesign tell --correct."


@dataclass(frozen=True)
class Ending:
    """How a run ended: with values (returned, G), or with a reason for having none."""

    id: int
    values: Array | None
    reason: str = ""
    seconds: float = np.nan


def ending_of(experiment: Experiment, id: int, value: Any, seconds: float = np.nan) -> Ending:
    """NaN or infinity in an output is a failure. In a derivative, it is only a derivative less."""
    values = read_value(experiment, value)
    reason = failure_reason(experiment, values)
    return Ending(id, None if reason else values, reason, seconds)


class RunStore:
    def __init__(self, interface: Interface, directory: Path | None, seed: int | None) -> None:
        """Without a `seed` of its own, a campaign that resumes takes the journal's."""
        self.interface, self.directory, self.seed = interface, directory, settle_seed(seed)
        self._journal = None if directory is None else Journal(directory)
        self._locks = None if directory is None else Locks(directory)
        self._entries: list[Entry] = []
        self._log: list[Entry] = []
        self._record, self._mutex = Record(interface), threading.RLock()
        self._header: Event | None = None
        self._version = VERSION
        self._unlevelled: dict[str, Any] = {}  # the level of a journal's runs, if it has yet to hear of any
        self._unsaved: list[Event] = []  # endings that the disk would not take
        self._read()
        if self._journal is not None and self._header is None:
            with self._writing():
                self._save([events.begin(interface, self.seed)] * (self._header is None))
        if seed is None and self._header is not None:
            self.seed = self._header["seed"]

    @property
    def record(self) -> Record:
        """As it is now. It does not change afterwards."""
        with self._mutex:
            self._read()
            return self._record

    @contextmanager
    def driving(self) -> Iterator[None]:
        """While this lasts nobody else chooses runs, though anyone may tell their values."""
        with ExitStack() as held:
            with self._writing():
                if self._locks is not None:
                    held.callback(self._locks.drive().release)
                self._save([])
            yield

    @contextmanager
    def choosing(self) -> Iterator[None]:
        """The same for a short while, so others wait instead of being refused."""
        with self._writing(), self.driving():
            yield

    def add(self, chosen: Sequence[Planned], checkpoint: Checkpoint | None) -> list[Entry]:
        with self._writing():
            first = len(self._entries)
            space = self.interface.space
            self._save([events.ask(space, first + i, run, None if i else checkpoint) for i, run in enumerate(chosen)])
            return self._entries[first:]

    def give(self, runs: Runs) -> None:
        """Runs made earlier. Those that the record has already are not added again."""
        if self._unknown(runs):
            with self._writing():
                new, endings = list[Event](), []
                for id, point, values in self._unknown(runs):
                    if id is None:
                        id = len(self._entries) + len(new)
                        new.append(events.ask(self.interface.space, id, Planned(point, "given")))
                    endings.append(events.ok(self.interface, id, values, np.nan))
                self._save([*new, *endings])

    def end(self, endings: Iterable[Ending], strict: bool = True) -> None:
        """All of them, or if one is refused none. The same values twice are harmless, and a failed run may yet succeed.

        Unless `strict`, an ending that comes too late is passed over and not refused.
        """
        with self._mutex:
            new = self._as_events(endings := list(endings), strict)
            try:
                with self._writing():
                    self._save(new := self._as_events(endings, strict))
            except (JournalError, InputError) as error:
                if strict and isinstance(error, InputError):
                    raise
                self._apply(new)
                self._unsaved += new
                kept = f" The outcome of {counted(len(self._unsaved), 'run')} is kept in memory, in campaign.runs."
                raise (error.noting(kept) if isinstance(error, JournalError) else error) from error.__cause__

    def retry(self, ids: Iterable[int]) -> None:
        with self._writing():
            entries = [self._record.entry(id) for id in ids]
            if done := [entry.id for entry in entries if entry.status == "ok"]:
                raise InputError(
                    f"Run {done[0]} has a value, so there is no need to make it again. If that is wrong, withdraw "
                    f"it first."
                )
            self._save([events.retry(entry.id) for entry in entries if entry.status != "pending"])

    def correct(self, endings: Sequence[Ending]) -> None:
        """In place of whatever those runs had. One without values is withdrawn."""
        with self._writing():
            new = []
            for one in endings:
                entry = self._record.entry(one.id)
                if one.values is None and entry.status != "withdrawn":
                    new.append(events.withdrawn(one.id, one.reason))
                elif one.values is not None and (entry.values is None or not _same(entry.values, one.values)):
                    new.append(events.corrected(self.interface, one.id, one.values))
            self._save(new)

    def adopt(self, fingerprint: Fingerprint | None) -> None:
        """The runs that end from now on are this simulator's."""
        with self._writing():
            if fingerprint is not None and self._record.simulators[-1:] != (fingerprint,):
                self._save([events.simulator(fingerprint)])

    def accept(self, ids: Iterable[int]) -> None:
        with self._writing():
            self._save([events.accepted(self._record.entry(id).id) for id in ids])

    def restart(self, id: int) -> None:
        with self._writing():
            self._save([events.restart(id)])

    def _unknown(self, runs: Runs) -> list[tuple[int | None, Array, Array]]:
        """The runs that the record has no value for, each with the id of a run that is waiting for one there."""
        by_point: dict[bytes, list[Entry]] = {}
        for entry in self._record.having("ok", "pending", "failed", "withdrawn"):
            by_point.setdefault(_rounded(self._record.points([entry])), []).append(entry)
        unknown, n = [], len(self.interface.outputs)
        for point, values in zip(runs.points, runs.values, strict=True):
            there = by_point.get(_rounded(point), [])
            done = [(entry.id, entry.values) for entry in there if entry.values is not None]
            if any(
                np.allclose(known[:n], values[:n], rtol=1e-9, atol=0, equal_nan=True)
                for known in [*(known for _, known in done), *(one for entry in there for one in entry.former)]
            ):
                continue
            if done and not self.interface.space.stochastic:
                raise InputError(
                    f"Run {done[0][0]} in the journal has the same arguments as one in runs, and a different value, "
                    f"{_first_change(done[0][1], values)}. Remove that row from runs, or use another directory."
                )
            unknown.append(
                (next((entry.id for entry in there if entry.status in ("pending", "failed")), None), point, values)
            )
        return unknown

    def _as_events(self, endings: list[Ending], strict: bool) -> list[Event]:
        new, told = [], dict[int, Array]()
        for ending in endings:
            id, values = ending.id, ending.values
            known = told.get(id, self._record.entry(id).values)
            if self._record.entry(id).status == "withdrawn":
                if strict:
                    raise InputError(f"Run {id} was withdrawn. {CORRECTING}")
            elif known is None and values is None:
                new.append(events.failed(id, ending.reason, ending.seconds))
            elif known is None and values is not None:
                new.append(events.ok(self.interface, id, values, ending.seconds))
                told[id] = values
            elif strict and values is None:
                raise InputError(f"Run {id} already has a value, which is kept; it cannot also have failed.")
            elif strict and known is not None and values is not None and not _same(known, values):
                raise InputError(
                    f"Run {id} already has a different value, {_first_change(known, values)}, which is kept. "
                    f"{CORRECTING}"
                )
        return new

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._mutex, ExitStack() as held:
            with self._explained():
                if self.directory is not None:
                    self.directory.mkdir(parents=True, exist_ok=True)
                held.enter_context(nullcontext() if self._locks is None else self._locks.writing())
            self._read()
            yield

    def _save(self, new: list[Event]) -> None:
        if self._unlevelled and any(event["event"] == "ask" for event in new):
            new = [*(events.levelled(*pair) for pair in self._unlevelled.items()), *new]
        if self._version < VERSION and any(event["event"] in events.NEWER for event in new):
            new = [events.upgrade(), *new]
        if self._journal is None:
            self._apply(new)
        elif new or self._unsaved:
            with shielded(), self._explained():
                self._journal.append([*self._unsaved, *new])
                self._unsaved = []
                self._read()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"directory is {self.directory}, which is not a folder.") from None
        except OSError as error:
            why = error.strerror or str(error)
            raise JournalError(
                error.errno,
                f"The journal in {self.directory} cannot be used: {why}. What it holds is intact. Make room on the "
                "disk, or put right what else is wrong, and go on.",
            ) from error

    def _read(self) -> None:
        if self._journal is None:
            return
        with shielded(), self._explained():
            for event in self._journal.unread():
                try:
                    self._begin(event) if self._header is None else self._apply([event])
                except InputError:
                    raise
                except (ValueError, TypeError, KeyError, OverflowError) as error:
                    how = f"it has no {error}" if isinstance(error, KeyError) else str(error)
                    raise self._journal.damaged(how) from None

    def _begin(self, header: Event) -> None:
        if header["event"] != "begin" or not isinstance(header["seed"], int):
            raise ValueError("it is not the first line of a seqdesign journal")
        if found := list(events.differences(self.interface, header)):
            keep = ""
            if header["curve"] and found[0].startswith("its grid"):
                keep = (
                    f" To keep its runs, state its grid of {listed(header['curve'])} in curve=, if that covers the "
                    "measurements. Otherwise pass them to the new campaign, as runs=."
                )
            raise InputError(
                f"The journal in {self.directory} is of another problem: {'; '.join(found)}. Use another "
                f"directory.{keep}"
            )
        self._header, self._version = header, header["version"]
        if (fidelity := self.interface.space.fidelity) is not None and fidelity.name not in header["arguments"]:
            self._unlevelled = {fidelity.name: fidelity.levels[-1]}

    def _add_argument(self, name: str, level: Any) -> None:
        """The runs so far were all at this level, whichever is the last today."""
        if name not in self._unlevelled:
            raise InputError(
                f'The journal in {self.directory} has runs at several levels of "{name}". Keep that as the '
                "fidelity, or use another directory."
            )
        for entries in self._entries, self._log:
            for i, entry in enumerate(entries):
                new = events.placed(self.interface.space, entry.id, entry.origin, {**entry.arguments, name: level})
                entries[i] = replace(entry, point=new.point, arguments=new.arguments, level=new.level)
        self._unlevelled = {}

    def _apply(self, new: list[Event]) -> None:
        for event in new:
            simulators, checkpoints = self._record.simulators, self._record.checkpoints
            if event["event"] == "upgrade":
                self._version = event["version"]
            elif event["event"] == "level":
                self._add_argument(event["name"], event["level"])
            elif event["event"] == "simulator":
                simulators = (*simulators, {str(part): str(one) for part, one in dict(event["parts"]).items()})
            elif event["event"] == "ask":
                event = event | {"arguments": self._unlevelled | event["arguments"]}
                self._entries.append(events.applied(self.interface, self._entries, event, 0))
                checkpoints = events.with_checkpoint(checkpoints, event, len(self._log))
            else:
                entry = events.applied(self.interface, self._entries, event, max(len(simulators) - 1, 0))
                before, self._entries[entry.id] = self._entries[entry.id], entry
                if (entry.status, entry.revisions) != (before.status, before.revisions):
                    self._log.append(entry)
            self._record = Record(self.interface, tuple(self._entries), simulators, tuple(self._log), checkpoints)


def _same(known: Array, values: Array) -> bool:
    return bool(((known == values) | ~np.isfinite(known) | ~np.isfinite(values)).all())


def _first_change(known: Array, values: Array) -> str:
    i = int(np.argmax(np.nan_to_num(known) != np.nan_to_num(values)))
    return f"{float(known.flat[i])!r} and not {float(values.flat[i])!r}"


def _rounded(point: Array) -> bytes:
    """A table that has been through a spreadsheet has lost its last digits."""
    return " ".join(f"{value:.12g}" for value in point.ravel()).encode()
