"""Uncertainty analysis: the distribution of a simulator's output when its inputs are uncertain."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from seqdesign.analysis.moments import moments
from seqdesign.analysis.study import Study
from seqdesign.emulator.emulator import Emulator
from seqdesign.emulator.response import Response
from seqdesign.errors import InputError, check_level
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.numerics.threads import one_thread
from seqdesign.progress import working
from seqdesign.tables.added_columns import free_name
from seqdesign.wording import Summarised, Summary, rounded, summarise


class Uncertainty(Summarised):
    """The outcome of `uncertainty`. Each figure is a number, or an array along a curve; with several outputs, a Series
    or a DataFrame by output.

    Attributes:
        mean: E*[E f], the estimate of the output's mean over the inputs.
        variance_of_mean: Var*[E f], the square of that estimate's standard error.
        variance: E*[Var f], the estimate of the output's variance over the inputs.
        method: How they were found.
        warnings: Reasons to distrust them, a sentence each.
    """

    def __init__(self, study: Study) -> None:
        found = {name: moments(study, response) for name, response in study.responses.items()}
        self._study, self._figures = study, {name: figures for name, (figures, _) in found.items()}
        self.mean, self.variance_of_mean, self.variance = (
            study.labelled({name: figures[i] for name, figures in self._figures.items()}) for i in range(3)
        )
        self.method, self.warnings = max(how for _, how in found.values()), list(study.warnings)

    def quantile(self, probabilities: Any = (0.05, 0.5, 0.95), *, level: float = 0.9) -> pd.DataFrame:
        """The output's quantiles: an ``estimate`` of each, with the ``sd``, ``lower`` and ``upper`` that the emulator's
        uncertainty and Monte Carlo error give it."""
        probabilities = _numbers("probabilities", probabilities)
        if not ((probabilities > 0) & (probabilities < 1)).all():
            raise InputError(f"probabilities is {probabilities.tolist()}; each must be between 0 and 1.")
        return self._table("probability", probabilities, level, lambda values: np.quantile(values, probabilities, 0))

    def exceedance(self, thresholds: Any, *, level: float = 0.9) -> pd.DataFrame:
        """The probability that the output is above each threshold, with the same columns as `quantile`."""
        thresholds = _numbers("thresholds", thresholds)
        table = self._table("threshold", thresholds, level, lambda v: np.array([(v > t).mean(0) for t in thresholds]))
        # A finite sample cannot show that something never happens: the rule of three, at this level.
        points = min(sum(len(scores) for scores in sets) for sets in self._scores.values())
        unseen = -math.log((1 - level) / 2) / points
        return table.clip(0, 1).assign(
            lower=table["lower"].clip(0, 1 - unseen), upper=table["upper"].clip(lower=unseen, upper=1)
        )

    def summary(self) -> Summary:
        """The mean and standard deviation as text; for a curve, at a few points along it."""
        rows, size = [("output", "mean", "its error", "sd")], len(next(iter(self._figures.values()))[0])
        grid = self._study.emulator.grid
        for name, (mean, of_mean, variance) in self._figures.items():
            for g in np.unique(np.linspace(0, size - 1, 5).round().astype(int)):
                at = (
                    ""
                    if grid is None
                    else " at "
                    + ", ".join(
                        f"{x} = {v:g}" if isinstance(v, float) else f"{x} = {v}"
                        for x, v in grid.iloc[g].dropna().items()
                    )
                )
                error, sd = of_mean[g] ** 0.5, variance[g] ** 0.5
                texts = rounded([mean[g], error], max(error, 1e-4 * sd, 1e-9 * abs(mean[g])))
                rows.append((f"{name}{at}", texts[0], texts[1], f"{sd:.4g}"))
        return summarise([f"The output over the inputs' distribution ({self.method})."], rows, self.warnings)

    @cached_property
    def _scores(self) -> dict[str, list[Tensor]]:
        """For each output and replicate, the scores (N, 1 + S, K) of its paths at a sample of the inputs."""
        with one_thread(), working("analysing uncertainty"):
            return {name: self._drawn(response) for name, response in self._study.responses.items()}

    def _drawn(self, response: Response) -> list[Tensor]:
        study, sets = self._study, []
        width = max(response.process.y.shape[1], len(response.basis.centre) / 20)
        n = study.rows(response, 1, 5e8, 2 ** max(7, math.floor(math.log2(2**15 / width))))
        for paths, rng in study.replicates(response, "quantiles"):
            scores, process = paths.at(study.unit(study.distribution.draw(n, rng))), paths.process
            noise = (process.kernel.nugget.variance[process.group] * process.variance).sqrt()
            sets.append(scores + tensor(rng.standard_normal((n, 1, len(noise)))) * noise)
        return sets

    def _table(self, name: str, asked: Array, level: float, statistic: Callable[[Array], Array]) -> pd.DataFrame:
        """`statistic` takes values (N, 1 + S, G) to a figure (asked, 1 + S, G)."""
        check_level(level)
        parts = []
        for output, sets in self._scores.items():
            response = self._study.responses[output]
            for positions in chunks(torch.arange(len(response.basis.centre)), sets[0][..., 0].numel() // 8):
                basis = response.basis.at(positions)
                values = np.array([statistic(basis.values(scores).numpy()).swapaxes(0, 1) for scores in sets])
                parts.append(self._study.pooled(values, output))
        draws, index = np.concatenate(parts, -1).swapaxes(1, 2), self._study.index()
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        columns = {"estimate": median, "sd": draws.std(0), "lower": lower, "upper": upper}
        name = free_name(name, index.names)
        labels = index.to_frame(index=False).merge(pd.DataFrame({name: asked}), how="cross")
        rows = labels.set_index(list(labels.columns) if len(index) > 1 else name).index
        table = pd.DataFrame({column: values.ravel() for column, values in columns.items()}, rows)
        return table.sort_index() if len(index) > 1 else table


def uncertainty(emulator: Emulator, inputs: Any, *, output: str | None = None, seed: int | None = 0) -> Uncertainty:
    """The distribution of the emulator's output when its inputs have the distribution `inputs`.

    Args:
        emulator: From `Emulator.fit`, or a result's.
        inputs: Name → ``(low, high)``, a frozen ``scipy.stats`` distribution, or a fixed value; a tuple of names → a
            ``multivariate_normal``; a posterior, or a table of draws; or a list of these, which are independent.
        output: One output; by default, all.
        seed: Fixes the quasi-random points.
    """
    with one_thread(), working("analysing uncertainty"):
        return Uncertainty(Study.of(emulator, inputs, output, seed))


def _numbers(argument: str, stated: Any) -> Array:
    try:
        values = np.array(stated, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"{argument} is {stated!r}; give a number, or several.")
    return values
