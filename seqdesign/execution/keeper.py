"""A small process between the campaign and a worker, which sees to it that nothing the worker started outlives either.

The worker cannot do that itself: it may have crashed, or be deep in compiled code.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import psutil

SUBREAPER = 36  # Linux's PR_SET_CHILD_SUBREAPER: orphans become this process's children, and so can still be found


def kill_descendants(parent: psutil.Process) -> None:
    """Again until there are none, since one may start another as it is being killed."""
    for _ in range(200):
        alive = False
        with contextlib.suppress(psutil.Error):
            for child in parent.children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if child.status() != psutil.STATUS_ZOMBIE:
                        child.kill()
                        alive = True
        if not alive:
            return
        time.sleep(0.005)


def keep(command: list[str]) -> None:
    """Pass standard input on to the command until it ends, that input does, or this process's parent is gone."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(SUBREAPER, 1, 0, 0, 0)
    parent, over = os.getppid(), threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: over.set())
    worker = subprocess.Popen(command, stdin=subprocess.PIPE)

    def pump() -> None:
        assert worker.stdin is not None
        with contextlib.suppress(OSError):
            while data := os.read(0, 1 << 16):
                worker.stdin.write(data)
                worker.stdin.flush()
        over.set()

    threading.Thread(target=pump, daemon=True).start()
    while not over.wait(0.05) and worker.poll() is None and os.getppid() == parent:
        pass
    kill_descendants(psutil.Process())
    code = worker.wait()
    if sys.platform != "win32":
        with contextlib.suppress(ChildProcessError):
            while os.wait():
                pass
    os._exit(128 - code if code < 0 else code)
