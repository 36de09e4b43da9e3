"""Digests of Python source that ignore comments, docstrings, annotations and layout."""

from __future__ import annotations

import ast
import contextlib
import functools
import importlib.machinery
import importlib.util
import linecache
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from seqdesign.execution.identity import bytecode
from seqdesign.execution.identity.bytecode import Import
from seqdesign.execution.identity.digests import digest
from seqdesign.execution.identity.inspection import is_own_file, namespace

MOST_MODULES = 200  # that are followed through their imports

_UNREADABLE = (OSError, SyntaxError, ValueError, RecursionError)
_IGNORED_FIELDS = {"ctx", "kind", "type_comment", "returns", "annotation"}


def code_digests(function: FunctionType) -> str:
    """The digest of a function's source, if that is at hand, and the digest of its compiled code."""
    code = function.__code__
    compiled = f"compiled-{sys.implementation.cache_tag}:{bytecode.compiled_digest(code)}"
    with contextlib.suppress(*_UNREADABLE):
        linecache.checkcache(code.co_filename)
        if node := _definition("".join(linecache.getlines(code.co_filename)), code):
            return f"syntax:{digest(_tree([node.args, node.body]))} {compiled}"
    return compiled


def file_digest(file: Path) -> str:
    """The digest of a module's file, apart from its ``if __name__ == "__main__"`` block."""
    return _read_module(file)[0]


def imported_files(function: FunctionType) -> dict[str, Path]:
    """The user's modules that a function imports when it is called, and those that they import: name → file.

    They are found without being imported, since that would run them.
    """
    code, package = function.__code__, str(function.__globals__.get("__package__") or "")
    names = [name for one in bytecode.imports(code) for name in module_names(one, package)]
    return own_modules(names, Path(code.co_filename).parent)


def own_modules(names: Iterable[str], beside: Path) -> dict[str, Path]:
    """Those of these modules that are the user's, and all such that they import anywhere: name → file."""
    waiting, seen, found = list(names), set[str](), dict[str, Path]()
    for name in waiting:
        if name not in seen and len(found) < MOST_MODULES and (file := _own_file(name, beside)):
            found[name] = file
            package = name if file.stem == "__init__" else name.rpartition(".")[0]
            waiting += [other for one in _read_module(file)[1] for other in module_names(one, package)]
        seen.add(name)
    return found


def module_names(statement: Import, package: str) -> Iterator[str]:
    """The full names of the modules that a statement in this package may import."""
    with contextlib.suppress(ImportError):
        parts = importlib.util.resolve_name("." * statement.level + statement.module, package).split(".")
        yield from (".".join(parts[: i + 1]) for i in range(len(parts)))
        yield from (".".join([*parts, name]) for name in statement.names)


def _read_module(file: Path) -> tuple[str, tuple[Import, ...]]:
    """A module's digest and its import statements."""
    try:
        return _module_from(file.read_bytes())
    except _UNREADABLE:
        return digest("unreadable"), ()


@functools.lru_cache(maxsize=512)
def _module_from(text: bytes) -> tuple[str, tuple[Import, ...]]:
    tree, code = _parsed(text)
    return digest(_tree(tree.body)), tuple(bytecode.imports(code))


def _own_file(name: str, beside: Path) -> Path | None:
    """The source file of a module, if it is the user's. The module may also lie `beside` the code that imports it."""
    top, *rest = name.split(".")
    if top in ("", "__main__"):  # the latter is the script which drives the campaign
        return None
    file, folders = namespace(sys.modules.get(top)).get("__file__"), namespace(sys.modules.get(top)).get("__path__")
    if top not in sys.modules:
        spec = importlib.util.find_spec(top) or importlib.machinery.PathFinder.find_spec(top, [str(beside)])
        file, folders = (spec.origin, spec.submodule_search_locations) if spec else (None, None)
    inside = [Path(folder, *rest) for folder in folders or ()]
    candidates = [one for path in inside for one in (path / "__init__.py", path.with_suffix(".py"))]
    candidates = candidates if rest else [Path(file or "")]
    return next((one for one in candidates if one.suffix == ".py" and is_own_file(str(one)) and one.is_file()), None)


def _definition(text: str, code: CodeType) -> ast.FunctionDef | ast.Lambda | None:
    """The definition in this text from which the code was compiled.

    Return None if there is none, as when the file has been edited since it was imported.
    """
    found = _definitions(text).get((code.co_name, code.co_firstlineno), [])
    if len(found) != 2 or bytecode.compiled_digest(found[1]) != bytecode.compiled_digest(code):
        return None
    return found[0]


@functools.lru_cache(maxsize=64)
def _definitions(text: str) -> dict[tuple[str, int], list[Any]]:
    """A function's name and first line → its syntax tree and its code. Lambdas on one line share a longer list."""
    tree, compiled = _parsed(text)
    found = dict[tuple[str, int], list[Any]]()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            first = node.decorator_list[0] if node.decorator_list else node
            found.setdefault((node.name, first.lineno), []).append(node)
        elif isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
    for code in bytecode.all_code(compiled):
        found.get((code.co_name, code.co_firstlineno), []).append(code)
    return found


def _parsed(text: str | bytes) -> tuple[ast.Module, CodeType]:
    with warnings.catch_warnings(action="ignore"):  # Python gave these when it imported the file
        tree = ast.parse(text)
        return tree, compile(tree, "<source>", "exec", dont_inherit=True)


def _tree(node: Any) -> Any:
    """A syntax tree as nested lists. Empty fields are left out, since each version of Python adds some."""
    if isinstance(node, list):
        return [_tree(one) for one in node if not _is_idle(one)]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, _tree(one)) for name, one in ast.iter_fields(node) if name not in _IGNORED_FIELDS]
    return [type(node).__name__, *((name, one) for name, one in fields if one not in (None, []))]


def _is_idle(node: Any) -> bool:
    """Whether a statement does nothing when its module is imported or its function is called."""
    if isinstance(node, ast.If) and not node.orelse:
        return ast.unparse(node.test) == "__name__ == '__main__'"
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))
