"""The fingerprint of a Python callable: all the code and data of the user's that can be reached from it.

The walk starts at the simulator. From a function it goes to each value that the code names, and from any other value to
all that it holds. Each value on the way is one part, titled by how it was reached. Bulk data, such as an array or a
long list, is one part as a whole.
"""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path, PurePath
from types import BuiltinMethodType, FunctionType, ModuleType
from typing import Any, NamedTuple

import pandas as pd

from seqdesign.execution.identity import bytecode, source
from seqdesign.execution.identity.bulk import Bulk
from seqdesign.execution.identity.digests import ASSIGNED, contents_title, digest
from seqdesign.execution.identity.inspection import (
    SEQUENCES,
    attributes,
    cells,
    class_name,
    defaults,
    inherited,
    is_a,
    is_own,
    lineage,
    namespace,
    unwrapped,
)
from seqdesign.execution.identity.members import (
    BUFFERS,
    CONTAINERS,
    PANDAS,
    Member,
    attributes_of,
    entries_of,
    is_campaigns,
    is_tensor,
    is_transparent,
    items_of,
    text_of,
)
from seqdesign.execution.identity.state import State, state_of

MOST_PARTS = 1000  # beyond this, an object is one part with all that it holds
MOST_VISITS = 10_000  # where the walk stops
FUNCTION_VISITS = 10  # what reading a function counts for
SHORT = 20  # the longest list whose objects are parts of their own

ROOT = "simulator"
MODULE = "the source of the module "  # how the title begins for a module that is imported inside a function


class _Reached(NamedTuple):
    name: str
    value: Any
    is_state: bool = False


def parts_of(simulator: Any, title: str) -> dict[str, str]:
    """The parts of a callable. The first is the callable itself, under this title."""
    try:
        return _Walk(simulator, title).parts
    except Exception:  # a campaign must not fail for want of a fingerprint
        return {}


def path_digests(text: str, *folders: Path) -> str:
    """An absolute path is unchanged if it is the same as written, or the same relative to one of these folders."""
    forms = [re.sub(r"\btmp[a-z0-9_]{8}\b", "tmp", text)]  # the random name that the tempfile module gives
    for folder in folders:
        with contextlib.suppress(ValueError):  # it is on another drive
            forms.append(os.path.relpath(text, folder))
    return "path:" + "|".join(digest(*form) for form in enumerate(forms))


class _Walk:
    """Breadth first, so that each value gets its shortest name."""

    def __init__(self, simulator: Any, title: str) -> None:
        self.parts = dict[str, str]()
        self._title, self._entry = title, _entry_function(simulator)
        self._home = self._entry.__globals__ if self._entry else {}
        self._folders = [Path.cwd()]
        self._folders.insert(0, Path(str(self._home.get("__file__") or "cell")).absolute().parent)
        self._state = State()
        with contextlib.suppress(Exception):
            self._state = state_of(simulator)
        self._waiting = deque([_Reached(ROOT, simulator)])
        self._visited = dict[int, _Reached]()  # this also keeps each value alive, so that its id stays its own
        self._named, self._namesakes = dict[tuple[str, int], Any](), Counter[str]()
        self._bulk = Bulk(self._state, self._folders[0], self._visited)
        self._visits = 0
        while self._waiting and self._visits < MOST_VISITS:
            # A value that cannot be read is left out. Another thread may be changing it, for example.
            with contextlib.suppress(Exception):
                self._visit(self._waiting.popleft())
            self._waiting += (_Reached(_own_name(one), one) for one in self._bulk.take_code())

    def _visit(self, reached: _Reached) -> None:
        name, value, is_state = reached
        if (name, id(value)) in self._named:
            return
        self._named[name, id(value)] = value
        self._visits += FUNCTION_VISITS if type(value) is FunctionType else 1
        self._namesakes[name] += 1
        name += f" ({self._namesakes[name]})" * (self._namesakes[name] > 1)
        title = self._title if name == ROOT else f'the {_noun(value)} "{name}"'
        if is_state or is_campaigns(value):
            self.parts[_value_title(name)] = ASSIGNED
            return
        text, is_code = text_of(value), type(value) is FunctionType and (is_own(value) or value is self._entry)
        if text is not None and type(value) is not bool and is_a(value, (str, PurePath)) and os.path.isabs(text):
            self.parts[title] = f"{path_digests(text, *self._folders)} outline:{digest('path')}"
            return
        digests = [source.code_digests(value)] if is_code else []
        digests.append(f"outline:{digest('function' if is_code else self._bulk.outline(value))}")
        if text is None and id(value) in self._visited and not _is_bulk(value):
            digests.insert(0, f"alias:{digest(self._visited[id(value)].name)}")
        elif text is None or is_own(value):
            self._visited[id(value)] = _Reached(name, value)
            self._waiting += self._named_by(value, name) if is_code else self._held_by(value, name)
        self.parts[title] = " ".join(digests)
        if title != _value_title(name) and name != ROOT:  # so that it shows if a number takes a function's place
            self.parts.setdefault(_value_title(name), f"outline:{digest(_noun(value))}")

    def _held_by(self, value: Any, name: str) -> Iterator[_Reached]:
        """What a value other than the user's function holds. This also adds the part for its contents."""
        if is_a(value, type):
            name = class_name(value)
        classes = [type(value), *(lineage(value)[1:] if is_a(value, type) else ())]
        yield from (_Reached(class_name(cls), cls) for cls in classes if is_own(cls))
        if type(value) is BuiltinMethodType and is_a(value.__self__, (*CONTAINERS, *BUFFERS)):
            yield _Reached(f"{name}.__self__", value.__self__)

        items = _items_as_members(value)
        is_state = id(value) in self._state.containers
        is_full = len(self.parts) > MOST_PARTS and not is_a(value, (type, ModuleType))
        if is_full or (is_state and entries_of(value) is None):
            items = None
        members = [*(items or ()), *([] if is_full else attributes_of(value))]
        reached = [_Reached(_joined(name, one), one.value, self._state.has(value, one.key)) for one in members]
        if is_state:
            self.parts[contents_title(name)] = ASSIGNED
        elif is_full or (items is None and _is_bulk(value)):
            self.parts[contents_title(name)] = self._bulk.digests(value)
        elif items is not None or is_transparent(value):
            stated = [one.name.removeprefix(name) for one in reached if _is_listed(one)]
            self.parts[contents_title(name)] = f"sample:{digest(stated)}"
        yield from reached

    def _named_by(self, function: FunctionType, name: str) -> Iterator[_Reached]:
        """The values that a function's code names, with its defaults and attributes."""
        code, closure, names = function.__code__, cells(function), function.__globals__
        inner = "" if function is self._entry else f"{name}."
        outer = "" if names is self._home else _module_prefix(names)
        for use in bytecode.uses(code):
            if use.is_global and (use.name in names or use.assigned):
                start = _Reached(outer + use.name, names.get(use.name), self._state.has(names, use.name))
            elif not use.is_global and use.name in closure:
                cell = closure[use.name]
                start = _Reached(inner + use.name, cell.cell_contents, self._state.has(cell, ""))
            else:
                continue
            if use.name not in ("__name__", "__doc__"):
                yield self._narrowed(start, use.steps)
        yield from (_Reached(inner + argument, one) for argument, one in defaults(function).items())
        for one in attributes_of(function):
            yield _Reached(name + one.label, one.value, self._state.has(function, one.key))

        mentioned = bytecode.names(code)
        if mentioned & {"globals", "eval"}:  # it may pick any function by a name that it computes
            yield from (_Reached(outer + key, one) for key, one in list(names.items()) if _is_own_code(one))
        for module, file in source.imported_files(function).items():
            self.parts[f'{MODULE}"{module}"'] = f"syntax:{source.file_digest(file)}"
            held = namespace(sys.modules.get(module))
            for key in sorted(mentioned & held.keys()):
                if not is_a(held[key], ModuleType):
                    yield _Reached(f"{module}.{key}", held[key], self._state.has(held, key))

    def _narrowed(self, reached: _Reached, steps: tuple[bytecode.Step, ...]) -> _Reached:
        """Of ``settings.scale`` or ``settings["scale"]``, only the scale counts, and not the other settings."""
        for is_item, key in steps:
            name, holder, is_state = reached
            if is_state or is_a(holder, type) or not (is_item or is_own(holder) or is_transparent(holder)):
                break
            held = (entries_of(holder) or {}) if is_item else attributes(holder)
            is_state = self._state.has(holder, key)
            is_computed = is_own(holder) and inherited(type(holder), "__getitem__" if is_item else key)
            if not is_state and (key not in held or (is_computed and any(map(_is_descriptor, is_computed)))):
                break
            reached = _Reached(f"{name}[{key!r}]" if is_item else f"{name}.{key}", held.get(key), is_state)
        return reached


