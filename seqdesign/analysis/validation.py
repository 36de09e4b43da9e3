"""Validation: whether runs that an emulator has not seen fall where it says they will."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from seqdesign.analysis.advice import Reading, read
from seqdesign.analysis.diagnostics import Errors, folded_reference, scaled_f
from seqdesign.emulator.building import SAME, labelled, least_runs
from seqdesign.emulator.emulator import Emulator, check_emulator
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import fit_on
from seqdesign.errors import InputError, count, counted
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.tensors import tensor
from seqdesign.numerics.threads import one_thread
from seqdesign.progress import working
from seqdesign.wording import Summarised, Summary, summarise

# A curve is tested on the principal components that hold this share of its variance, and on at most so many.
SHARE, COMPONENTS = 0.99, 4
MOST_RUNS = 2000


@dataclass(frozen=True)
class Trial:
    """One output at the N runs that it is tested on."""

    u: Tensor
    rows: Index  # the runs' places in the user's table
    seen: Array  # (N, G), as are the predictions
    mean: Array
    variance: Array
    errors: list[Errors]  # a component each
    references: list[Any]


class Validation(Summarised):
    """The outcome of `validate`.

    Attributes:
        valid: Whether every test passed.
        mahalanobis: The squared Mahalanobis distance of the runs from their prediction, summed over the tests.
        expected: Its mean, if the emulator is right.
        p_value: The chance of a distance so far into either tail; for several tests, the least times their number.
        advice: What the errors say, and what to do, in plain words.
        tests: A row for each output, or for each leading component of a curve.
        errors: A row for each run in each test.
    """

    def __init__(
        self, emulator: Emulator, trials: dict[str, Trial], significance: float, notes: list[str], runs: Any
    ) -> None:
        self._emulator, self._trials, self._runs, self.warnings = emulator, trials, runs, notes
        size = sum(len(trial.errors) for trial in trials.values())
        tests, tables, readings = [], [], {}
        for name, trial in trials.items():
            at = labelled(emulator.scale.unembed(trial.u.numpy()), emulator.inputs, emulator.categories)
            for k, (errors, reference) in enumerate(zip(trial.errors, trial.references, strict=True)):
                label = {"output": name} | ({"component": k + 1} if emulator.grid is not None else {})
                reading = read(errors, reference, significance / size, partial(_described, at))
                readings[f'"{name}"' + (f", component {k + 1}" if emulator.grid is not None else "")] = reading
                lower, upper = reference.ppf([significance / size / 2, 1 - significance / size / 2])
                figures = {"mahalanobis": errors.mahalanobis, "expected": len(at), "lower": lower, "upper": upper}
                tests.append(label | figures | {"p_value": reading.p_value, "finding": reading.finding})
                columns = {"standardised": errors.standardised, "pivoted": errors.pivoted, "pivot": errors.place}
                if emulator.grid is None:
                    sd = np.sqrt(trial.variance[:, 0])
                    columns = {"seen": trial.seen[:, 0], "predicted": trial.mean[:, 0], "sd": sd} | columns
                tables.append(pd.DataFrame(label | {"run": trial.rows} | columns | {"distance": errors.gap}))
        self.tests, self.errors = pd.DataFrame(tests), pd.concat(tables, ignore_index=True)
        self.mahalanobis, self.expected = float(self.tests["mahalanobis"].sum()), int(self.tests["expected"].sum())
        self.p_value = min(1.0, size * float(self.tests["p_value"].min()))
        self.valid = bool((self.tests["finding"] == "valid").all())
        for name in self.accuracy.index[self.accuracy["relative_error"] > 0.7]:
            notes.append(f'It predicts "{name}" hardly better than the runs\' mean would, so it is of little use yet.')
        self._points = [*_advice(readings), *notes]
        self.advice = " ".join(self._points)

    @property
    def accuracy(self) -> pd.DataFrame:
        """For each output: the root mean square ``error``, that over the runs' sd, and the 90% intervals'
        ``coverage``."""
        rows = {}
        for name, trial in self._trials.items():
            unit = float(self._emulator.responses[name].basis.resolution.max())
            error, spread = np.sqrt(np.mean(((trial.seen - trial.mean) / unit) ** 2)), (trial.seen / unit).var(0).mean()
            covered = np.abs(trial.seen - trial.mean) <= 1.645 * np.sqrt(trial.variance) + 1e-3 * unit
            rows[name] = error * unit, error / np.sqrt(spread) if spread > 1e-16 else 0.0, covered.mean()
        return pd.DataFrame.from_dict(rows, "index", columns=["error", "relative_error", "coverage"])

    @cached_property
    def left_out(self) -> pd.DataFrame:
        """Each training run predicted from the others, without refitting: ``seen``, ``predicted``, ``sd`` and the
        ``standardised`` error, with a row for each output, run and position along a curve."""
        tables = []
        for name, response in self._emulator.responses.items():
            with one_thread():
                (mean, variance), seen = (
                    (part.numpy() for part in response.left_out()),
                    response.training.values.numpy(),
                )
            run, position = np.indices(seen.shape).reshape(2, -1)
            sd = np.sqrt(variance).ravel()
            figures = {"seen": seen.ravel(), "predicted": mean.ravel(), "sd": sd}
            label = {"output": name, "run": run} | ({"position": position} if seen.shape[1] > 1 else {})
            tables.append(pd.DataFrame(label | figures | {"standardised": (seen - mean).ravel() / (sd + 1e-300)}))
        return pd.concat(tables, ignore_index=True)

    def rebuild(self, seed: int | None = None) -> Emulator:
        """The emulator fitted again with the validation runs added. It needs new runs to validate it in turn."""
        if self._runs is None:
            raise InputError("This validation used the emulator's own runs, so there are none to add.")
        return self._emulator.refit(*self._runs, seed=seed)

    def summary(self) -> Summary:
        """The advice, and each output's accuracy."""
        rows = [("output", "rms error", "of its sd", "in 90% bounds")]
        for name, row in self.accuracy.iterrows():
            rows.append((str(name), f"{row.error:.3g}", f"{row.relative_error:.2%}", f"{row.coverage:.0%}"))
        return summarise([self.advice], rows, [])


