"""The locks on a file system that has no flock."""

import errno

import pytest

from seqdesign.campaign.storage.locks import Locks
from seqdesign.errors import InputError

fcntl = pytest.importorskip("fcntl")


def test_without_flock_a_marker_file_keeps_out_a_second_driver(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    first, second = Locks(tmp_path), Locks(tmp_path)
    with first.writing():
        held = first.drive()
    with pytest.raises(InputError, match=r"already running.*remove .*driver\.lock"), second.writing():
        second.drive()
    assert second.busy()
    held.release()
    assert not second.busy()
