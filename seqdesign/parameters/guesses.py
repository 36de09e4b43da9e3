"""The user's best guesses at the parameters, from which a campaign starts."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.errors import InputError, InputWarning, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.parameters.space import ParameterSpace

VAST = 1e7  # the width of bounds that no campaign could search without a guess; over the lower one, if that is positive


def read_guesses(start: Any, prior: ParameterSpace) -> Array:
    """The guesses (k, p) that ``start=`` states, with NaN for each parameter that one omits."""
    if isinstance(start, pd.DataFrame):
        start = start.to_dict("records")
    guesses = [] if start is None else list(start) if isinstance(start, list | tuple) else [start]
    rows = np.array([_guess(one, prior) for one in guesses]).reshape(-1, len(prior.names))
    for stated, theta in zip(rows, completed(rows, prior), strict=True):
        if not prior.meets_constraints(theta[None])[0]:
            values = ", ".join(f"{name} = {value:g}" for name, value in zip(prior.names, theta, strict=True))
            omitted = " Parameters that it omits are at their prior medians." * bool(np.isnan(stated).any())
            raise InputError(f"start has {values}, which the constraints or the prior rule out.{omitted}")
    for j in np.flatnonzero(np.isnan(rows).all(0)).tolist() if len(rows) else ():
        if prior.is_only_bounds(j) and prior.high[j] - prior.low[j] > VAST * (prior.low[j] if prior.low[j] > 0 else 1):
            warnings.warn(
                f'start omits "{prior.names[j]}", whose bounds ({prior.low[j]:g}, {prior.high[j]:g}) are very wide. '
                "Give it a guess too, or narrower bounds; otherwise the campaign may never find a fit.",
                InputWarning,
                stacklevel=3,
            )
    return rows


def completed(guesses: Array, prior: ParameterSpace) -> Array:
    """The guesses (k, p), with each omitted parameter at its prior median."""
    median = prior.rounded(prior.quantile(np.full((1, len(prior.names)), 0.5)))
    return np.where(np.isnan(guesses), median, guesses)


def _guess(stated: Any, prior: ParameterSpace) -> list[float]:
    stated = stated.to_dict() if isinstance(stated, pd.Series) else stated
    if not isinstance(stated, Mapping):
        raise InputError(f'start holds {stated!r}; give values by name, as in {{"{prior.names[0]}": 1.2}}.')
    for name, value in stated.items():
        if name not in prior.declared:
            hint = suggestion(name, prior.declared) or f" The parameters are {listed(prior.declared)}."
            raise InputError(f'start names "{name}", which is not a parameter.{hint}')
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f'start gives "{name}" as {value!r}; give a finite number.')
        if fault := _fault(name, float(value), prior):
            raise InputError(f'start gives "{name}" as {float(value):g}, but {fault}.')
    return [float(stated.get(name, np.nan)) for name in prior.names]


def _fault(name: str, value: float, prior: ParameterSpace) -> str:
    """Why a parameter cannot start at this value; or an empty string, if it can."""
    if name in prior.fixed:
        return "" if value == prior.fixed[name] else f"it is fixed at {prior.fixed[name]:g}. Leave it out of start"
    j = prior.names.index(name)
    if prior.is_integer[j] and not value.is_integer():
        return "it is a whole number"
    low, high = prior.low[j] + prior.is_integer[j] / 2, prior.high[j] - prior.is_integer[j] / 2
    if not low <= value <= high:
        return f"its prior runs from {low:g} to {high:g}. Change the guess, or widen the prior"
    return "its prior is on a log scale. Give a positive value" if prior.scale.logged[j] and value <= 0 else ""
