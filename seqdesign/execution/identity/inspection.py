"""Looking into objects without running their code, and telling the user's code from installed code.

``getattr``, ``vars`` and ``isinstance`` can all call a method of the object. So the fingerprint uses these instead.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import sysconfig
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType, ModuleType
from typing import Any

SEQUENCES = (list, tuple, deque)
MISSING: Any = object()

_INSTALLED = (os.path.join(sysconfig.get_path("stdlib"), ""), os.path.join(Path(__file__).parents[2], ""), "<frozen ")
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


def is_a(value: Any, kinds: type | tuple[type, ...]) -> bool:
    """``isinstance``, without asking the value for its ``__class__``."""
    return issubclass(type(value), kinds)


def is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def lineage(cls: type) -> tuple[type, ...]:
    """The class and its bases, in the order in which attributes are looked up."""
    return _of_class(cls, "__mro__")


def class_name(cls: type) -> str:
    return _of_class(cls, "__qualname__")


def module_name(cls: type) -> str:
    return str(_of_class(cls, "__module__"))


def package_of(cls: type) -> str:
    return module_name(cls).partition(".")[0]


def namespace(value: Any) -> Mapping[str, Any]:
    """The ``__dict__`` of a class, a module or an instance. It is empty if there is none."""
    if is_a(value, type):
        return _of_class(value, "__dict__")
    for cls in lineage(type(value)):
        descriptor = _of_class(cls, "__dict__").get("__dict__")
        if type(descriptor) in (GetSetDescriptorType, MemberDescriptorType):
            return descriptor.__get__(value)
    return {}


def attributes(value: Any) -> dict[str, Any]:
    """What an object holds in its ``__dict__`` and its slots."""
    found = {name: one for name, one in list(namespace(value).items()) if type(name) is str}
    for cls in () if is_a(value, (type, ModuleType, FunctionType)) else lineage(type(value)):
        for name, descriptor in namespace(cls).items():
            if type(descriptor) is MemberDescriptorType:
                with contextlib.suppress(AttributeError):  # the slot is empty
                    found[name] = descriptor.__get__(value)
    return found


def inherited(cls: type, name: str) -> list[Any]:
    """Each definition of a name in a class and its bases. The first is the one that is used."""
    return [namespace(one)[name] for one in lineage(cls) if name in namespace(one)]


def cells(function: FunctionType) -> dict[str, Any]:
    """The name of each variable that a function closes over → its cell. Cells that are empty are left out."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            cell.cell_contents  # noqa: B018
            found[name] = cell
    return found


def defaults(function: FunctionType) -> dict[str, Any]:
    """The name of each argument that has a default → that default."""
    positional = function.__code__.co_varnames[: function.__code__.co_argcount]
    pairs = list(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
    return dict(reversed(pairs)) | (function.__kwdefaults__ or {})


def unwrapped(value: Any) -> Any:
    """What is left when decorators, partials and bound methods have been taken off."""
    for _ in range(20):
        held = attributes(value)
        inner = next((held[name] for name in ("__wrapped__", "__func__", "func") if name in held), MISSING)
        if inner is MISSING:
            break
        value = inner
    return value


def is_own_file(file: str) -> bool:
    """Whether a file is the user's: it belongs neither to Python, nor to an installed package, nor to seqdesign."""
    return not file.startswith(_INSTALLED) and not _is_in_a_package(os.path.dirname(file))


def is_own(value: Any) -> bool:
    """Whether a function, class or module is the user's. For any other value, whether its class is."""
    if type(value) is FunctionType:
        file = value.__code__.co_filename
        # Generated code, such as a dataclass's __init__, belongs to the module that it was generated for.
        return is_own_file(str(value.__globals__.get("__file__") or file) if file.startswith("<") else file)
    if is_a(value, ModuleType):
        return _is_own_module(str(namespace(value).get("__name__")), namespace(value))
    cls = value if is_a(value, type) else type(value)
    name = module_name(cls)
    if _is_own_module(name, namespace(sys.modules.get(name))):
        return True
    # A class that was made by exec may name no module of its own.
    return name == "builtins" and any(type(one) is FunctionType and is_own(one) for one in namespace(cls).values())


@functools.lru_cache(maxsize=4096)
def _is_in_a_package(folder: str) -> bool:
    """A package may be installed anywhere, as on many clusters. Its installer then leaves a folder beside it."""
    parent, name = os.path.split(folder)
    if not name or name in _PACKAGE_FOLDERS:
        return bool(name)
    is_installed = False
    if os.path.isfile(os.path.join(folder, "__init__.py")):
        with contextlib.suppress(OSError):
            beside = (one.lower() for one in os.listdir(parent) if one.endswith(".dist-info"))
            is_installed = any(one.startswith(f"{name.lower()}-") for one in beside)
    return is_installed or _is_in_a_package(parent)


def _is_own_module(name: str, names: Mapping[str, Any]) -> bool:
    package = name.partition(".")[0]
    for found in names, namespace(sys.modules.get(package)):
        if files := [found["__file__"]] if found.get("__file__") else list(found.get("__path__", ())):
            return name == "__main__" or is_own_file(str(files[0]))
    return package not in sys.stdlib_module_names


def _of_class(cls: type, name: str) -> Any:
    """A metaclass cannot intercept this."""
    return vars(type)[name].__get__(cls)
