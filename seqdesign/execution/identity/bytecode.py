"""What compiled code reads, assigns and imports. It needs no source, so it also works at a prompt."""

from __future__ import annotations

import bisect
import dis
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

from seqdesign.execution.identity.digests import digest

_IDLE = {"NOP", "EXTENDED_ARG", "RESUME", "PUSH_NULL", "NOT_TAKEN"}
# Variants of one operation. Which one is compiled depends on the layout, the notebook cell or the version of Python.
_VARIANTS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_FAST_BORROW": "LOAD_FAST",
    "LOAD_SMALL_INT": "LOAD_CONST",
}
_GLOBAL = {"LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL", "DELETE_GLOBAL"}
_VARIABLE = {"LOAD_FAST", "LOAD_DEREF", "STORE_DEREF"}
_CLASS_NOTES = ("__doc__", "__firstlineno__")
_LOCAL_STORES = {"STORE_FAST", "STORE_DEREF"}


class Step(NamedTuple):
    """``.key`` or ``[key]``. The key is None for an index that is not a constant."""

    is_item: bool
    key: Any


class Use(NamedTuple):
    """An expression that starts at a name, such as ``self.log[0]`` or ``SCALE``."""

    is_global: bool
    name: str
    steps: tuple[Step, ...]
    assigned: bool  # whether the code assigns to it, or deletes it


class Import(NamedTuple):
    """An import statement. `level` counts its leading dots, and `names` are those after ``from module import``."""

    module: str
    level: int
    names: tuple[str, ...]


class _Operation(NamedTuple):
    name: str
    argument: Any
    effect: int  # on the height of the stack
    offset: int
    jumps: bool = False


@functools.lru_cache(maxsize=2048)
def uses(code: CodeType) -> tuple[Use, ...]:
    """The uses of global names, closed-over variables and arguments in this code and in the code nested in it.

    A local variable that is only a short name, as in ``log = self.log``, is replaced by what it stands for. Other local
    variables are left out, and so is an argument that the code rebinds.
    """
    operations = _operations(code)
    stores = Counter(one.argument for one in operations if one.name in _LOCAL_STORES)
    found, aliases = list[Use](), dict[str, Use]()
    for start, operation in enumerate(operations):
        if operation.name in _GLOBAL | _VARIABLE:
            use, end = _use_at(operations, start)
            found.append(use)
            after = operations[end]
            if not use.assigned and after.name in _LOCAL_STORES and after.argument not in code.co_freevars:
                aliases[after.argument] = use
    for inner in _nested(code):
        found += [use for use in uses(inner) if use.is_global or use.name in inner.co_freevars]

    def from_outside(use: Use, depth: int = 0) -> Iterator[Use]:
        if use.is_global or use.name in code.co_freevars:
            yield use
        elif use.assigned and not use.steps:
            return
        elif use.name in _arguments(code):
            yield from [] if stores[use.name] else [use]
        elif stores[use.name] == 1 and use.name in aliases and depth < 5:
            origin = aliases[use.name]
            yield from from_outside(origin._replace(steps=origin.steps + use.steps, assigned=use.assigned), depth + 1)

    return tuple(dict.fromkeys(one for use in found for one in from_outside(use)))


def imports(code: CodeType) -> Iterator[Import]:
    """The import statements in this code and in the code nested in it."""
    operations = _operations(code)
    for i, operation in enumerate(operations):
        if operation.name == "IMPORT_NAME":
            yield Import(operation.argument, operations[i - 2].argument, operations[i - 1].argument or ())
    for inner in _nested(code):
        yield from imports(inner)


def names(code: CodeType) -> set[str]:
    """The global names and attribute names in this code and in the code nested in it."""
    return set(code.co_names).union(*map(names, _nested(code)))


def all_code(code: CodeType) -> Iterator[CodeType]:
    """This code and all the code nested in it."""
    yield code
    for inner in _nested(code):
        yield from all_code(inner)