def validate(
    emulator: Emulator,
    x: Any = None,
    y: Any = None,
    *,
    folds: int = 5,
    significance: float = 0.01,
    seed: int | None = 0,
) -> Validation:
    """Test the emulator's predictions, and its uncertainty about them, on runs that it has not seen.

    Args:
        emulator: From `Emulator.fit`, or a result's.
        x, y: The runs, as in `Emulator.fit`; without `y`, `x` holds the outputs too. Without either, the emulator's
            own runs are split into `folds`, and each is predicted by an emulator fitted afresh to the others.
        significance: How often the Mahalanobis test may reject a right emulator, half of it in each tail.
        seed: Fixes the folds and their fits.
    """
    check_emulator(emulator)
    if not isinstance(significance, numbers.Real) or not 0 < significance < 1:
        raise InputError(f"significance is {significance!r}; give a probability between 0 and 1, such as 0.01.")
    if x is None and y is not None:
        raise InputError("y is given without x; give both, or neither to validate on the emulator's own runs.")
    rng, folds, trials = stream(settle_seed(seed), "validate"), count("folds", folds, least=2), {}
    notes: list[str] = []
    intake = None if x is None else emulator._intake(x, y)
    with one_thread(), working("validating"):
        for name, response in emulator.responses.items():
            if intake is None:
                trials[name] = _folded(name, response, folds, rng)
                continue
            rows = np.flatnonzero(intake.complete(name))
            if missing := len(intake.points) - len(rows):
                notes.append(f'{counted(missing, "row")} with missing values dropped, for "{name}".')
            u, values = tensor(emulator.scale.embed(intake.points[rows])), intake.values[name][rows]
            new = _unseen(name, response, u.numpy(), values, notes)
            trials[name] = _held_out(response, u[new], rows[new], values[new], rng)
    return Validation(emulator, trials, float(significance), notes, None if x is None else (x, y))


