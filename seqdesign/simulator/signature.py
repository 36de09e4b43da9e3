"""The check that a function can be called as the simulator."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from seqdesign.errors import InputError, listed, suggestion

Simulator: TypeAlias = Callable[..., Any]


def check_signature(given: tuple[str, ...], simulator: Simulator) -> None:
    """Refuse a simulator that cannot be called with the `given` keywords."""
    if not callable(simulator):
        raise InputError(f"The simulator is a {type(simulator).__name__}, which cannot be called; pass the function.")
    if inspect.iscoroutinefunction(simulator):
        raise InputError("The simulator is an async function; wrap it in a plain one that calls asyncio.run.")
    try:
        # A decorator may supply or rename arguments, so its own signature counts unless it passes all of them on.
        signature = inspect.signature(simulator, follow_wrapped=False)
        if all(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in signature.parameters.values()):
            signature = inspect.signature(simulator)
    except (TypeError, ValueError):
        return  # compiled functions may have no signature to read
    slots = list(signature.parameters.values())
    taken = [p.name for p in slots if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    title = f"The simulator {getattr(simulator, '__name__', type(simulator).__name__)}"
    call = f"It is called with the keyword arguments {listed(given)}."
    if positional := [p.name for p in slots if p.kind == p.POSITIONAL_ONLY and p.default is p.empty]:
        raise InputError(f"{title} takes {listed(positional)} by position only. {call}")
    if not any(p.kind == p.VAR_KEYWORD for p in slots) and (unknown := [name for name in given if name not in taken]):
        spare = [name for name in taken if name not in given]
        raise InputError(
            f"{title} has no argument {listed(unknown)}; it takes {listed(taken)}. {call}"
            f"{suggestion(unknown[0], spare)}"
        )
    if needed := [p.name for p in slots if p.name in taken and p.default is p.empty and p.name not in given]:
        raise InputError(
            f"{title} needs {listed(needed)}, which the problem does not state. {call} "
            "Add it to the parameters or inputs, or give it a default."
        )
