"""Finds the simulator's own state: the values that its code assigns to or adds to, such as counters and caches.

The search follows the calls that can be told from the code alone. So a setter that only the user's script calls does
not make its attribute state. What the search misses is noticed when it changes during a run; see `identity/watch.py`.
"""

from __future__ import annotations

import functools
import itertools
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from seqdesign.execution.identity import bytecode
from seqdesign.execution.identity.bytecode import Step
from seqdesign.execution.identity.inspection import (
    MISSING,
    SEQUENCES,
    attributes,
    cells,
    defaults,
    inherited,
    is_a,
    is_own,
    namespace,
)
from seqdesign.execution.identity.source import module_names

MOST_CALLS = 5000  # that are followed
MOST_ITEMS = 50  # that are followed for an index that is not a constant

_CONTAINERS = (list, deque, set, dict, bytearray, np.ndarray)
_MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "fill"}
_MUTATORS |= {"pop", "popleft", "popitem", "remove", "discard", "clear"}


@dataclass
class State:
    """Objects are known by their ids, so this holds only while the simulator is left alone.

    Attributes:
        slots: An object → the names or keys in it that are assigned. For a module, the object is its ``__dict__``.
        containers: The containers whose items come and go, or are assigned by an index that is not a constant.
    """

    slots: dict[int, set[Any]] = field(default_factory=dict)
    containers: set[int] = field(default_factory=set)

    def has(self, holder: Any, key: Any) -> bool:
        return key in self.slots.get(_identity(holder), ())

    def add(self, holder: Any, key: Any) -> None:
        self.slots.setdefault(_identity(holder), set()).add(key)


def state_of(simulator: Any) -> State:
    """What a call of the simulator assigns to."""
    state, seen = State(), set[tuple[int, int]]()
    calls = [(simulator, MISSING)]  # each is something that may be called, and the object that it is a method of
    for callee, owner in calls:
        if (id(callee), id(owner)) not in seen and len(seen) < MOST_CALLS:
            seen.add((id(callee), id(owner)))
            calls += _calls_inside(callee, owner)
            if type(callee) is FunctionType and is_own(callee):
                calls += _read_function(callee, owner, state)
    return state


def _calls_inside(callee: Any, owner: Any) -> Iterator[tuple[Any, Any]]:
    """What a method, a wrapper or a callable object passes its call on to."""
    if type(callee) is MethodType:
        yield callee.__func__, callee.__self__
    elif type(callee) is staticmethod:
        yield callee.__func__, MISSING
    elif type(callee) is classmethod:
        yield callee.__func__, owner if is_a(owner, type) else type(owner)
    elif type(callee) is property:
        yield callee.fget, owner
    elif type(callee) in (functools.partial, functools.cached_property):
        yield callee.func, owner
    elif callable(callee) and not is_a(callee, type):
        yield namespace(callee).get("__wrapped__"), owner
        yield from ((method, callee) for method in inherited(type(callee), "__call__") if type(method) is FunctionType)


def _read_function(function: FunctionType, owner: Any, state: State) -> Iterator[tuple[Any, Any]]:
    """Add a function's assignments to the state, and yield what it may call."""
    code, closure, arguments = function.__code__, cells(function), defaults(function)
    mentioned = bytecode.names(code)
    if owner is not MISSING and code.co_argcount:
        arguments[code.co_varnames[0]] = owner
    for use in bytecode.uses(code):
        if use.assigned and not use.steps:
            state.add(*((function.__globals__, use.name) if use.is_global else (closure.get(use.name), "")))
            continue
        if use.is_global:
            start = function.__globals__.get(use.name, MISSING)
        else:
            start = closure[use.name].cell_contents if use.name in closure else arguments.get(use.name, MISSING)
        for callee, its_owner in _follow(start, use.steps, use.assigned, state):
            # The function that a decorator closes over is a method of the same object as its wrapper.
            is_decorated = use.name in closure and not use.steps and "." in _qualified_name(callee)
            yield callee, owner if is_decorated else its_owner
            if is_a(callee, type) and is_own(callee):  # any instance that is made of it is new, so it holds no state
                yield from ((one, MISSING) for name in ("__init__", *mentioned) for one in inherited(callee, name))
    for statement in bytecode.imports(code):
        for module in map(sys.modules.get, module_names(statement, str(function.__globals__.get("__package__") or ""))):
            yield from ((namespace(module).get(name), MISSING) for name in mentioned)


def _follow(value: Any, steps: tuple[Step, ...], assigned: bool, state: State) -> Iterator[tuple[Any, Any]]:
    """Take the steps from a value. Add any assignment to the state, and yield what is reached, each with its owner."""
    if value is MISSING or not steps:
        yield value, MISSING
        return
    (is_item, key), rest = steps[0], steps[1:]
    if assigned and not rest and key is not None and not is_a(value, np.ndarray):
        state.add(value, key)
    elif (assigned and (not rest or is_a(value, np.ndarray))) or _is_mutator(value, steps[0]):
        state.containers.add(id(value))
    elif is_item:
        for item in _items(value, key):
            yield from _follow(item, rest, assigned, state)
    elif key == "__class__":
        yield from _follow(type(value), rest, assigned, state)
    elif key in (held := attributes(value)) and not is_a(value, type):
        yield from _follow(held[key], rest, assigned, state)
    else:
        for member in inherited(value if is_a(value, type) else type(value), key):
            yield member, value if not is_a(value, type) or type(member) is classmethod else MISSING
            yield from _follow(member, rest, assigned, state) if rest else ()


def _is_mutator(value: Any, step: Step) -> bool:
    return not step.is_item and step.key in _MUTATORS and is_a(value, _CONTAINERS)


def _items(value: Any, key: Any) -> list[Any]:
    """The item at a key; or for the key None, any of the items."""
    if is_a(value, dict):
        return (
            list(itertools.islice(dict.values(value), MOST_ITEMS)) if key is None else [dict.get(value, key, MISSING)]
        )
    if type(value) not in SEQUENCES:
        return []
    if key is None:
        return list(itertools.islice(value, MOST_ITEMS))
    return [value[key]] if type(key) is int and -len(value) <= key < len(value) else []


def _qualified_name(value: Any) -> str:
    """A function's name with its class, but without any function that it was defined in."""
    return value.__qualname__.rpartition("<locals>.")[2] if type(value) is FunctionType else ""


def _identity(holder: Any) -> int:
    return id(namespace(holder) if is_a(holder, ModuleType) else holder)