def _unseen(name: str, response: Response, u: Array, values: Array, notes: list[str]) -> Index:
    """Which runs can test it: not its own, nor repeats of one another."""
    if len(u) > MOST_RUNS:
        raise InputError(f"There are {len(u):,} validation runs; the most is {MOST_RUNS:,}. Use some of them.")
    training = response.training
    every, known = np.vstack([training.u, u]), np.vstack([training.values, values])
    run, other = np.nonzero(np.tril(cdist(u, every) < SAME, len(training.u) - 1))
    agree = (np.abs(values[run] - known[other]) <= 0.01 * training.resolution.numpy()).all(1)
    new = np.setdiff1d(np.arange(len(u)), run[agree])
    if not len(new):
        raise InputError(
            f'There is no new run to validate "{name}" on. An emulator passes through its training runs, so '
            f"they cannot "
            "test it: make the runs of validation_design(emulator), or call validate(emulator) to test it by folds."
        )
    if len(new) < len(u):
        notes.append(f'{counted(len(u) - len(new), "run")} of "{name}" left out, being training runs or repeats.')
    return new


def _components(response: Response) -> range:
    variance = response.process.y[: len(response.training.u)].square().sum(0).numpy()
    return range(min(COMPONENTS, len(variance), 1 + int((variance.cumsum() < SHARE * variance.sum()).sum())))


def _held_out(
    response: Response, u: Tensor, rows: Index, values: Array, rng: np.random.Generator, components: range | None = None
) -> Trial:
    # A value that a log scale rules out is as far off as can be.
    member, scores = response.process, response.basis.scores(tensor(values)).nan_to_num(-1e12, 1e12, -1e12).numpy()
    errors = [Errors.of(member, k, u, scores[:, k], rng) for k in components or _components(response)]
    mean, variance = (part.numpy() for part in response.marginal(u))
    return Trial(u, rows, values, mean, variance, errors, [scaled_f(len(u), member.dof)] * len(errors))


def _folded(name: str, response: Response, folds: int, rng: np.random.Generator) -> Trial:
    """The scale of the output, and a curve's components, stay as they are. All else is fitted afresh."""
    training = response.training
    training = replace(training, recipe=replace(training.recipe, integrated=True))
    response, runs, least = response.under(training), len(training.u), least_runs(training)
    if runs < least + 2:
        raise InputError(
            f'"{name}" has {runs} runs, and folds take at least {least + 2}; give validation runs instead.'
        )
    folds = min(runs, max(folds, -(-runs // (runs - least - 1))))
    split, components = [np.sort(fold) for fold in np.array_split(rng.permutation(runs), folds)], _components(response)
    trials = []
    for fold in split:
        refitted = fit_on(training.of_runs(~torch.isin(torch.arange(runs), torch.tensor(fold))), response.basis, rng)
        trials.append(_held_out(refitted, training.u[fold], fold, training.values[fold].numpy(), rng, components))
    order = np.concatenate(split)
    mean, variance = (
        np.vstack(part)[np.argsort(order)] for part in zip(*((t.mean, t.variance) for t in trials), strict=True)
    )
    errors = [Errors.joined([trial.errors[k] for trial in trials], order) for k in components]
    references = [folded_reference(response.process, k, training.run_of.numpy(), split, rng) for k in components]
    return Trial(training.u, np.arange(runs), training.values.numpy(), mean, variance, errors, references)


def _described(runs: pd.DataFrame, row: int) -> str:
    cells = runs.iloc[row].items()
    return ", ".join(
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}" for name, value in cells
    )


def _advice(readings: dict[str, Reading]) -> Iterator[str]:
    if len(readings) == 1:
        yield from next(iter(readings.values())).sentences
        return
    failed = {label: reading for label, reading in readings.items() if reading.finding != "valid"}
    if not failed:
        yield f"The emulator is valid: in each of {len(readings)} tests its errors are about as large as it predicts."
    said: set[str] = set()
    for label, reading in failed.items():
        opening, *rest = reading.sentences
        yield f"For {label}: {opening[0].lower()}{opening[1:]}"
        yield from (sentence for sentence in rest if sentence not in said)
        said |= set(rest)
