import io
import sys
import time

import pytest

import seqdesign as sd
from seqdesign import progress

pytestmark = pytest.mark.usefixtures("rough")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def waited_for(text, stream):
    deadline = time.monotonic() + 30
    while text not in stream.getvalue() and time.monotonic() < deadline:
        time.sleep(0.01)
    return text in stream.getvalue()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setenv("TERM", "xterm")


def test_long_work_says_what_it_is_on_a_terminal(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.working("writing [the] report"), progress.working("validating"):
        assert waited_for("writing [the] report: validating", terminal)


def test_the_posterior_is_announced_on_a_terminal_and_nowhere_else(impatient, monkeypatch, line):
    for stream in Terminal(), io.StringIO():
        monkeypatch.setattr(sys, "stderr", stream)
        sd.calibrate(*line[:2], seed=0, draws=1000)
        assert ("sampling the posterior" in stream.getvalue()) == stream.isatty()


@pytest.mark.parametrize("wanted", [None, False])
def test_a_log_gets_plain_lines_from_long_work_unless_progress_is_off(wanted, monkeypatch, line):
    monkeypatch.setattr(progress, "FIRST_LINE", 0.01)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    sd.Campaign(*line[:2], seed=0, progress=wanted).run(7).summary()
    lines = log.getvalue().splitlines()
    assert any(" of 7 runs" in one for one in lines) == bool(lines) == (wanted is None)
    assert all(one.startswith("seqdesign [0:") and one.isprintable() for one in lines)
