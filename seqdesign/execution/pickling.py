"""A simulator packed for another process."""

from __future__ import annotations

import functools
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from seqdesign.errors import InputError


@dataclass(frozen=True)
class PickledSimulator:
    """A function from a module goes by its name, and also whole, in case the module cannot be imported at the far end.
    A lambda, or a function from a script or a notebook, always goes whole."""

    forms: tuple[bytes, ...]

    @classmethod
    def of(cls, simulator: Callable[..., Any]) -> PickledSimulator:
        try:
            forms = [cloudpickle.dumps(simulator)]
        except Exception as error:
            raise InputError(
                f"The simulator cannot be sent to a worker process ({type(error).__name__}: {error}). Open files and "
                "connections inside it, or use executor=ThreadPoolExecutor(n)."
            ) from error
        inner = simulator.func if isinstance(simulator, functools.partial) else simulator
        name = str(getattr(inner, "__module__", ""))
        known = ("__main__", *cloudpickle.list_registry_pickle_by_value())
        if name in sys.modules and name not in known and not name.startswith("seqdesign."):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            try:
                forms.append(cloudpickle.dumps(simulator))
            except Exception:  # the first form may well do
                pass
            finally:
                cloudpickle.unregister_pickle_by_value(sys.modules[name])
        return cls(tuple(forms))

    def opened(self) -> Callable[..., Any]:
        try:
            return pickle.loads(self.forms[0])
        except (ImportError, AttributeError):
            if len(self.forms) == 1:
                raise
            return pickle.loads(self.forms[1])
