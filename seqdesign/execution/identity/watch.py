"""Learns what a simulator changes while it runs, by taking its fingerprint before and after."""

from __future__ import annotations

from collections.abc import Callable

from seqdesign.execution.identity.digests import Fingerprint, changes, moved_parts, observed_state, with_state
from seqdesign.execution.identity.files import FILE, FOLDER, is_named_as_log
from seqdesign.execution.identity.walk import MODULE


class Watch:
    """Watches one stretch of runs, and passes on each better fingerprint of the simulator that makes them.

    An object in memory that changes meanwhile is the simulator's state. A file that changes may instead have been
    edited by the user. So it is state only if it is named as a log, or if the first run creates it, or if it changes
    both during the first run and afterwards.
    """

    def __init__(
        self, take: Callable[[], Fingerprint], previous: Fingerprint | None, adopt: Callable[[Fingerprint], None]
    ) -> None:
        """`take` gives the fingerprint as it is now. `previous` is the last one in the journal."""
        self._take, self._adopt = take, adopt
        self._latest = self._start = take()
        if previous is not None and not changes(previous, self._start):
            self._start = with_state(self._start, observed_state(previous))
        self._first = list[str]()  # what changed during the first run
        self._runs = 0
        adopt(self._start)

    def run_ended(self) -> None:
        """The first look is taken early, so that the journal knows of a log even if the campaign is then killed."""
        self._runs += 1
        if self._runs == 1:
            self._first = [title for title in self._look() if not _is_module_file(title)]
            self._adopt(with_state(self._start, self._first))

    def close(self) -> None:
        later = set(self._look())
        state = [title for title in later if not title.startswith((FILE, FOLDER)) or is_named_as_log(title)]
        for title in self._first:
            is_edit = title.startswith(FILE) and title in self._start and title not in later and self._runs > 1
            state += [title] if is_named_as_log(title) or not is_edit else []
        self._adopt(with_state(self._start, sorted(title for title in state if not _is_module_file(title))))

    def _look(self) -> list[str]:
        """What has changed since the last look."""
        before, self._latest = self._latest, self._take()
        return moved_parts(before, self._latest)


def _is_module_file(title: str) -> bool:
    """Only the user changes a module's source."""
    return title.startswith(MODULE)
