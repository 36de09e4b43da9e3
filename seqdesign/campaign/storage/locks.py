"""The two locks on a campaign's directory. The system holds them for a process, so they end with it.

Where a file system has no such locks, a marker file is the lock instead, and that may outlive its process.
"""

from __future__ import annotations

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import filelock

from seqdesign.errors import InputError

PATIENCE = 600  # seconds to wait for another process to finish choosing or writing


class Locks:
    def __init__(self, directory: Path) -> None:
        self._directory = directory

    @cached_property
    def _kind(self) -> type[filelock.BaseFileLock]:
        """filelock can fall back by itself, but some of its versions then remove the marker of a lock that is held."""
        return filelock.FileLock if _has_system_locks(self._directory) else filelock.SoftFileLock

    @cached_property
    def _journal(self) -> filelock.BaseFileLock:
        return self._kind(self._directory / "journal.lock", PATIENCE, thread_local=False, poll_interval=0.01)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Held for a moment by whoever appends. Others wait their turn."""
        try:
            self._journal.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process has been writing to {self._directory} for {PATIENCE} s.{_marker(self._journal)}"
            ) from None
        try:
            yield
        finally:
            self._journal.release()

    def drive(self) -> filelock.BaseFileLock:
        """Held by a running campaign, until it is released. Call it while `writing`, so that two never try at once."""
        lock = self._kind(self._directory / "driver.lock", blocking=False, thread_local=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"A campaign is already running in {self._directory}, and holds its lock. Wait for it, or stop it; "
                f"meanwhile its runs and results can be read.{_marker(lock)}"
            ) from None
        return lock

    def busy(self) -> bool:
        """Whether a campaign is running or choosing runs. Asking holds nobody up for more than a moment."""
        try:
            with self._journal.acquire(timeout=2):
                self.drive().release()
        except (filelock.Timeout, InputError):
            return True
        except OSError:  # a folder that cannot be written to
            pass
        return False


def _has_system_locks(directory: Path) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            with tempfile.TemporaryFile(dir=directory) as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.EOPNOTSUPP)
    return True


def _marker(lock: filelock.BaseFileLock) -> str:
    if not isinstance(lock, filelock.SoftFileLock):
        return ""
    return f" This file system has no locks of its own; if no such process is left, remove {lock.lock_file}."
