"""A GPyTorch module's named parameters as one row of numbers, which is how optimisers, samplers and caches want them.

Every parameter has a leading axis of J, so one module stands for J kernels at once.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import gpytorch
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

Module = TypeVar("Module", bound=torch.nn.Module)


def add_parameter(
    module: gpytorch.Module, name: str, start: ArrayLike, box: tuple[Any, Any], prior: Any = None
) -> None:
    """The `box` is a constraint without a transform, which by BoTorch's convention the optimiser enforces."""
    value = tensor(start).reshape(1, -1)
    module.register_parameter(name, torch.nn.Parameter(value, requires_grad=False))
    constraint = gpytorch.constraints.Interval(*(torch.tensor(edge) for edge in box), transform=None)
    module.register_constraint(name, constraint)
    if prior is not None:
        module.register_prior(f"{name}_prior", prior, partial(_read, name))


def _read(name: str, module: gpytorch.Module) -> Tensor:
    return getattr(module, name)


def holding(module: Module, values: Mapping[str, Tensor]) -> Module:
    """A light copy with these tensors, by their dotted names, for parameters or buffers. Gradients flow to them."""
    other = object.__new__(type(module))
    state = vars(module) | {kind: copy.copy(vars(module)[kind]) for kind in ("_parameters", "_buffers", "_modules")}
    inner: dict[str, dict[str, Tensor]] = {}
    for name, value in values.items():
        child, dot, rest = name.partition(".")
        if dot:
            inner.setdefault(child, {})[rest] = value
        else:
            state["_parameters" if name in state["_parameters"] else "_buffers"][name] = value
    state["_modules"] |= {child: holding(state["_modules"][child], own) for child, own in inner.items()}
    vars(other).update(state)
    return other


def box_of(module: gpytorch.Module) -> Array:
    """The least and the greatest of each number in the row: (2, hyperparameters)."""
    edges = []
    for _, value, constraint in module.named_parameters_and_constraints():
        free = constraint is None or constraint.enforced
        pair = (-np.inf, np.inf) if free else (constraint.lower_bound.numpy(), constraint.upper_bound.numpy())
        edges.append([np.broadcast_to(edge, value.shape[1:]).ravel() for edge in pair])
    return np.hstack(edges).astype(float)