@functools.lru_cache(maxsize=2048)
def compiled_digest(code: CodeType) -> str:
    """A digest of the operations, without line numbers and docstrings. It depends on the version of Python."""
    operations = _operations(code)
    notes = {i for i, one in enumerate(operations) if one.name == "STORE_NAME" and one.argument in _CLASS_NOTES}
    kept = [one for i, one in enumerate(operations) if i not in notes and i + 1 not in notes]
    offsets = [one.offset for one in kept]
    arguments = [bisect.bisect_left(offsets, one.argument) if one.jumps else _constant(one.argument) for one in kept]
    return digest(_arguments(code), [one.name for one in kept], arguments)


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return compiled_digest(value)
    if isinstance(value, frozenset):
        return sorted(repr(_constant(one)) for one in value)
    return tuple(map(_constant, value)) if isinstance(value, tuple) else value


def _arguments(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _nested(code: CodeType) -> list[CodeType]:
    return [one for one in code.co_consts if isinstance(one, CodeType)]


@functools.lru_cache(maxsize=256)
def _operations(code: CodeType) -> list[_Operation]:
    """The instructions, in a form that is the same for every version of Python as far as `uses` reads it."""
    found = []
    for one in dis.get_instructions(code):
        if len(pair := re.findall("(?:LOAD|STORE)_FAST", one.opname)) == 2:  # two operations in one instruction
            effects = [1 if name == "LOAD_FAST" else -1 for name in pair]
            found += [_Operation(*half, one.offset) for half in zip(pair, one.argval, effects, strict=True)]
        elif one.opname not in _IDLE:
            name = "BINARY_SUBSCR" if (one.opname, one.argrepr) == ("BINARY_OP", "[]") else one.opname
            argument = code.co_consts[one.arg or 0] if one.opcode in dis.hasconst else one.argval
            effect = dis.stack_effect(one.opcode, one.arg, jump=False)
            found.append(_Operation(_VARIANTS.get(name, name), argument, effect, one.offset, one.opcode in dis.hasjrel))
        elif one.opname == "PUSH_NULL" and found:
            found[-1] = found[-1]._replace(effect=found[-1].effect + 1)
    return found


def _use_at(operations: list[_Operation], start: int) -> tuple[Use, int]:
    """The expression that starts with this operation, and the index of the first operation after it."""
    first, steps, end = operations[start], list[Step](), start + 1
    assigned = not first.name.startswith("LOAD")
    while not assigned and (following := _step_at(operations, end)):
        step, assigned, end = following
        steps.append(step)
    return Use(first.name in _GLOBAL, first.argument, tuple(steps), assigned), min(end, len(operations) - 1)


def _step_at(operations: list[_Operation], start: int) -> tuple[Step, bool, int] | None:
    """The attribute or item that is next taken of the top of the stack, whether it is assigned, and where that ends."""
    first = operations[start]
    if first.name in ("LOAD_ATTR", "STORE_ATTR", "DELETE_ATTR"):
        return Step(False, first.argument), first.name != "LOAD_ATTR", start + 1
    # In "x.a += 1" and "x[i] += 1", the operands are first copied.
    if first[:2] == ("COPY", 1) and operations[start + 1].name == "LOAD_ATTR":
        return Step(False, operations[start + 1].argument), True, start + 2
    height = 0
    for i, (one, following) in enumerate(itertools.pairwise(operations[start : start + 40]), start):
        copied = one[:2] == following[:2] == ("COPY", height + 1)
        stored = (one.name, height) in (("STORE_SUBSCR", 1), ("DELETE_SUBSCR", 1), ("STORE_SLICE", 2))
        if copied or stored or (one.name, height) == ("BINARY_SUBSCR", 1):
            is_constant = i == start + 1 and first.name == "LOAD_CONST" and type(first.argument) in (str, int)
            return Step(True, first.argument if is_constant else None), copied or stored, i + 1
        height += one.effect
        if height <= 0 or one.name == "COPY":
            break
    return None
