"""Sensitivity analysis: which inputs an output's variance comes from."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from seqdesign.analysis.effects import LEVELS, Sample
from seqdesign.analysis.study import PATHS, Study
from seqdesign.analysis.summands import SHORT, Summands, sample_positions
from seqdesign.emulator.basis import Basis
from seqdesign.emulator.building import labelled
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError, check_choice, check_level
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.streams import stream
from seqdesign.numerics.threads import one_thread
from seqdesign.progress import working
from seqdesign.wording import Summarised, Summary, summarise

KINDS = ("first", "total", "interaction", "shapley")
NEGLIGIBLE = 0.01  # an interaction that holds less of the variance does not count as one
WORK = 6e8  # kernel evaluations, about, for one output's indices
# The indices along a long curve are found a block at a time: of about so many numbers, and at most so many positions.
NUMBERS, MOST_POSITIONS = 20_000_000, 8000


class Sensitivity(Summarised):
    """The outcome of `sensitivity`. Indices are shares of the variance of the simulator's mean response.

    For a curve they are in aggregate: shares of the variance summed along it. Several outputs count equally.

    Attributes:
        warnings: Reasons to distrust the indices, a sentence each.
    """

    def __init__(self, study: Study, level: float) -> None:
        self._study, self._level, self._varying = study, level, list(study.distribution.varying)
        self._names = [name for name in study.emulator.inputs if name in self._varying]
        if not self._names:
            raise InputError("inputs holds every input fixed; give at least one a distribution.")
        self._length = len(next(iter(study.responses.values())).basis.centre)
        self._sketched = np.unique(np.linspace(0, self._length - 1, SHORT).round().astype(np.intp))
        self._kept: dict[str, tuple[Array, Array]] = {}
        self._whole: dict[str, Array] = {}  # of a long curve, at every position
        self.warnings = [*study.warnings, *self._cautions()]

    @property
    def first(self) -> pd.Series:
        """The share that would go if an input were known."""
        return self._estimate("first")

    @property
    def total(self) -> pd.Series:
        """The share that would be left if all the other inputs were known."""
        return self._estimate("total")

    @property
    def interaction(self) -> pd.Series:
        """Total less first."""
        return self._estimate("interaction")

    @property
    def interaction_probability(self) -> pd.Series:
        """The probability that an input's interactions hold over 1% of the variance."""
        return (self.draws("interaction") > NEGLIGIBLE).mean().rename("interaction_probability")

    @property
    def shapley(self) -> pd.Series:
        """Shares that add up to one, with interactions and dependence divided fairly. Found when first asked for."""
        return self._estimate("shapley")

    def interval(self, kind: str = "first") -> pd.DataFrame:
        """``estimate``, ``sd``, ``lower`` and ``upper`` of one kind of index, with emulator and Monte Carlo error."""
        draws = self.draws(kind)
        lower, upper = (self._possible(kind, end) for end in _outward(*(draws.quantile(q) for q in self._tails)))
        return pd.DataFrame({"estimate": self._estimate(kind), "sd": draws.std(), "lower": lower, "upper": upper})

    def draws(self, kind: str = "first") -> pd.DataFrame:
        """The draws behind that interval, with a column for each input."""
        return pd.DataFrame(self._found(kind)[0], columns=self._varying)[self._names]

    def along(self, kind: str = "first") -> pd.DataFrame:
        """Indices at each point of a curve, and for each output. Columns are (``estimate``, ``lower`` or ``upper``,
        input). Where the output does not vary they are zero."""
        check_choice("kind", kind, KINDS)
        if self._length <= SHORT:
            return self._sketch(kind)
        if kind not in self._whole:
            step = min(MOST_POSITIONS, NUMBERS // (PATHS * (1 + 2 * len(self._names))))
            blocks = np.split(np.arange(self._length), range(step, self._length, step))
            found = [
                self._of(output, kind == "shapley", block, self._length)
                for output in self._study.responses
                for block in blocks
            ]
            self._whole |= {one: np.concatenate([figures[one][1] for figures in found], -1) for one in found[0]}
        return self._table(kind, self._whole[kind], self._study.index())

    def main_effects(self, *, output: str | None = None, position: int | None = None) -> pd.DataFrame:
        """The output's mean given one input: ``input``, its ``quantile`` and ``value``, ``mean``, ``lower``, ``upper``.

        A curve is averaged, unless `position` numbers a point of its grid.
        """
        study, emulator = self._study, self._study.emulator
        response = emulator._one(next(iter(study.responses)) if len(study.responses) == 1 and not output else output)
        output, size = output or next(iter(study.responses)), len(response.basis.centre)
        if position is not None and not (isinstance(position, numbers.Integral) and -size <= position < size):
            raise InputError(
                f"position is {position!r}; give the number of a point of the curve, from 0 to {size - 1}."
            )
        rows = study.rows(response, len(self._names) * len(LEVELS), WORK / 4, 256, min(size, SHORT))
        values = []
        with one_thread(), working("analysing sensitivity"):
            for i, (paths, rng) in enumerate(study.replicates(response, "main")):
                basis = _to_average(response.basis, position, stream(study.seed, "positions", i))
                values.append(Sample.of(study, basis, paths, rows, rng).main_effects())
        draws = study.pooled(np.array(values), output)
        points = study.distribution.points(np.repeat(special.ndtri(LEVELS)[:, None], len(self._names), 1))
        at, (lower, upper), tables = labelled(points, emulator.inputs, emulator.categories), self._ends(draws), []
        for name in self._names:
            j = self._varying.index(name)
            figures = {"mean": draws[:, j].mean(0), "lower": lower[j], "upper": upper[j]}
            tables.append(pd.DataFrame({"input": name, "quantile": LEVELS, "value": at[name], **figures}))
        return pd.concat(tables, ignore_index=True)

    def summary(self) -> Summary:
        """The indices as text, with the inputs that matter most first."""
        kinds = ["first", "total", *["shapley"] * self._study.distribution.dependent]
        tables, share = [self.interval(kind) for kind in kinds], f"{self._level:.0%}"
        rows = [("input", *(title for kind in kinds for title in (kind, f"{share} interval")))]
        for name in tables[-1]["estimate"].sort_values(ascending=False).index:
            cells = [(f"{r.estimate:.3f}", f"{r.lower:.3f} to {r.upper:.3f}") for r in (t.loc[name] for t in tables)]
            rows.append((str(name), *(cell for pair in cells for cell in pair)))
        opening = f"Shares of the variance of {' and '.join(map(str, self._study.responses))}."
        return summarise([opening], rows, self.warnings)

    @property
    def _tails(self) -> list[float]:
        return [(1 - self._level) / 2, (1 + self._level) / 2]

    def _ends(self, draws: Array) -> Array:
        return np.quantile(draws, self._tails, axis=0)

    def _estimate(self, kind: str) -> pd.Series:
        return self._possible(kind, self.draws(kind).median()).rename(kind) if kind != "shapley" else self._shares

    @cached_property
    def _shares(self) -> pd.Series:
        shares = self.draws("shapley").mean().clip(lower=0)
        return (shares / (shares.sum() or 1)).rename("shapley")

    def _possible(self, kind: str, values: Any) -> Any:
        """Monte Carlo error may take an index out of its range."""
        return np.clip(values, -1 if kind == "interaction" and self._study.distribution.dependent else 0, 1)

    def _sketch(self, kind: str) -> pd.DataFrame:
        """`along`, at the `_sketched` positions only. These come with the aggregate indices at little cost."""
        rows = self._sketched + self._length * np.arange(len(self._study.responses))[:, None]
        return self._table(kind, self._found(kind)[1], self._study.index()[rows.ravel()])

    def _table(self, kind: str, figures: Array, index: pd.Index) -> pd.DataFrame:
        tables = [pd.DataFrame(one.T, index, self._varying)[self._names] for one in self._possible(kind, figures)]
        return pd.concat(tables, axis=1, keys=["estimate", "lower", "upper"])

    def _found(self, kind: str) -> tuple[Array, Array]:
        """Draws (draws, inputs) in aggregate, and the median and the interval (3, inputs, values) where sketched."""
        check_choice("kind", kind, KINDS)
        if kind not in self._kept:
            responses = self._study.responses
            found = [self._of(output, kind == "shapley", self._sketched, len(self._sketched)) for output in responses]
            counted = max(1, sum(not response.constant for response in responses.values()))
            for one in found[0]:
                overall, along = zip(*(figures[one] for figures in found), strict=True)
                self._kept[one] = np.sum(overall, axis=0) / counted, np.concatenate(along, -1)
        return self._kept[kind]

    def _of(self, output: str, shapley: bool, positions: Index, wanted: int) -> dict[str, tuple[Array, Array]]:
        """Each kind of index of one output, in aggregate and at these `positions`, of so many that are `wanted`."""
        study, d, size = self._study, len(self._names), len(positions)
        response, pooled = study.responses[output], partial(study.pooled, output=output)
        if shapley:
            rows = max(study.rows(response, d + 1, WORK, 2**14, wanted), 512)
        else:
            rows = study.rows(response, 2 * d + 2, WORK, 2**12, wanted)
        replicates = []
        with one_thread(), working("analysing sensitivity"):
            for i, (paths, rng) in enumerate(study.replicates(response, "shapley" if shapley else "sobol")):
                summands = Summands.of(response, positions, stream(study.seed, "positions", i))
                sample = Sample.of(study, summands.basis, paths, rows, rng)
                figures = sample.shapley(rng) if shapley else sample.sobol()
                replicates.append(np.dstack([figures[..., :size], figures @ summands.weights]))
        values = np.array(replicates)  # (R, 1 + S, figures, size + 1), with the sum along the curve last
        if shapley:
            variance, parts = values.sum(2), {"shapley": values}
        else:
            variance, first, total = values[:, :, 0], values[:, :, 1 : 1 + d], values[:, :, 1 + d :]
            parts = {"first": first, "total": total, "interaction": total - first}
        # Where the output's variance is only rounding, there is nothing to share out.
        resolution = response.basis.resolution.numpy()
        varies = variance.mean((0, 1)) > (1e-3 * np.append(resolution[positions], resolution.min())) ** 2
        found = {}
        for kind, part in parts.items():
            draws = pooled(part / (variance[:, :, None] + 1e-300)) * varies
            found[kind] = draws[..., -1].copy(), np.quantile(draws[..., :-1], [0.5, *self._tails], axis=0)
        return found

    def _cautions(self) -> Iterator[str]:
        for name, response in self._study.responses.items():
            if response.constant:
                yield f'"{name}" is the same in every run, so it has no variance to share out: its indices are zero.'
        if self._study.distribution.dependent:
            yield (
                "Some inputs depend on each other, so a first-order index includes what an input tells of the others, "
                "and its gap to the total one is no sign of an interaction. The Shapley effects still add up to one."
            )
        intervals = self.interval("total")
        if (widest := (intervals["upper"] - intervals["lower"]).max()) > 0.25:
            yield f"The emulator is too vague to settle the indices (an interval is {widest:.2f} wide); add runs."


def _to_average(basis: Basis, position: int | None, rng: np.random.Generator) -> Basis:
    """The basis at one position, or at all. Of a long curve on a log scale, a sample of them stands for all."""
    if position is not None:
        return basis.at(torch.tensor([position]))
    if basis.shift is None or len(basis.centre) <= SHORT:
        return basis
    return basis.at(torch.from_numpy(sample_positions(np.ones(len(basis.centre)), rng)[0]))


def _outward(lower: Any, upper: Any) -> tuple[Any, Any]:
    """To four decimals. A drawn function never ignores an input altogether, so no draw of a total index is zero."""
    return np.floor(lower * 1e4) / 1e4, np.ceil(upper * 1e4) / 1e4


def sensitivity(
    emulator: Emulator, inputs: Any, *, seed: int | None = None, output: str | None = None, level: float = 0.9
) -> Sensitivity:
    """Sobol indices, Shapley effects and main effects, when the emulator's inputs have the distribution `inputs`.

    Args:
        emulator: From `Emulator.fit`, or a result's.
        inputs: As in `uncertainty`.
        seed: Fixes every random choice.
        output: One output; by default, all.
        level: The probability in each interval.
    """
    check_level(level)
    with one_thread(), working("analysing sensitivity"):
        return Sensitivity(Study.of(emulator, inputs, output, seed), level)