def _entry_function(simulator: Any) -> FunctionType | None:
    """The function that a call of the simulator arrives at. Its code counts even if it is in an installed package."""
    inner = unwrapped(simulator)
    candidates = [inner, *map(unwrapped, inherited(type(inner), "__call__"))]
    return next((one for one in candidates if type(one) is FunctionType), None)


def _items_as_members(value: Any) -> list[Member] | None:
    """The items of a container, if each is to be a part of its own."""
    if (entries := entries_of(value)) is not None:
        keys = list(entries) if type(value) is pd.DataFrame else sorted(entries)  # a dict may have a set's order
        return [Member(f"[{key!r}]", key, entries[key]) for key in keys]
    if is_a(value, SEQUENCES) and items_of(value)[0] <= SHORT:
        items = list(items_of(value)[1])
        if not all(type(one) in (int, float, bool) for one in items):
            return [Member(f"[{i}]", i, one) for i, one in enumerate(items)]
    return None


def _is_bulk(value: Any) -> bool:
    return is_a(value, (*CONTAINERS, *BUFFERS, *PANDAS)) or is_tensor(value)


def _is_listed(reached: _Reached) -> bool:
    """Whether a member counts among its holder's contents. None may be a place that is kept for a later result."""
    return not (reached.is_state or reached.value is None or is_campaigns(reached.value))


def _is_descriptor(value: Any) -> bool:
    return bool(inherited(type(value), "__get__")) and type(value).__name__ != "member_descriptor"


def _is_own_code(value: Any) -> bool:
    return is_a(unwrapped(value), (FunctionType, type)) and is_own(unwrapped(value))


def _joined(name: str, member: Member) -> str:
    """A member's name. A bound method's function has its own name, and the simulator's object is called ``self``."""
    if member.key == "__func__" and type(member.value) is FunctionType and name == ROOT:
        return _own_name(member.value)
    return "self" if (name, member.key) == (ROOT, "__self__") else name + member.label


def _noun(value: Any) -> str:
    return "function" if type(value) is FunctionType else "value"


def _value_title(name: str) -> str:
    return f'the value "{name}"'


def _own_name(code: Any) -> str:
    if is_a(code, ModuleType):
        return _module_prefix(namespace(code)).removesuffix(".")
    return class_name(code) if is_a(code, type) else code.__qualname__


def _module_prefix(names: Any) -> str:
    """A module's name and a dot. It comes from the file, so it is the same whether that is run or imported."""
    file = Path(str(names.get("__file__") or "__main__"))
    return f"{file.parent.name if file.stem == '__init__' else file.stem}."
