"""One digest for a value with all that it holds, in a bounded time."""

from __future__ import annotations

import gc
import itertools
import os
import zlib
from collections.abc import Container
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.execution.identity.digests import digest
from seqdesign.execution.identity.inspection import is_a, is_own
from seqdesign.execution.identity.members import (
    BUFFERS,
    CONTAINERS,
    attributes_of,
    is_campaigns,
    is_tensor,
    items_of,
    kind_of,
    text_of,
)
from seqdesign.execution.identity.state import State

# Work is counted in bytes of an array. A number in a list, and any other object, cost as much as this many bytes.
NUMBER, OBJECT = 2**8, 2**13
SAMPLE = 2**18  # the work for a value's sample
WHOLE = 2**28  # the work for one value
TOTAL = 2**29  # the work after which all further values only get a sample
DEPTH = 30


@dataclass
class _Reading:
    """One pass over a value."""

    work: int  # what is left
    is_partial: bool = False
    known: dict[int, tuple[Any, str]] = field(default_factory=dict)

    def afford(self, count: int, cost: int) -> int:
        """Pay for as many of `count` things as the work that is left allows, and return their number."""
        taken = min(count, max(self.work // cost, 0))
        self.work -= taken * cost
        self.is_partial |= taken < count
        return taken


class Bulk:
    def __init__(self, state: State, folder: Path, elsewhere: Container[int]) -> None:
        """`folder` holds the simulator's file. `elsewhere` has the ids of the objects that are parts of their own."""
        self._state, self._elsewhere, self._work = state, elsewhere, TOTAL
        self._folder = str(folder) if folder.parent != folder else os.devnull
        self._code, self._new_code = set[int](), list[Any]()

    def outline(self, value: Any) -> tuple[str, str | None]:
        """A value's kind, and its text if it has one. The text is the same after the simulator's folder has moved."""
        text = text_of(value)
        return kind_of(value), text and text.replace(self._folder, "")

    def digests(self, value: Any) -> str:
        """The digest of a small sample. If that is not all of the value, the digest of much more comes first."""
        quick, thorough = _Reading(SAMPLE), _Reading(WHOLE)
        sample = f"sample:{self._of(value, quick, 0)}"
        if not quick.is_partial or self._work <= 0:
            return sample
        whole = self._of(value, thorough, 0)
        self._work -= WHOLE - thorough.work
        return f"whole:{whole} {sample}"

    def take_code(self) -> list[Any]:
        """The user's functions, classes and modules that were met since the last call. Only their names were read."""
        code, self._new_code = self._new_code, []
        return code

    def _of(self, value: Any, reading: _Reading, depth: int) -> str:
        if type(value) in (float, bool, type(None)):
            return repr(value)
        if id(value) in reading.known:
            return reading.known[id(value)][1]
        outline, is_code = self.outline(value), is_a(value, (FunctionType, type, ModuleType))
        code = value if is_code else type(value)
        if id(code) not in self._code:
            self._code.add(id(code))
            self._new_code += [code] if is_own(code) else []
        if (is_code and is_own(value)) or outline[1] is not None or depth > DEPTH or is_campaigns(value):
            return digest(outline)
        if id(value) in self._state.containers:
            return "state"
        if depth and id(value) in self._elsewhere and is_own(value):
            return digest(outline)
        reading.known[id(value)] = value, "cycle"
        held = [one for one in attributes_of(value) if not self._state.has(value, one.key)]
        held = held[: reading.afford(len(held), OBJECT)]
        members = [(one.label, self._of(one.value, reading, depth + 1)) for one in held]
        found = digest(outline, members, self._of_items(value, reading, depth + 1))
        reading.known[id(value)] = value, found
        return found

    def _of_items(self, value: Any, reading: _Reading, depth: int) -> Any:
        if is_tensor(value):
            return self._of_array(value.detach().cpu().numpy(), reading, depth)
        if is_a(value, BUFFERS):
            plain = np.ndarray.view(value, np.ndarray) if is_a(value, np.ndarray) else np.frombuffer(value, np.uint8)
            return self._of_array(plain, reading, depth)
        if is_a(value, pd.DataFrame):
            columns = itertools.islice(pd.DataFrame.items(value), reading.afford(len(value.columns), 8 * OBJECT))
            found = [self._of_column(column, reading, depth) for _, column in columns]
            return found, self._of_column(value.columns, reading, depth), self._of_column(value.index, reading, depth)
        if is_a(value, (pd.Series, pd.Index)):
            parts = [value, value.index] if is_a(value, pd.Series) else [value]
            return [self._of_column(one, reading, depth) for one in parts]
        if type(value) is MappingProxyType:
            return self._of(gc.get_referents(value)[0], reading, depth)
        return self._of_container(value, reading, depth) if is_a(value, CONTAINERS) else None

    def _of_container(self, value: Any, reading: _Reading, depth: int) -> Any:
        size, items = items_of(value)
        is_ordered = not is_a(value, (set, frozenset, dict))
        if is_ordered and not self._state.slots.get(id(value)):
            step = _step(size, max(reading.work // NUMBER, 1))
            sample = value[::step] if type(value) in (list, tuple) else list(itertools.islice(items, 0, None, step))
            if set(map(type, sample)) <= {int, float, bool}:
                reading.afford(size, NUMBER)
                return size, zlib.crc32(repr(sample).encode())
            items = items_of(value)[1]
        count = reading.afford(size, OBJECT)
        if not is_ordered and count < size:  # a sample would depend on the order, which may be that of the hashes
            reading.work += count * OBJECT
            return size, self._of_long_mapping(value, reading) if is_a(value, dict) else None
        chosen = list(itertools.islice(items, 0, None, _step(size, count))) if count else []
        if is_a(value, dict):
            chosen = [pair for pair in chosen if not (type(pair[0]) in (str, int) and self._state.has(value, pair[0]))]
            return sorted((self._of(key, reading, depth), self._of(one, reading, depth)) for key, one in chosen)
        assigned = {i % size for i in self._state.slots.get(id(value), ()) if type(i) is int and size}
        found = [self._of(one, reading, depth) for i, one in enumerate(chosen) if i not in assigned]
        return size, found if is_ordered else sorted(found)

    def _of_long_mapping(self, value: Any, reading: _Reading) -> int | None:
        """A checksum that does not depend on the order, if the keys and values are numbers or text."""
        size, plain = dict.__len__(value), {int, float, str}
        if (
            size * 4 * NUMBER > reading.work
            or not {*map(type, dict.keys(value)), *map(type, dict.values(value))} <= plain
        ):
            return None
        reading.afford(size, 4 * NUMBER)
        return sum(zlib.crc32(repr(pair).encode()) for pair in dict.items(value))

    def _of_column(self, column: Any, reading: _Reading, depth: int) -> Any:
        """Of a Series without its index, or of an Index."""
        if type(column) is pd.RangeIndex:
            return column.start, column.stop, column.step
        if isinstance(column.dtype, np.dtype) and not is_a(column, pd.MultiIndex):
            return self._of_array(column.to_numpy(), reading, depth)
        step = _step(len(column), max(reading.work // OBJECT, 1))
        reading.is_partial |= step > 1
        return len(column), self._of_array(column.take(np.arange(0, len(column), step)).to_numpy(), reading, depth)

    def _of_array(self, values: Any, reading: _Reading, depth: int) -> Any:
        if values.dtype.names:  # the padding between the fields is arbitrary
            return [(name, self._of_array(values[name], reading, depth)) for name in values.dtype.names]
        count = reading.afford(values.size, OBJECT if values.dtype.hasobject else max(values.itemsize, 1))
        if values.dtype.hasobject:
            chosen = values.flat[:: _step(values.size, count)] if count else []
            return values.shape, [self._of(one, reading, depth) for one in chosen]
        if count == values.size:
            is_slow_to_copy = values.flags.f_contiguous and values.nbytes > 2**25
            sample = np.ascontiguousarray(values.T if is_slow_to_copy else values)
        else:  # a few stretches, so that little of a file that is mapped into memory has to be read
            length = min(count // 64, 2**14)
            starts = np.linspace(0, values.size - length, 64).astype(np.int64)
            sample = np.concatenate([values.flat[start : start + length] for start in starts])
            reading.work += (count - sample.size) * values.itemsize // 2
        return values.shape, str(values.dtype), zlib.crc32(sample.ravel().view(np.uint8).data)


def _step(size: int, count: int) -> int:
    """The stride at which at most `count` of `size` items are taken."""
    return max(-(-size // max(count, 1)), 1)
