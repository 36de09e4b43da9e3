"""Inside a worker process: jobs come in on standard input, and outcomes leave on what was standard output."""

from __future__ import annotations

import os
import pickle
import struct
import sys
import traceback
from dataclasses import replace
from typing import IO, Any

import cloudpickle

from seqdesign.execution.outcome import Outcome, attempt


def send(pipe: IO[bytes], message: Any) -> None:
    data = cloudpickle.dumps(message)
    pipe.write(struct.pack("<Q", len(data)) + data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    """Raises EOFError if the other end has gone."""
    size = pipe.read(8)
    if len(size) < 8 or len(data := pipe.read(length := struct.unpack("<Q", size)[0])) < length:
        raise EOFError
    return pickle.loads(data)


def serve() -> None:
    # The simulator must not read or write the pipes: it gets no input, and what it prints goes to standard error.
    jobs, outcomes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    try:
        simulator = receive(jobs).opened()
    except BaseException as error:
        reason = f"a worker could not load the simulator ({type(error).__name__}: {error})."
        send(outcomes, Outcome(reason=f"{reason}\n\n{traceback.format_exc()}", lost=True))
        return
    send(outcomes, Outcome())
    while True:
        try:
            outcome = attempt(simulator, receive(jobs), remote=True)
        except EOFError:
            return
        sys.stdout.flush()
        try:
            send(outcomes, outcome)
        except Exception as error:
            send(
                outcomes,
                replace(outcome, value=None, reason=f"What the simulator returned cannot be sent back: {error}"),
            )
