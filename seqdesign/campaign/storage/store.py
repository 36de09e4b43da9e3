"""The keeper of the record: every change goes through here, and through the journal if there is one.

Any thread may call it, and other processes may be writing to the same journal.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import numpy as np

from seqdesign.campaign.record import Checkpoint, Entry, Planned, Record
from seqdesign.campaign.storage import events
from seqdesign.campaign.storage.endings import Ending
from seqdesign.campaign.storage.journal import VERSION, Event, Journal
from seqdesign.campaign.storage.layout import Layout
from seqdesign.campaign.storage.locks import Locks
from seqdesign.campaign.storage.replay import Replay
from seqdesign.errors import InputError, JournalError, counted
from seqdesign.execution.identity.digests import Fingerprint, present_parts
from seqdesign.execution.signals import shielded
from seqdesign.numerics.arrays import Array, Mask
from seqdesign.numerics.streams import settle_seed
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.runs import Runs

CORRECTING = "To give it this value, use campaign.correct, or seqdesign tell --correct."


class RunStore:
    def __init__(self, interface: Interface, directory: Path | None, seed: int | None) -> None:
        """Without a `seed` of its own, a campaign that resumes takes the journal's."""
        self.interface, self.directory, self.seed = interface, directory, settle_seed(seed)
        self._journal = None if directory is None else Journal(directory)
        self._locks = None if directory is None else Locks(directory)
        self._replay, self._mutex = Replay(interface, directory), threading.RLock()
        self._unsaved: list[Event] = []  # endings that the disk would not take
        self._read()
        if self._replay.header is None:
            with self._writing():
                self._save([events.begin(interface, self.seed)] * (self._replay.header is None))
        if seed is None and self._replay.header is not None:
            self.seed = self._replay.header["seed"]

    @property
    def layout(self) -> Layout:
        return self._replay.layout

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
            first = len(self._record.entries)
            self._save(
                [events.ask(self.layout, first + i, run, None if i else checkpoint) for i, run in enumerate(chosen)]
            )
            return list(self._record.entries[first:])

    def give(self, runs: Runs) -> None:
        """Runs made earlier. Those that the record has already are not added again."""
        if self._unknown(runs):
            with self._writing():
                new, endings = list[Event](), []
                for entry, point, values in self._unknown(runs):
                    id = len(self._record.entries) + len(new) if entry is None else entry.id
                    new += [events.ask(self.layout, id, Planned(point, "given"))] if entry is None else []
                    endings.append(self._with_values(Ending(id, values), replacing=bool(entry and entry.is_incomplete)))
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
                if one.values is None and (entry.status != "withdrawn" or entry.is_incomplete):
                    new.append(events.withdrawn(one.id, one.reason))
                elif one.values is not None and (entry.values is None or not _same(entry.values, one.values)):
                    new.append(self._with_values(one, replacing=True))
            self._save(new)

    def adopt(self, fingerprint: Fingerprint) -> None:
        """The runs that end from now on are this simulator's."""
        with self._writing():
            if [present_parts(one) for one in self._record.simulators[-1:]] != [present_parts(fingerprint)]:
                self._save([events.simulator(fingerprint)])

    def accept(self, ids: Iterable[int]) -> None:
        with self._writing():
            self._save([events.accepted(self._record.entry(id).id) for id in ids])

    def restart(self, id: int) -> None:
        with self._writing():
            self._save([events.restart(id)])

    @property
    def _record(self) -> Record:
        return self._replay.record

    def _with_values(self, ending: Ending, replacing: bool = False) -> Event:
        assert ending.values is not None
        stored = ending.stored or self.layout.written(ending.values)
        if replacing:
            return events.corrected(ending.id, stored, ending.doubts)
        return events.ok(ending.id, stored, ending.seconds, ending.doubts)

    def _unknown(self, runs: Runs) -> list[tuple[Entry | None, Array, Array]]:
        """The runs that the record has no value for, each with any run of the record's that its values belong to."""
        by_point: dict[bytes, list[Entry]] = {}
        for entry in self._record.having("ok", "pending", "failed", "withdrawn"):
            by_point.setdefault(_rounded(self._record.points([entry])), []).append(entry)
        unknown, n = list[tuple[Entry | None, Array, Array]](), len(self.interface.outputs)
        for point, values in zip(runs.points, runs.values, strict=True):
            there = by_point.get(_rounded(point), [])
            done = [entry for entry in there if entry.values is not None]
            completed = [one for one in there if one.is_incomplete and _same(one.partial_values[:n], values[:n], 1e-9)]
            known = [*(entry.values for entry in done), *(one for entry in there for one in entry.former)]
            if not completed and any(_same(one[:n], values[:n], 1e-9) for one in known):
                continue
            if done and not completed and not self.interface.space.stochastic:
                raise InputError(
                    f"Run {done[0].id} in the journal has the same arguments as one in runs, and a different value, "
                    f"{_first_change(done[0].values, values)}. Remove that row from runs, or use another directory."
                )
            waiting = [entry for entry in there if entry.status in ("pending", "failed")]
            unknown.append((next(iter([*completed, *waiting]), None), point, values))
        return unknown

    def _as_events(self, endings: list[Ending], strict: bool) -> list[Event]:
        new, told = [], dict[int, Array]()
        for ending in endings:
            id, values, entry = ending.id, ending.values, self._record.entry(ending.id)
            known = told.get(id, entry.partial_values if entry.is_incomplete else entry.values)
            if entry.status == "withdrawn" and not entry.is_incomplete:
                if strict:
                    raise InputError(f"Run {id} was withdrawn. {CORRECTING}")
            elif known is None and values is None:
                new.append(events.failed(id, ending.reason, ending.seconds))
            elif values is None:
                if strict:
                    raise InputError(f"Run {id} already has a value, which is kept; it cannot also have failed.")
            elif known is None or (entry.is_incomplete and _adds_to(known, values)):
                new.append(self._with_values(ending, replacing=known is not None))
                told[id] = values
            elif strict and not _same(known, values):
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
        if self._replay.unlevelled and any(event["event"] == "ask" for event in new):
            new = [*(events.levelled(*pair) for pair in self._replay.unlevelled.items()), *new]
        if self._replay.version < VERSION and any(event["event"] in events.NEWER for event in new):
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
        if self._journal is not None:
            with shielded(), self._explained():
                self._replay.read(self._journal)

    def _apply(self, new: list[Event]) -> None:
        for event in new:
            self._replay.apply(event)


def _differences(known: Array, values: Array, tolerance: float = 0.0) -> Mask:
    """Where both have a value, and these differ by more than the relative tolerance."""
    with np.errstate(all="ignore"):
        return np.isfinite(known) & np.isfinite(values) & (np.abs(known - values) > tolerance * np.abs(values))


def _same(known: Array, values: Array, tolerance: float = 0.0) -> bool:
    return not _differences(known, values, tolerance).any()


def _adds_to(known: Array, values: Array) -> bool:
    return _same(known, values) and np.isfinite(values).sum() > np.isfinite(known).sum()


def _first_change(known: Array, values: Array) -> str:
    i = int(np.argmax(_differences(known, values)))
    return f"{float(known.flat[i])!r} and not {float(values.flat[i])!r}"


def _rounded(point: Array) -> bytes:
    """A table that has been through a spreadsheet has lost its last digits."""
    return " ".join(f"{value:.12g}" for value in point.ravel()).encode()
