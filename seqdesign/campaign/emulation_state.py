"""What is derived from the runs of a campaign without field data: an emulator, and how accurate it is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from seqdesign.calibration.method import Method
from seqdesign.design.policy import Aim
from seqdesign.design.variance import reference_points
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.problem.problem import Problem
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.groups import FieldRuns

RECENT = 12  # runs whose errors check the emulator's own estimate


@dataclass(frozen=True)
class EmulationState:
    seed: int
    field: FieldEmulator
    failures: Failures

    @classmethod
    def of(
        cls,
        problem: Problem,
        runs: Runs,
        failures: Failures,
        method: Method,
        seed: int,
        previous: EmulationState | None,
    ) -> EmulationState:
        rng = stream(seed, "stage", len(runs))
        return cls(
            seed,
            FieldEmulator.fit(FieldRuns(problem, runs, method.kernel), rng, previous.field if previous else None),
            failures,
        )

    @cached_property
    def points(self) -> Array:
        return reference_points(self.field.problem, self.failures, 1024, stream(self.seed, "survey"))

    @cached_property
    def errors(self) -> dict[str, float]:
        """The root mean square error that the emulator expects of each output's mean response, over its sd."""
        emulator, errors = self.field.emulator, {}
        u = tensor(emulator.scale.embed(self.points))
        for name, response in emulator.responses.items():
            pieces = [response.marginal(piece, not response.stochastic) for piece in chunks(u, response.footprint)]
            mean, variance = (torch.cat(part) for part in zip(*pieces, strict=True))
            errors[name] = float((variance.mean(0).sum() / (mean.var(0).sum() + variance.mean(0).sum())).sqrt())
        return errors

    @property
    def draws(self) -> Array:
        return self.field.problem.theta(self.points)

    @property
    def noise_ratios(self) -> dict[str, float]:
        return dict.fromkeys(self.field.problem.outputs, 1.0)

    @property
    def remark(self) -> str:
        return f"emulator's error {max(self.errors.values()):.2g} of the sd"

    def aim(
        self, field: FieldEmulator, failures: Failures, waiting: bool, last: Array | None, rng: np.random.Generator
    ) -> Aim:
        draws = failures.avoided(self.draws)
        return Aim(draws, draws)

    def error_ratio(self, new: Runs) -> float:
        """The squared errors at runs that the emulator has not seen, over its variances there; of the worst output."""
        emulator, ratios = self.field.emulator, []
        for i, response in enumerate(emulator.responses.values()):
            mean, variance = response.marginal(tensor(emulator.scale.embed(new.points)))
            squares = ((tensor(new.values[:, i]) - mean).square().sum(1) / variance.sum(1)).clamp_max(1e12)
            ratios.append(float(squares.mean()))
        return max(ratios)


def checked_error(rows: Sequence[Mapping[str, Any]]) -> float:
    """The last row's predicted error, raised by as much as the recent runs showed the emulator to be over-confident."""
    ratios, runs = [], 0
    for row in reversed(rows):
        if runs < RECENT and np.isfinite(row["error_ratio"]):
            ratios.append(row["error_ratio"])
            runs += row["batch_runs"]
    return rows[-1]["predicted_error"] * max(1.0, np.mean(ratios)) ** 0.5 if runs >= RECENT / 2 else np.nan
