"""The user's own Python, which a campaign.toml names as "file.py:function" or "module:function"."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from seqdesign.errors import InputError, listed, suggestion


def function(key: str, stated: str, folder: Path) -> Callable[..., Any]:
    source, _, name = stated.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f'{key} is "{stated}"; give a file and a function in it, as in "model.py:simulate".')
    if source.endswith(".py") and not (folder / source).is_file():
        raise InputError(f"{key} names {folder / source}, and there is no such file.")
    module = called(source, partial(_imported, source, folder))
    if not callable(found := getattr(module, name, None)):
        own = [one for one, value in vars(module).items() if callable(value) and not one.startswith("_")]
        raise InputError(f'{source} has no function "{name}"; it has {listed(own)}.{suggestion(name, own)}')
    return found


def called(title: str, work: Callable[[], Any]) -> Any:
    """An exception in the user's code is reported by its last line there."""
    try:
        return work()
    except (Exception, SystemExit) as error:
        frames = [one for one in traceback.extract_tb(error.__traceback__) if one.filename != __file__]
        own = [one for one in frames if not one.filename.startswith(("<", sys.prefix, sys.base_prefix))]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise InputError(f"{title} gave {type(error).__name__}: {error}{where}.") from None


def _imported(source: str, folder: Path) -> ModuleType:
    """Its folder goes on the path, so that it finds its neighbours, here and in a worker."""
    path = (folder / source).resolve()
    home = str(path.parent if source.endswith(".py") else folder)
    if home not in sys.path:
        sys.path.append(home)
    importlib.invalidate_caches()
    if not source.endswith(".py"):
        return importlib.import_module(source)
    known = path.stem.isidentifier() and importlib.util.find_spec(path.stem)
    if known and known.origin and Path(known.origin).resolve() == path:
        return importlib.import_module(path.stem)
    name = f"campaign_{zlib.crc32(bytes(path)):x}"  # its own name is taken, or is no module's
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None  # noqa: PT018
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]
