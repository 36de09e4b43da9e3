"""A worker process as the campaign sees it: it makes one run after another, and may be killed at any time.

Process pools lose every run in flight when one crashes, cannot stop one run alone, and leave orphans behind when their
owner is killed. So each worker is a process of its own, under a keeper.
"""

from __future__ import annotations

import contextlib
import json
import signal
import subprocess
import sys
import threading
import time
from typing import Any

import psutil

from seqdesign.execution.keeper import kill_descendants
from seqdesign.execution.outcome import Job, Outcome
from seqdesign.execution.pickling import PickledSimulator
from seqdesign.execution.serving import receive, send

# Ctrl-C must reach only the campaign, which knows what to keep. Windows has groups where others have sessions.
_APART: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}


def _python(module: str, call: str) -> list[str]:
    """A fresh interpreter with this one's path. The user's script is not run again in it."""
    start = (
        f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); import seqdesign.execution.{module} as m; m.{call}"
    )
    return [sys.executable, "-P", "-c", start, json.dumps([str(entry) for entry in sys.path])]


class Worker:
    def __init__(self, pickled: PickledSimulator, timeout: float | None) -> None:
        self._pickled, self._timeout = pickled, timeout
        self._keeper: subprocess.Popen[bytes] | None = None
        self._closed, self._mutex = False, threading.Lock()

    def make(self, job: Job) -> Outcome:
        """Blocks until the run has ended. The time that a new process takes to start does not count against it."""
        if (self._keeper is None or self._keeper.poll() is not None) and (greeting := self._start()).lost:
            self._discard()
            return greeting
        keeper, late, start = self._keeper, threading.Event(), time.perf_counter()
        assert keeper is not None
        assert keeper.stdin is not None and keeper.stdout is not None  # noqa: PT018

        def expire() -> None:
            late.set()
            self._kill()

        alarm = threading.Timer(self._timeout or threading.TIMEOUT_MAX / 2, expire)
        alarm.daemon = True
        alarm.start()
        try:
            send(keeper.stdin, job)
            outcome = receive(keeper.stdout)
        except (EOFError, OSError):
            seconds, code = time.perf_counter() - start, self._discard()
            if late.is_set():
                return Outcome(None, seconds, f"The run timed out after {self._timeout:g} s", lost=self._closed)
            reason = f"The process crashed ({_how(code)})"
            return Outcome(None, seconds, reason, lost=self._closed, crashed=True, fault=reason)
        except Exception as error:
            reason = f"What the simulator returned cannot be read: {error}"
            outcome = Outcome(None, time.perf_counter() - start, reason, fault=type(error).__name__)
        finally:
            alarm.cancel()
        alarm.join()
        if late.is_set():
            self._discard()
        return outcome

    def stop(self) -> None:
        """From any thread. A run that is under way comes back as lost."""
        with self._mutex:
            self._closed = True
        self._kill()

    def close(self) -> None:
        self.stop()
        self._discard()

    def _start(self) -> Outcome:
        self._discard()
        command = [*_python("keeper", "keep(sys.argv[2:])"), *_python("serving", "serve()")]
        try:
            with self._mutex:
                if self._closed:
                    raise OSError("the campaign has stopped")
                keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **_APART)
                self._keeper = keeper
            assert keeper.stdin is not None and keeper.stdout is not None  # noqa: PT018
            send(keeper.stdin, self._pickled)
            return receive(keeper.stdout)
        except (EOFError, OSError) as error:
            return Outcome(reason=f"a worker process did not start ({error or 'it ended at once'}).", lost=True)

    def _kill(self) -> None:
        if (keeper := self._keeper) is not None and keeper.poll() is None:
            with contextlib.suppress(psutil.Error):
                kill_descendants(psutil.Process(keeper.pid))
            keeper.terminate()

    def _discard(self) -> int | None:
        """The exit code of the process, once it has gone."""
        keeper, self._keeper = self._keeper, None
        if keeper is None:
            return None
        for pipe in keeper.stdin, keeper.stdout:
            with contextlib.suppress(OSError):
                assert pipe is not None
                pipe.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return keeper.wait(0.5)
        keeper.terminate()  # a process forked from this one may be holding its input open
        return keeper.wait()


def _how(code: int | None) -> str:
    with contextlib.suppress(ValueError):
        if code is not None and not 0 <= code <= 128:
            return f"signal {signal.Signals(abs(code) % 128).name}"
    return f"exit code {code}"


def make_once(pickled: PickledSimulator, timeout: float | None, job: Job) -> Outcome:
    """One run, in a worker that lasts no longer."""
    with contextlib.closing(Worker(pickled, timeout)) as worker:
        return worker.make(job)


def see_through(pickled: PickledSimulator, timeout: float | None, job: Job) -> Outcome:
    """The same, in a thread that the interpreter waits for. A Dask worker exits when its scheduler has gone."""
    outcomes: list[Outcome] = []
    thread = threading.Thread(target=lambda: outcomes.append(make_once(pickled, timeout, job)), daemon=False)
    thread.start()
    thread.join()
    return outcomes[0]
