"""A calibration: the posterior of the parameters, and what can be asked of it."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from seqdesign.calibration import history_matching, questions
from seqdesign.calibration.best_run import BestRun
from seqdesign.calibration.checks import identification, misfit, reliability
from seqdesign.calibration.cross_validation import CrossValidation, cross_validate, folds_of
from seqdesign.calibration.history_matching import HistoryMatch
from seqdesign.calibration.likelihood import UnitPosterior, fit_of
from seqdesign.calibration.method import Optimum
from seqdesign.calibration.posterior import Posterior
from seqdesign.calibration.prediction import Predictive, joint_draws, predictive
from seqdesign.calibration.questions import Question
from seqdesign.calibration.simulation import Drawn
from seqdesign.calibration.suggestion import Suggestion, suggest, warn_if_unsure
from seqdesign.calibration.summary import estimate_rows
from seqdesign.calibration.tempering import VAGUE
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError, InputWarning, check_choice, check_level, count, counted
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.observation.covariance import noise_ratio
from seqdesign.progress import working
from seqdesign.surrogate.surrogate import Emulated, Source
from seqdesign.tables.table import Table, TableLike
from seqdesign.wording import Summarised, Summary, summarise

PREDICTING = 1000  # particles behind a prediction
LABELS = {"sd": "noise", "relative": "relative noise", "correlation": "correlation length"}


class Calibration(Summarised):
    """The outcome of `calibrate`.

    Wherever a method takes `x`, it is a table of inputs: a DataFrame, a dict or a path; or an array with a column for
    each. With several outputs, `output` says which one is meant.

    Attributes:
        problem: What was calibrated.
        posterior: The posterior of the parameters; ``posterior.sample(n)`` draws from it.
    """

    def __init__(self, source: Source, posterior: Posterior, optimum: Optimum | None) -> None:
        self.problem, self.posterior, self._optimum = source.problem, posterior, optimum
        self._modular = source

    @property
    def _source(self) -> Source:
        """The source as the posterior has it: tempered, with errors pinned, or with hyperparameters added."""
        return self.posterior._target.source

    @property
    def estimate(self) -> dict[str, float]:
        """Each parameter's posterior median; under ``"map"``, the optimum."""
        found = zip(self.problem.parameters, self._typical.tolist(), self.problem.prior.is_integer, strict=False)
        return {name: round(value) if whole else value for name, value, whole in found}

    @property
    def settings(self) -> dict[str, float]:
        """Each inferred setting of the errors and the discrepancy, estimated likewise, by names such as ``gain_y``."""
        estimates = dict(zip(self.problem.unknowns.names, self._typical.tolist(), strict=False))
        return {name: value for name, value in estimates.items() if name not in self.problem.parameters}

    @property
    def noise(self) -> dict[str, float]:
        """Each output's noise standard deviation, estimated likewise; the root mean square, if it differs by row."""
        outputs, typical = self.problem.field.outputs, self._typical[None]
        return {name: m.noise * float(noise_ratio(self.problem, name, typical)[0]) for name, m in outputs.items()}

    @cached_property
    def emulator(self) -> Emulator | None:
        """The emulator of the runs, if there is one. A campaign's is most accurate where the posterior lies."""
        with one_thread(), working("fitting the emulator"):
            return self._modular.emulator.everywhere if isinstance(self._modular, Emulated) else None

    def predict(
        self, x: Any = None, *, of: str = "reality", level: float = 0.9, output: str | None = None
    ) -> pd.DataFrame:
        """The ``mean``, ``sd``, ``lower`` and ``upper`` at each row of `x`, with every uncertainty carried through.

        `of` is ``"reality"``, a new ``"measurement"`` of it, the ``"model"`` alone, or the ``"discrepancy"``.
        """
        check_level(level)
        question, index = questions.question(self.problem, x, of, output)
        found = self._predictive(question)
        questions.warn_if_coarse(self._source, question, self._central, found.sd)
        lower, upper = found.quantile((1 - level) / 2), found.quantile((1 + level) / 2)
        return pd.DataFrame({"mean": found.mean, "sd": found.sd, "lower": lower, "upper": upper}, index=index)

    def predict_draws(
        self, x: Any = None, n: int = 1000, *, of: str = "reality", output: str | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """`n` joint draws, with a column for each row of `x`: from these, any function of a prediction follows."""
        question, index = questions.question(self.problem, x, of, output)
        rng, particles = stream(settle_seed(seed), "predict"), self.posterior._particles
        particles = particles[np.resize(rng.permutation(len(particles)), count("n", n))]
        with one_thread(), working("predicting"):
            draws = joint_draws(self._source, particles, question, rng)
        if len(draws) > 10:
            questions.warn_if_coarse(self._source, question, self._central, draws.std(0))
        return pd.DataFrame(draws, columns=index)

    def tolerance(
        self, x: Any = None, *, around: str = "corrected", level: float = 0.9, output: str | None = None
    ) -> pd.DataFrame:
        """Reality is within ``tolerance`` of ``prediction`` with probability `level` (Bayarri et al. 2007).

        The prediction is the bias-``"corrected"`` one, or the pure ``"model"``'s.
        """
        check_level(level)
        check_choice("around", around, ("corrected", "model"))
        question, index = questions.question(self.problem, x, "reality", output)
        reality = self._predictive(question)
        questions.warn_if_coarse(self._source, question, self._central, reality.sd)
        centre = (reality if around == "corrected" else self._predictive(replace(question, of="model"))).mean
        return pd.DataFrame({"prediction": centre, "tolerance": reality.tolerance(centre, level)}, index=index)

    def next_measurements(
        self, candidates: Any, n: int = 1, *, output: str | None = None, about: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """The `n` rows of `candidates` that are most worth measuring, in order. No run is made.

        ``gain`` is each one's expected information, in nats and given the rows above it, about the parameters that are
        named in `about`; by default, all. A row may recur.
        """
        return self._suggested(candidates, n, output, about)[0]

    def _suggested(self, candidates: Any, n: int, output: str | None, about: Any) -> tuple[pd.DataFrame, Suggestion]:
        problem, n = self.problem, count("n", n)
        names = problem.parameters if about is None else [about] if isinstance(about, str) else list(about)
        for name in names or [None]:
            check_choice("about", name, problem.parameters)
        question, index = questions.question(problem, candidates, "measurement", output, planned=True)
        if isinstance(candidates, pd.DataFrame | str | os.PathLike):  # under the user's own headers
            frame = Table.of(candidates, "candidates").frame
        else:
            frame = questions.table_of(problem, problem.inputs_of[question.output], candidates).frame
        for column in problem.errors.outputs[question.output].model.settings.values():
            if isinstance(column, str) and column not in problem.table(frame, "candidates").frame:
                text = f'The candidates have no column "{column}", so they are taken to be measured like the field\'s.'
                warnings.warn(text, InputWarning, stacklevel=3)
        with one_thread(), working("weighing the candidates"):
            warn_if_unsure(self._source, self.posterior._some(50), question, list(index))
            found = suggest(
                self._source, self.posterior._particles, question, n, [*map(problem.parameters.index, names)]
            )
        return frame.iloc[found.rows].assign(gain=found.gains), found

    def cross_validate(self, folds: int | str = "row", *, level: float = 0.9, seed: int = 0) -> CrossValidation:
        """Predict each fold of the measurements from the others.

        `folds` is ``"row"`` (leave one out), ``"setting"`` (replicates go together), ``"condition"`` (whole curves go
        together), or a number of random folds.
        """
        check_level(level)
        rng = stream(settle_seed(seed), "folds")
        with one_thread(), working("cross-validating"):
            return cross_validate(self.posterior, self._optimum, folds_of(self.problem, folds, rng), level, rng)

    def implausibility(self, theta: TableLike) -> pd.Series:
        """For each row of parameter values, its worst miss of a measurement, in standard deviations."""
        table = Table.of(theta, "theta")
        values = table.matrix(self.problem.parameters)
        with one_thread():
            return pd.Series(history_matching.implausibility(self._pinned, values), index=table.frame.index)

    def history_match(self, cutoff: float | None = None, n: int = 2000, *, seed: int = 0) -> HistoryMatch:
        """The space not ruled out: up to `n` draws from the prior where the implausibility is at most `cutoff`."""
        cutoff = history_matching.default_cutoff(self.problem) if cutoff is None else cutoff
        if not isinstance(cutoff, numbers.Real) or not cutoff > 0:
            raise InputError(f"cutoff is {cutoff!r}; give a positive number of standard deviations, such as 3.")
        hint, rng = self.problem.prior.scale.to_unit(self.posterior._unrounded), stream(settle_seed(seed), "match")
        with one_thread(), working("history matching"):
            return history_matching.history_match(self._pinned, cutoff, count("n", n), hint, rng)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust the posterior, a sentence each."""
        problem = self.problem
        with one_thread(), working("checking the fit"):
            return [
                *problem.doubts,
                *(self._of_the_posterior() if self._emulator_is_accurate else filter(None, [self._no_fit_yet])),
                *identification.of_the_noise(problem),
                *reliability.coarse_grid(
                    problem, self._source.run_near(problem.parameters_of(self._best)), self._typical
                ),
                *self._misfits,
                *(misfit.strained_settings(problem, self._typical) if self._emulator_is_accurate else ()),
                *(() if self._emulator_is_accurate else reliability.of_a_vague_emulator(self._source)),
                *(reliability.own_scatter(self._modular, self._typical) if isinstance(self._modular, Emulated) else ()),
                *self._cautions(),
                *reliability.mixing(self.posterior),
            ]

    def summary(self) -> Summary:
        """Estimates and intervals as text, with the warnings at its end."""
        problem, sampled = (
            self.problem,
            dict(zip(self._source.unknowns.names, self.posterior._particles.T, strict=True)),
        )
        labels = {name: name for name in problem.parameters}
        for output, errors in problem.errors.outputs.items():
            labels |= {name: f"{LABELS.get(key, key)} of {output}" for key, name in errors.names.items()}
            labels[errors.sd or ""] = f"discrepancy sd of {output}"
        estimates = zip(problem.unknowns.names, self._typical, strict=False)
        rows = [(labels[name], value, sampled.get(name)) for name, value in estimates if name in labels]
        best = None
        if (run := self._best_run) is not None:
            best = dict(zip(problem.parameters, run.theta, strict=True))
            best |= {f"noise of {name}": np.sqrt(np.mean(r**2)) for name, r in run.residuals.items()}
        return summarise(self._opening(), estimate_rows(rows, best), self.warnings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.problem.parameters)}; see .summary()>"

    @cached_property
    def _typical(self) -> Array:
        """The particle of medians, or the optimum."""
        if self._optimum is None:
            return self._source.unknowns.rounded(np.median(self.posterior._particles, axis=0))
        return UnitPosterior(self._optimum.source).natural(self._optimum.point)

    @property
    def _central(self) -> Array:
        """That, unless the constraints rule it out."""
        allowed = self.problem.prior.allows(self.problem.parameters_of(self._typical[None]))[0]
        return self._typical if allowed else self._best

    @property
    def _best(self) -> Array:
        """The particle that fits best."""
        return self.posterior._particles[np.argmax(self.posterior._population.log_likelihood)]

    @cached_property
    def _emulator_is_accurate(self) -> bool:
        """Whether the emulator, if there is one, knows enough for the posterior's shape to be the problem's own."""
        source = self._source
        if not source.conditional:
            return source.temperature < VAGUE
        with one_thread():
            return bool(1 + 2 * fit_of(source, self.posterior._some(500)).hidden.mean() < VAGUE)

    @cached_property
    def _best_run(self) -> BestRun | None:
        """Where the emulator cannot be vouched for, what is known for certain."""
        if self._emulator_is_accurate or not isinstance(self._modular, Emulated):
            return None
        with one_thread():
            return BestRun.of(self._modular.emulator.fitted_to)

    @property
    def _no_fit_yet(self) -> str | None:
        return misfit.no_fit_yet(self.problem, self._best_run) if self._best_run else None

    @cached_property
    def _misfits(self) -> list[str]:
        with one_thread():
            if self._best_run is not None:
                return list(misfit.of_the_best_run(self.problem, self._best_run))
            return list(misfit.misfit(self._source, self._best, self._emulator_is_accurate))

    def _of_the_posterior(self) -> Iterator[str]:
        """The warnings that are drawn from its shape."""
        problem, draws = self.problem, self.posterior._unrounded
        yield from reliability.against_the_prior(problem.prior, draws)
        yield from reliability.several_modes(problem.parameters, draws)
        yield from identification.among_parameters(problem.prior, draws)
        yield from identification.with_discrepancy(self._modular, self._typical, problem.parameters_of(self._best))

    @property
    def _pinned(self) -> Source:
        return self._modular.posed(self.problem.pinned(self._typical))

    def _predictive(self, question: Question) -> Predictive | Drawn:
        with one_thread(), working("predicting"):
            return predictive(self._source, self.posterior._some(PREDICTING), question)

    def _subject(self) -> str:
        rows = sum(measured.count for measured in self.problem.field.outputs.values())
        how = " by optimisation" if self._optimum else ""
        empty = sum(self.problem.skipped.values())
        what = counted(rows, "measurement") + f" ({counted(empty, 'empty cell')} skipped)" * (empty > 0)
        return f"Calibrated {counted(len(self.problem.parameters), 'parameter')} to {what}{how}"

    def _opening(self) -> list[str]:
        if isinstance(self._source, Emulated):
            return [f"{self._subject()}, with an emulator of {counted(len(self._source.emulator.runs), 'run')}."]
        return [f"{self._subject()}, calling the simulator directly."]

    def _cautions(self) -> Iterator[str]:
        """The warnings that depend on how the posterior was reached."""
        if isinstance(self._source, Emulated):
            yield from reliability.beyond_the_runs(self._source, self.posterior._draws)
            if not self._emulator_is_accurate:
                yield (
                    "The emulator is unsure of the simulator where the posterior lies, which widens the intervals and "
                    "may shift them. A Campaign given these runs would add the ones that help most."
                )
        else:
            yield from reliability.holes(self._source, stream(0, "holes"))
