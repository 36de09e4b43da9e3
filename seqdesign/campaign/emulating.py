"""What a campaign without measurements infers after a batch: an emulator, and how accurate it is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from seqdesign.campaign.record import Record
from seqdesign.campaign.stopping import Obstacle, Progress, Verdict, judge_accuracy
from seqdesign.campaign.task import Task
from seqdesign.design.variance import reference_points
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.surprise import RECENT, overconfidence


@dataclass(frozen=True)
class Emulating:
    """`ratios` and `progress` are as in `Calibrating`."""

    task: Task
    surrogate: Emulated
    failures: Failures
    ratios: tuple[float, ...]
    progress: tuple[Progress, ...] = ()

    @classmethod
    def after(
        cls, record: Record, new: Runs, ratios: tuple[float, ...], task: Task, previous: Emulating | None
    ) -> Emulating:
        """From the record, whose `new` runs came after `previous`. That gives the warm starts."""
        runs, last = record.succeeded, previous.surrogate if previous else None
        rng = stream(task.seed, "stage", len(runs))
        surrogate = Emulated.fit(record.interface, task.observations, runs, rng, task.method.kernel, previous=last)
        state = cls(task, surrogate, record.failures, ratios)
        error = state.predicted_error * overconfidence(ratios) ** 0.5 if len(ratios) >= RECENT else np.nan
        return replace(state, progress=(*(previous.progress if previous else ()), Progress(len(new), error)))

    @property
    def verdict(self) -> Verdict:
        if self.surrogate.flat:
            return Verdict(Obstacle.FLAT)
        return judge_accuracy(self.progress, self.predicted_error, self.task.accuracy)

    def for_design(
        self, surrogate: Emulated, failures: Failures, pending: Array, rng: np.random.Generator
    ) -> tuple[Array, None]:
        return failures.avoided(self.particles), None

    @cached_property
    def errors(self) -> dict[str, float]:
        """The root mean square error that the emulator expects of each output's mean response, over its sd."""
        u, errors = tensor(self.surrogate.space.scale.embed(self._points)), {}
        for name, response in self.surrogate.shared.responses.items():
            pieces = [response.marginal(piece, not response.stochastic) for piece in chunks(u, response.footprint)]
            mean, variance = (torch.cat(part) for part in zip(*pieces, strict=True))
            errors[name] = float((variance.mean(0).sum() / (mean.var(0).sum() + variance.mean(0).sum())).sqrt())
        return errors

    @property
    def predicted_error(self) -> float:
        return max(self.errors.values())

    @property
    def particles(self) -> Array:
        """Draws from the prior."""
        return self.surrogate.space.theta(self._points)

    @property
    def remark(self) -> str:
        return f"emulator's error is {self.predicted_error:.2g} of the sd"

    @cached_property
    def _points(self) -> Array:
        return reference_points(self.surrogate.space, self.failures, 1024, stream(self.task.seed, "survey"))
