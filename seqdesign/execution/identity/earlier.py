"""A function's fingerprint as earlier releases took it, so that the fingerprints in their journals can be compared.

The titles and digests must stay exactly as they are. A part may be left out, and is then not compared.
"""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import inspect
import sys
import textwrap
import warnings
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from seqdesign.execution.identity.bytecode import all_code
from seqdesign.execution.identity.digests import EARLIER, digest
from seqdesign.execution.identity.inspection import cells, inherited, is_a, is_own, namespace

MOST_BYTES = 2**22  # of an array that is compared


def earlier_parts(function: Any, title: str) -> dict[str, str]:
    """The parts, each under a title that begins with `EARLIER`."""
    parts = {title: "unknown:"}
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        _add(parts, title, function, set())
    return {EARLIER + name: value for name, value in parts.items()}


def _add(parts: dict[str, str], title: str, function: Any, seen: set[int]) -> None:
    values: dict[str, Any] = {}
    while is_a(function, functools.partial):
        values = {f"argument {i + 1}": one for i, one in enumerate(function.args)} | function.keywords | values
        function = function.func
    if type(function) is MethodType:
        function = function.__func__
    elif type(function) is not FunctionType and "__wrapped__" not in namespace(function):
        function = inherited(type(function), "__call__")[0]
    if type(function := _unwrapped(function)) is not FunctionType:
        return
    code = function.__code__
    seen.add(id(code))
    parts[title] = _code_digest(function)
    steps = [step for one in all_code(code) for step in dis.get_instructions(one)]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    loaded = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    values |= {name: function.__globals__[name] for name in loaded if name in function.__globals__}
    values |= {name: cell.cell_contents for name, cell in cells(function).items()}
    modules = {name: namespace(one) for name, one in values.items() if is_a(one, ModuleType) and is_own(one)}
    values |= {f"{name}.{key}": held[key] for name, held in modules.items() for key in code.co_names if key in held}
    for name, value in values.items():
        if name in assigned:
            continue
        if _is_constant(value):
            parts.setdefault(f'the value "{name}"', _value_digest(value))
        elif type(value) is FunctionType and is_own(value) and id(_unwrapped(value).__code__) not in seen:
            _add(parts, f'the function "{name}"', value, seen)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    constants = [one for one in defaults if _is_constant(one) and not is_a(one, np.ndarray)]
    parts[f"the defaults of {title}"] = digest(*constants) if _is_plain(tuple(constants)) else "unknown:"


def _unwrapped(function: Any) -> Any:
    for _ in range(20):
        function = namespace(function).get("__wrapped__", function)
    return function


def _code_digest(function: FunctionType) -> str:
    with contextlib.suppress(OSError, SyntaxError, TypeError, IndexError):
        tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__))).body[0]
        if isinstance(tree, ast.FunctionDef) and tree.name == function.__code__.co_name:
            names = [one.arg for one in (*tree.args.args, *tree.args.kwonlyargs)]
            return "source:" + digest(names, *map(ast.unparse, tree.body[ast.get_docstring(tree) is not None :]))
    codes = [
        (one.co_code, one.co_names, one.co_varnames, [*filter(_is_constant, one.co_consts)])
        for one in all_code(function.__code__)
    ]
    return f"{sys.implementation.cache_tag}:{digest(*codes)}"


def _value_digest(value: Any) -> str:
    if type(value) is np.ndarray and value.nbytes <= MOST_BYTES:
        return digest(value.tobytes())
    return digest(value) if _is_plain(value) else "unknown:"


def _is_constant(value: Any) -> bool:
    if is_a(value, np.ndarray):
        return np.ndarray.view(value, np.ndarray).dtype.kind in "fiucb"
    if is_a(value, tuple):
        return all(map(_is_constant, tuple.__getitem__(value, slice(10_000))))
    return is_a(value, (int, float, complex, str, type(None)))


def _is_plain(value: Any) -> bool:
    """Whether a constant's ``repr`` is short, and runs none of the user's code."""
    if type(value) is tuple:
        return len(value) <= 10_000 and all(map(_is_plain, value))
    return not is_own(value) and not is_a(value, tuple)
