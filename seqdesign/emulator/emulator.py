"""The emulator as its user sees it: in the user's units, as NumPy arrays or as a BoTorch model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from seqdesign.emulator.kernel import FAMILIES
from seqdesign.emulator.model import EmulatorModel
from seqdesign.emulator.response import Response, Training, fit_response
from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.columns import Table
from seqdesign.problem.scale import Scale

# With no noise to say what matters, errors below this share of an output's spread are taken not to.
RESOLUTION = 1e-4


@dataclass(frozen=True)
class Prediction:
    """Each is (N,) for one value a run. A curve adds a last axis, and several outputs an axis before that."""

    mean: Array
    variance: Array


class Emulator:
    """A Gaussian-process stand-in for a simulator. Get one from `Emulator.fit`, or from a result.

    Attributes:
        inputs: The names of its arguments, in the order of an array's columns.
        outputs: The names of its outputs.
    """

    def __init__(
        self,
        inputs: tuple[str, ...],
        scale: Scale,
        responses: Mapping[str, Response],
        curve: bool,
        levels: Mapping[str, tuple[Any, ...]] | None = None,
    ) -> None:
        self.inputs, self.outputs = inputs, tuple(responses)
        self.scale, self.responses, self._curve = scale, responses, curve
        self._levels = levels or {}

    @classmethod
    def fit(cls, x: Any, y: Any, *, kernel: str = "auto", mean: str = "constant", seed: int | None = None) -> Emulator:
        """The emulator of runs at `x` that returned `y`.

        Args:
            x: A DataFrame, or an array with a row a run.
            y: A value a run; a 2-D array with a curve a run; or a DataFrame with a column an output.
            kernel: ``"rbf"``, ``"matern52"``, ``"matern32"``, or ``"auto"`` to choose by evidence.
            mean: ``"constant"``.
            seed: Fixes the optimiser's starting points.
        """
        if kernel not in ("auto", *FAMILIES):
            raise InputError(f'There is no kernel "{kernel}"; choose from {listed(["auto", *FAMILIES])}.')
        if mean != "constant":
            raise InputError(f'mean is {mean!r}; this version offers only "constant".')
        table = _table(x, "x")
        points = table.matrix(tuple(table.frame.columns))
        curve = not isinstance(y, pd.DataFrame | Mapping) and np.ndim(y) == 2 and np.shape(y)[1] > 1
        measured = _table(y, "y")
        values = measured.matrix(tuple(measured.frame.columns))
        if len(values) != len(points):
            raise InputError(f"x has {len(points)} rows and y has {len(values)}; give one of each for every run.")
        if len(points) < 2:
            raise InputError("An emulator needs at least two runs; there is one.")
        if isinstance(y, pd.DataFrame | Mapping):
            columns = {name: values[:, [i]] for i, name in enumerate(measured.frame.columns)}
        else:
            columns = {getattr(y, "name", None) or "y": values}

        scale, rng = Scale.between(points.min(0), points.max(0)), stream(settle_seed(seed), "fit")
        u, families, responses = tensor(scale.embed(points)), FAMILIES if kernel == "auto" else (kernel,), {}
        with one_thread():
            for name, column in columns.items():
                size = column.std(0).max() or np.abs(column).max() or 1.0
                resolution = tensor(np.full(column.shape[1], RESOLUTION * size))
                responses[name] = fit_response(Training(u, tensor(column), resolution, 0, scale, families), rng)
        return cls(tuple(table.frame.columns), scale, responses, curve)

    def predict(self, x: Any, *, output: str | None = None) -> Prediction:
        """The mean and variance of what runs at `x` would return: of one `output`, or of all.

        `x` is a DataFrame or dict with a column for each of `inputs`, or an array with columns in that order.
        """
        if output is not None and output not in self.outputs:
            raise InputError(
                f'There is no output "{output}" in {listed(self.outputs)}.{suggestion(output, self.outputs)}'
            )
        u = tensor(self.scale.embed(self._points(x)))
        parts = []
        with one_thread():
            for response in self.responses.values() if output is None else [self.responses[output]]:
                size = response.process.cholesky[..., 0].numel() + len(response.basis.centre)
                parts.append(torch.cat([torch.stack(response.marginal(piece)) for piece in chunks(u, size)], 1))
        moments = torch.stack(parts, 2).numpy()  # (2, N, outputs, G)
        moments = moments if self._curve else moments[..., 0]
        return Prediction(*(moments if len(parts) > 1 else moments[:, :, 0]))

    @cached_property
    def model(self) -> EmulatorModel:
        """A BoTorch model in the user's units. Its outputs are every value of a run, output by output."""
        return EmulatorModel(self.scale, tuple(self.responses.values()))

    def __repr__(self) -> str:
        runs = len(next(iter(self.responses.values())).process.u)
        return f"Emulator(inputs={list(self.inputs)}, outputs={list(self.outputs)}, runs={runs})"

    def _expecting(self, points: Array) -> Emulator:
        u = tensor(self.scale.embed(points))
        return self._with({name: response.expecting(u) for name, response in self.responses.items()})

    def _with(self, responses: Mapping[str, Response]) -> Emulator:
        return Emulator(self.inputs, self.scale, responses, self._curve, self._levels)

    def _points(self, x: Any) -> Array:
        if not isinstance(x, pd.DataFrame | Mapping):
            if np.ndim(x) == 1 and len(self.inputs) > 1:
                x = [x]
            frame = _table(x, "x").frame
            if frame.shape[1] != len(self.inputs):
                raise InputError(
                    f"x has {frame.shape[1]} columns; the emulator takes {listed(self.inputs)}, in that order."
                )
            x = frame.set_axis(list(self.inputs), axis=1)
        points = replace(Table.of(x, "x"), levels=self._levels).matrix(self.inputs)
        for j in np.flatnonzero(self.scale.logged & (points <= 0).any(0)):
            raise InputError(f'"{self.inputs[j]}" is emulated on a log scale, like its prior, so it must be positive.')
        return points


def _table(values: Any, argument: str) -> Table:
    """An array's columns are named by the argument and their position: x0, x1, ..."""
    if isinstance(values, pd.Series) and values.name is not None:
        values = values.to_frame()
    if not isinstance(values, pd.DataFrame | Mapping):
        try:
            array = np.atleast_1d(np.asarray(values))
            values = pd.DataFrame(array).add_prefix(argument)
        except ValueError:
            raise InputError(f"{argument} must be a DataFrame, or an array with a row a run.") from None
    return Table.of(values, argument)
