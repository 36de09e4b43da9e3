"""What a value is and what it holds, for every kind of value other than a function."""

from __future__ import annotations

import argparse
import array
import collections
import configparser
import datetime
import decimal
import enum
import fractions
import functools
import gc
import itertools
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from types import BuiltinMethodType, FunctionType, MappingProxyType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqdesign.execution.identity.inspection import (
    SEQUENCES,
    attributes,
    cells,
    class_name,
    inherited,
    is_a,
    is_own,
    is_special,
    lineage,
    module_name,
    namespace,
    package_of,
    unwrapped,
)

MOST_KEYS = 200  # of a dict or a table whose entries are told apart by name
SEARCH_DEPTH, SEARCH_SIZE = 8, 2000  # how far the search inside an installed package's object goes

CONTAINERS = (*SEQUENCES, set, frozenset, dict)
BUFFERS = (bytes, bytearray, array.array, np.ndarray)
PANDAS = (pd.DataFrame, pd.Series, pd.Index)

_SCALARS = (bool, int, float, complex, str)
_PRINTABLE: tuple[type, ...] = (np.generic, np.dtype, datetime.date, datetime.time, datetime.timedelta)
_PRINTABLE += (decimal.Decimal, fractions.Fraction, re.Pattern, PurePath, pd.Period)
# Objects of the standard library that only hold what the user put in them.
_HOLDERS: tuple[type, ...] = (functools.partial, functools.partialmethod, functools.cached_property, MethodType)
_HOLDERS += (property, staticmethod, classmethod, SimpleNamespace, argparse.Namespace, slice, range, enum.Enum)
_HOLDERS += (collections.UserDict, collections.UserList, collections.ChainMap, collections.defaultdict)
_HOLDERS += (configparser.RawConfigParser, configparser.SectionProxy)
_LINKS = ("__func__", "__self__", "__wrapped__")
_DERIVED = re.compile("cache|hash")  # in the name of an attribute of an installed package's object
# In the objects of these packages, integers and text are data. In others they may be addresses, ids or temporary names.
_NUMERICAL = {"numpy", "scipy", "pandas", "xarray", "sklearn", "torch", "sympy", "pydantic", "seqdesign"}
# The objects of these packages display or schedule work. They hold times and counts, and none of the user's data.
_SERVICES = {"tqdm", "rich", "matplotlib", "loguru", "distributed", "joblib", "IPython", "ipykernel", "requests"}


class Member(NamedTuple):
    """Something that a value holds. `label` is what follows the value's name, such as ``.rate`` or ``['rate']``."""

    label: str
    key: Any
    value: Any


def kind_of(value: Any) -> str:
    """The name of a value's type; or for a function, class or module, its own name."""
    if is_a(value, type):
        return "class " + " ".join(map(class_name, lineage(value) if is_own(value) else [value]))
    if is_a(value, ModuleType):
        return "module" if is_own(value) else f"module {namespace(value).get('__name__')}"
    if type(value) in (FunctionType, BuiltinMethodType, np.ufunc):
        package = "" if is_own(value) else str(getattr(value, "__module__", None) or "numpy").partition(".")[0]
        return f"function {package} {value.__name__}"
    # Whether an output goes to a terminal, a pipe or a file says nothing about the simulator.
    return "stream" if any(class_name(cls) == "_IOBase" for cls in lineage(type(value))) else class_name(type(value))


def text_of(value: Any) -> str | None:
    """A number, string, path or date as text. Return None for any other value."""
    if value is None:
        return "None"
    for kind in _SCALARS:
        if is_a(value, kind):
            return (
                hex(int.__index__(value))
                if kind is int
                else str.__str__(value)
                if kind is str
                else kind.__repr__(value)
            )
    return str(value) if is_a(value, _PRINTABLE) and not is_own(value) else None


def is_campaigns(value: Any) -> bool:
    """Whether this is one of seqdesign's objects that drive the simulator, such as a problem or a result."""
    return package_of(type(value)) == "seqdesign" and not module_name(type(value)).startswith("seqdesign.execution")


def entries_of(value: Any) -> dict[str, Any] | None:
    """The entries of a dict, or the columns of a table, if there are few and each has a name."""
    if type(value) is MappingProxyType:
        return entries_of(gc.get_referents(value)[0])
    if is_a(value, dict) and dict.__len__(value) <= MOST_KEYS:
        entries = list(dict.items(value))
    elif type(value) is pd.DataFrame and len(value.columns) <= MOST_KEYS and value.columns.is_unique:
        entries = list(value.items())
    else:
        return None
    return dict(entries) if all(type(key) is str for key, _ in entries) else None


def items_of(value: Any) -> tuple[int, Iterable[Any]]:
    """The length of one of the `CONTAINERS`, and its items. Those of a dict are pairs."""
    kind: Any = next(kind for kind in CONTAINERS if is_a(value, kind))
    return kind.__len__(value), dict.items(value) if kind is dict else kind.__iter__(value)


