"""What a simulator is made of, as a digest for each part, so that a change can be noticed and named."""

from __future__ import annotations

import ast
import contextlib
import dis
import functools
import hashlib
import inspect
import os
import sys
import sysconfig
import textwrap
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

Fingerprint = Mapping[str, str]  # a part, in words → its digest. What stands before a colon says how that was made.

WHOLE = 64 * 2**20  # bytes that are read whole, over one folder or in one file. Beyond, size and date stand for them.
_INSTALLED = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})


def digest(*parts: Any) -> str:
    return hashlib.sha256(
        b"\0".join(one if isinstance(one, bytes) else repr(one).encode() for one in parts)
    ).hexdigest()[:16]


def changes(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The parts that differ. One that came or went shows in the part that names it, unless nothing is left in
    common."""
    shared = [part for part in new if part in old]
    comparable = [part for part in shared if old[part].rpartition(":")[0] == new[part].rpartition(":")[0]]
    return [part for part in comparable if old[part] != new[part]] if shared else ["the kind of simulator"]


def of_path(path: Path, skipped: Collection[Path] = ()) -> str:
    """Of a file, or of all that is in a folder."""
    left, parts = WHOLE, list[Any]()
    for size, name, file in sorted(
        (file.stat().st_size, file.relative_to(path).as_posix(), file) for file in _files(path, skipped)
    ):
        with contextlib.suppress(OSError):
            parts += [
                name,
                digest(file.read_bytes()) if (left := left - size) >= 0 else (size, int(file.stat().st_mtime)),
            ]
    return digest(*parts)


def of_function(function: Any, title: str = "the function") -> dict[str, str]:
    """Its code but for comments and layout, and the user's own functions and constants that it names."""
    parts: dict[str, str] = {}
    _add(parts, title, function, set())
    return parts


def _files(path: Path, skipped: Collection[Path]) -> Iterator[Path]:
    yield from [path] * path.is_file()
    for home, folders, names in os.walk(path):
        folders[:] = [one for one in folders if one not in ("__pycache__", ".git") and Path(home, one) not in skipped]
        yield from (file for name in names if (file := Path(home, name)) not in skipped and file.is_file())


def _add(parts: dict[str, str], title: str, function: Any, seen: set[int]) -> None:
    values: dict[str, Any] = {}
    while isinstance(function, functools.partial):
        values = {f"argument {i + 1}": one for i, one in enumerate(function.args)} | function.keywords | values
        function = function.func
    if inspect.ismethod(function) or not (inspect.isroutine(function) or hasattr(function, "__wrapped__")):
        function = getattr(function, "__func__", type(function).__call__)
    function = inspect.unwrap(function)
    if not isinstance(code := getattr(function, "__code__", None), CodeType):
        parts[title] = digest(getattr(function, "__qualname__", type(function).__name__))
        return
    seen.add(id(code))
    parts[title] = _source(function)
    steps = [step for one in _nested(code) for step in dis.get_instructions(one)]
    assigned = {
        step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")
    }  # counters, and the like
    values |= {
        s.argval: function.__globals__[s.argval]
        for s in steps
        if s.opname == "LOAD_GLOBAL" and s.argval in function.__globals__
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            values[name] = cell.cell_contents
    values |= {
        f"{m}.{a}": getattr(one, a)
        for m, one in values.items()
        if inspect.ismodule(one) and _is_own(getattr(one, "__file__", None))
        for a in code.co_names
        if a in vars(one)
    }
    for name, value in ((name, value) for name, value in values.items() if name not in assigned):
        if _is_constant(value):
            parts.setdefault(f'the value "{name}"', digest(value.tobytes() if isinstance(value, np.ndarray) else value))
        elif (
            inspect.isfunction(value)
            and _is_own(value.__code__.co_filename)
            and id(inspect.unwrap(value).__code__) not in seen
        ):
            _add(parts, f'the function "{name}"', value, seen)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    parts[f"the defaults of {title}"] = digest(
        *(one for one in defaults if _is_constant(one) and not isinstance(one, np.ndarray))
    )


def _source(function: Any) -> str:
    """Without its source, as for a lambda or at a prompt, compiled code does; but only under one version of Python."""
    with contextlib.suppress(OSError, SyntaxError, TypeError, IndexError):
        tree = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        if isinstance(tree, ast.FunctionDef) and tree.name == function.__code__.co_name:
            names = [one.arg for one in (*tree.args.args, *tree.args.kwonlyargs)]
            return "source:" + digest(names, *map(ast.unparse, tree.body[ast.get_docstring(tree) is not None :]))
    codes = [
        (one.co_code, one.co_names, one.co_varnames, [*filter(_is_constant, one.co_consts)])
        for one in _nested(function.__code__)
    ]
    return f"{sys.implementation.cache_tag}:{digest(*codes)}"


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in (one for one in code.co_consts if isinstance(one, CodeType)):
        yield from _nested(inner)


def _is_constant(value: Any) -> bool:
    """A list or a dict is as likely to be a log or a cache."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "fiucb" and value.nbytes <= WHOLE
    return (
        all(map(_is_constant, value))
        if isinstance(value, tuple)
        else isinstance(value, int | float | complex | str | None)
    )


def _is_own(file: str | None) -> bool:
    return file is not None and not file.startswith(_INSTALLED)
