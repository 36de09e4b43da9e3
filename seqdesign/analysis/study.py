"""What uncertainty and sensitivity analysis share: an emulator, a distribution of its inputs, and draws of both."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from seqdesign.analysis.distribution import Distribution
from seqdesign.analysis.overconfidence import overconfidence
from seqdesign.emulator.emulator import Emulator, check_emulator
from seqdesign.emulator.response import Response
from seqdesign.errors import ExtrapolationWarning
from seqdesign.gp.paths import Paths
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.tensors import tensor
from seqdesign.numerics.threads import one_thread
from seqdesign.tables.added_columns import free_name

REPLICATES = 8  # independent quasi-random samples, whose scatter is the Monte Carlo error
PATHS = 256  # functions drawn from the emulator, over all the replicates
ANCHORS = 512
# An input is far outside the runs if this share of it lies beyond them by a tenth of their range.
FAR = 0.02


@dataclass(frozen=True)
class Study:
    emulator: Emulator
    responses: Mapping[str, Response]
    uncut: Mapping[str, Response]  # the responses at every experiment's positions, which refitting needs
    distribution: Distribution
    seed: int
    warnings: list[str]
    effort: float = 1.0  # a factor on the size of its samples
    _widening: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, emulator: Emulator, inputs: Any, output: str | None, seed: int | None) -> Study:
        check_emulator(emulator)
        seed, responses = settle_seed(seed), emulator._chosen(output)
        distribution = Distribution.stated(inputs, emulator.inputs, emulator.categories, stream(seed, "inputs"))
        points = distribution.draw(1024, stream(seed, "reach"))
        uncut = responses
        if emulator._differs_by_experiment:
            emulator = emulator._cut_to(points, output)
            responses = emulator.responses
        notes = list(_far_outside(emulator, points))
        for note in notes:
            warnings.warn(note, ExtrapolationWarning, stacklevel=4)
        return cls(emulator, responses, uncut, distribution, seed, notes)

    def unit(self, points: Array) -> Tensor:
        self.emulator._check_domain(points)
        return tensor(self.emulator.scale.embed(points))

    def replicates(self, response: Response, purpose: str) -> Iterator[tuple[Paths, np.random.Generator]]:
        """Draws of the function, a set for each replicate, with a generator for its points.

        Under full Bayes each member of the mixture is a replicate. The functions are the same whatever the purpose.
        """
        members = response.members * max(1, REPLICATES // len(response.members))
        for i, member in enumerate(members):
            rng = stream(self.seed, "paths", i)
            anchors = self.unit(self.distribution.draw(anchors_for(response), rng))
            gaussian = response.basis.shift is not None  # as its other draws are
            yield Paths.drawn(member, anchors, PATHS // len(members), rng, gaussian), stream(self.seed, purpose, i)

    def rows(self, response: Response, evaluations: int, budget: float, most: int, positions: int = 0) -> int:
        """How many rows a replicate can afford, a power of two, if each takes that many evaluations of its paths.

        They are evaluated at so many `positions` of a curve; by default, at all.
        """
        process, replicates = response.process, max(REPLICATES, len(response.members))
        kernels = (len(process.sites) + anchors_for(response)) * (
            len(process.cholesky) * process.kernel.cost + process.y.shape[1] / 8
        )
        width = process.y.shape[1] if response.basis.shift is None else positions or len(response.basis.centre)
        each = evaluations * (kernels + width * PATHS / replicates) * replicates
        return int(max(64, 2 ** math.floor(math.log2(self.effort * min(most, budget / each)))))

    def pooled(self, values: Array, output: str) -> Array:
        """Draws (R · S, ...) of a figure, from its values (R, 1 + S, ...) on each replicate's mean and paths.

        A path's departure from its replicate's mean is the emulator's error, widened by any overconfidence. The scatter
        of those means is one replicate's Monte Carlo error, which pooling divides by √R; but not under full Bayes,
        where it is also the members'.
        """
        if output not in self._widening:
            with one_thread():
                self._widening[output] = overconfidence(self.uncut[output], stream(self.seed, "overconfidence"))
        means, shrinkage = values[:, :1], 1.25 / math.sqrt(len(values) - 1)  # 1.25: as Student's t
        scatter = (means - means.mean(0)) * (shrinkage if len(self.responses[output].members) == 1 else 1.0)
        draws = means.mean(0) + scatter + (values[:, 1:] - means) * self._widening[output]
        return draws.reshape(-1, *values.shape[2:])

    def labelled(self, values: Mapping[str, Array]) -> Any:
        """Each output's figures (G,) as a number or a curve; for several outputs, as a Series or a DataFrame."""
        curve = self.emulator.grid is not None
        if len(values) == 1:
            (only,) = values.values()
            return only if curve else float(only[0])
        return pd.DataFrame(dict(values)) if curve else pd.Series({name: float(one[0]) for name, one in values.items()})

    def index(self) -> pd.Index:
        """A label for each value of a run."""
        grid, outputs = self.emulator.grid, list(self.responses)
        if grid is None:
            return pd.Index(outputs, name="output")
        column = free_name("output", grid.columns)
        labels = pd.concat([grid.assign(**{column: name}) for name in outputs])
        names = [column] * (len(outputs) > 1) + list(grid.columns)
        return labels.set_index(names).index


def anchors_for(response: Response) -> int:
    return ANCHORS if len(response.process.cholesky) * len(response.members) <= 4 else ANCHORS // 4


def _far_outside(emulator: Emulator, points: Array) -> Iterator[str]:
    runs = emulator.scale.unembed(emulator._runs.numpy())
    for name, drawn, run in zip(emulator.inputs, points.T, runs.T, strict=True):
        margin = 0.1 * np.ptp(run) + 1e-12 * np.abs(run).max()
        share = np.mean((drawn < run.min() - margin) | (drawn > run.max() + margin))
        if share > FAR and name not in emulator.categories:
            yield (
                f'{share:.0%} of the distribution of "{name}" lies well outside the runs ({run.min():.4g} to '
                f"{run.max():.4g}). The emulator only guesses there, so add runs or narrow the distribution."
            )