def is_transparent(value: Any) -> bool:
    """Whether all of a value's attributes are the user's doing, so that one more or one less is a change."""
    return not is_a(value, ModuleType) and (is_own(value) or (is_a(value, _HOLDERS) and not is_a(value, type)))


def attributes_of(value: Any) -> list[Member]:
    """The attributes that may bear on what the simulator returns."""
    if is_a(value, (type, ModuleType)):
        held = attributes(value) if is_own(value) else {}
        found = {name: one for name, one in held.items() if not is_special(name) or _is_own_definition(name, one)}
    elif is_transparent(value):
        held = attributes(value)
        found = {name: one for name, one in held.items() if _is_stated(value, name)}
    elif type(value) is not FunctionType and "__wrapped__" in namespace(value):  # the rest is the wrapper's cache
        found = {"__wrapped__": namespace(value)["__wrapped__"]}
    else:
        found = dict(_search(value))
    return [Member(f".{name}", name, found[name]) for name in sorted(found)]


def _is_own_definition(name: str, value: Any) -> bool:
    """Whether a special attribute of a class is the user's, as ``__call__`` is and ``__doc__`` is not."""
    is_method = any(type(one) is FunctionType and is_own(one) for one in (value, unwrapped(value)))
    return name == "__pydantic_fields__" or (is_method and "annotat" not in name)


def _is_stated(value: Any, name: str) -> bool:
    """Whether an attribute is neither Python's bookkeeping nor the cache of a property."""
    if is_special(name):
        return name in _LINKS and (name != "__wrapped__" or type(value) not in (staticmethod, classmethod))
    return not any(type(one) is functools.cached_property for one in inherited(type(value), name))


def _search(start: Any) -> Iterator[tuple[str, Any]]:
    """The user's code and data inside an object of an installed package, each with its path from that object.

    Such objects fill caches as they are used. So only what is found counts, and not what is absent.
    """
    package = package_of(type(start))
    if is_a(start, PANDAS) or (package in sys.stdlib_module_names and not _may_wrap_code(start)):
        return
    data: tuple[type, ...] = (float, np.ndarray, *PANDAS) if package not in sys.stdlib_module_names else ()
    data += (int, str, PurePath) if package in _NUMERICAL else ()
    waiting, seen = [("", start, 0)], {id(start)}
    for path, value, depth in itertools.islice(waiting, SEARCH_SIZE):
        if depth and (is_own(value) or is_a(value, data) or is_tensor(value) or _is_numbers(value, data)):
            yield path.removeprefix("."), value
        elif depth < SEARCH_DEPTH and (not depth or id(value) not in seen):
            seen.add(id(value))
            waiting += [(path + label, one, depth + 1) for label, one in _inside(value)]


def _inside(value: Any) -> Iterator[tuple[str, Any]]:
    package = package_of(type(value))
    if is_a(value, dict):
        pairs = itertools.islice(dict.items(value), MOST_KEYS)
        yield from ((f"[{key!r}]", one) for key, one in pairs if type(key) is str and not is_special(key))
        pairs = itertools.islice(dict.items(value), MOST_KEYS)
        yield from ((f"[{class_name(key)}]", one) for key, one in pairs if is_a(key, type))
    elif is_a(value, SEQUENCES):
        yield from ((f"[{i}]", one) for i, one in enumerate(itertools.islice(items_of(value)[1], MOST_KEYS)))
    elif type(value) is FunctionType:
        yield from ((f".{name}", one) for name, one in namespace(value).items() if name in ("__wrapped__", "registry"))
        yield from () if namespace(value) else ((f".{name}", cell.cell_contents) for name, cell in cells(value).items())
    elif is_a(value, (type, ModuleType)) or package in _SERVICES or is_campaigns(value):
        return
    elif type(value) in (np.ufunc, MappingProxyType):
        yield from ((f".{i}", one) for i, one in enumerate(gc.get_referents(value)))
    elif package not in sys.stdlib_module_names or _may_wrap_code(value):
        held = attributes(value)
        if "_eval_args" in held:  # a FITPACK spline; the rest is work space, with arbitrary contents
            held.pop("_data", None)
        names = [name for name in held if name in _LINKS or not (is_special(name) or _DERIVED.search(name))]
        yield from ((f".{name}", held[name]) for name in names)


def _may_wrap_code(value: Any) -> bool:
    return callable(value) or bool(inherited(type(value), "__get__"))


def _is_numbers(value: Any, data: tuple[type, ...]) -> bool:
    return bool(data) and type(value) in (list, tuple) and len(value) > 0 and type(value[0]) is float


def is_tensor(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and type(value) in (torch.Tensor, torch.nn.Parameter)
