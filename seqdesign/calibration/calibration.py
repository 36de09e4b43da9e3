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
from seqdesign.calibration.checks.orientation import turned_images
from seqdesign.calibration.checks.roughness import roughness
from seqdesign.calibration.cross_validation import CrossValidation, cross_validate, folds_of
from seqdesign.calibration.history_matching import HistoryMatch
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.method import Solution
from seqdesign.calibration.posterior import Posterior
from seqdesign.calibration.prediction import Predictive, joint_draws, predictive
from seqdesign.calibration.questions import Question
from seqdesign.calibration.simulation import Drawn
from seqdesign.calibration.suggestion import Suggestion, suggest, warn_if_unsure
from seqdesign.calibration.summary import estimate_rows, mode_rows
from seqdesign.calibration.tempering import VAGUE
from seqdesign.emulator.emulator import Emulator
from seqdesign.errors import InputError, InputWarning, check_choice, check_level, count, counted
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.problem import Problem
from seqdesign.progress import working
from seqdesign.surrogate.direct import Direct
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits
from seqdesign.tables.added_columns import with_gain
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

    def __init__(
        self, problem: Problem, emulated: Emulated | None, solution: Solution | None, silent: bool = False
    ) -> None:
        """`emulated` is None if the simulator was called directly. `solution` is None if nothing was measured."""
        self.problem, self._emulated, self._solved, self._silent = problem, emulated, solution, silent
        self._interface, self._observations = problem._interface, problem._observations

    @property
    def posterior(self) -> Posterior:
        return self._solution.posterior

    @property
    def estimate(self) -> dict[str, float]:
        """Each parameter's posterior median; under ``"map"``, the optimum."""
        found = zip(
            self._observations.parameters.names,
            self._typical.tolist(),
            self._observations.parameters.is_integer,
            strict=False,
        )
        return {name: round(value) if whole else value for name, value, whole in found}

    @property
    def settings(self) -> dict[str, float]:
        """Each inferred setting of the errors and the discrepancy, estimated likewise, by names such as ``gain_y``."""
        estimates = dict(zip(self._observations.unknowns.names, self._typical.tolist(), strict=False))
        return {name: value for name, value in estimates.items() if name not in self._observations.parameters.names}

    @property
    def noise(self) -> dict[str, float]:
        """Each output's noise standard deviation, estimated likewise; the root mean square, if it differs by row."""
        observations, typical = self._observations, self._typical[None]
        outputs = observations.field.outputs
        return {name: one.noise * float(observations.noise_ratio(name, typical)[0]) for name, one in outputs.items()}

    @cached_property
    def emulator(self) -> Emulator | None:
        """The emulator of the runs, if there is one. A campaign's is most accurate where the posterior lies."""
        with one_thread(), working("fitting the emulator", self._silent):
            return None if self._emulated is None else self._emulated.shared.for_users()

    def predict(
        self, x: Any = None, *, of: str = "reality", level: float = 0.9, output: str | None = None
    ) -> pd.DataFrame:
        """The ``mean``, ``sd``, ``lower`` and ``upper`` at each row of `x`, with every uncertainty carried through.

        `of` is ``"reality"``, a new ``"measurement"`` of it, the ``"model"`` alone, or the ``"discrepancy"``.
        """
        check_level(level)
        question, index = self._question(x, of, output)
        found = self._predictive(question)
        questions.warn_if_coarse(self._target, question, self._central, found.sd)
        lower, upper = found.quantile((1 - level) / 2), found.quantile((1 + level) / 2)
        return questions.answer(question, {"mean": found.mean, "sd": found.sd, "lower": lower, "upper": upper}, index)

    def predict_draws(
        self, x: Any = None, n: int = 1000, *, of: str = "reality", output: str | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """`n` joint draws, with a column for each row of `x`: from these, any function of a prediction follows."""
        question, index = self._question(x, of, output)
        rng, particles = stream(settle_seed(seed), "predict"), self.posterior._particles
        particles = particles[np.resize(rng.permutation(len(particles)), count("n", n))]
        with one_thread(), working("predicting", self._silent):
            draws = joint_draws(self._target, particles, question, rng)
        if len(draws) > 10:
            questions.warn_if_coarse(self._target, question, self._central, draws.std(0))
        frame = pd.DataFrame(draws, columns=index)
        return frame.reindex(columns=range(question.pixels)) if question.pixels else frame

    def tolerance(
        self, x: Any = None, *, around: str = "corrected", level: float = 0.9, output: str | None = None
    ) -> pd.DataFrame:
        """Reality is within ``tolerance`` of ``prediction`` with probability `level` (Bayarri et al. 2007).

        The prediction is the bias-``"corrected"`` one, or the pure ``"model"``'s.
        """
        check_level(level)
        check_choice("around", around, ("corrected", "model"))
        question, index = self._question(x, "reality", output)
        reality = self._predictive(question)
        questions.warn_if_coarse(self._target, question, self._central, reality.sd)
        centre = (reality if around == "corrected" else self._predictive(replace(question, of="model"))).mean
        return questions.answer(question, {"prediction": centre, "tolerance": reality.tolerance(centre, level)}, index)

    def next_measurements(
        self, candidates: Any, n: int = 1, *, output: str | None = None, about: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """The `n` rows of `candidates` that are most worth measuring, in order. No run is made.

        ``gain`` is each one's expected information, in nats and given the rows above it, about the parameters that are
        named in `about`; by default, all. A row may recur.
        """
        return self._suggested(candidates, n, output, about)[0]

    def _suggested(self, candidates: Any, n: int, output: str | None, about: Any) -> tuple[pd.DataFrame, Suggestion]:
        observations, n = self._observations, count("n", n)
        names = observations.parameters.names if about is None else [about] if isinstance(about, str) else list(about)
        for name in names or [None]:
            check_choice("about", name, observations.parameters.names)
        question, index = self._question(candidates, "measurement", output, planned=True)
        if question.pixels:
            frame = questions.table_of(self._target, question.output, candidates).frame.loc[index]
        elif isinstance(candidates, pd.DataFrame | str | os.PathLike):  # under the user's own headers
            frame = Table.of(candidates, "candidates").frame
        else:
            frame = questions.table_of(self._target, question.output, candidates).frame
        for column in observations.errors[question.output].model.settings.values():
            if isinstance(column, str) and column not in self._interface.table(frame, "candidates").frame:
                text = f'The candidates have no column "{column}", so they are taken to be measured like the field\'s.'
                warnings.warn(text, InputWarning, stacklevel=3)
        with one_thread(), working("weighing the candidates", self._silent):
            if self._emulated is not None:
                warn_if_unsure(self._target, self.posterior._some(50), question, list(index))
            found = suggest(
                self._target, self.posterior._particles, question, n, [*map(observations.parameters.names.index, names)]
            )
        return with_gain(frame.iloc[found.rows], found.gains), found

    def cross_validate(self, folds: int | str = "row", *, level: float = 0.9, seed: int = 0) -> CrossValidation:
        """Predict each fold of the measurements from the others.

        `folds` is ``"row"`` (leave one out), ``"setting"`` (replicates go together), ``"condition"`` (whole curves go
        together), or a number of random folds.
        """
        check_level(level)
        rng = stream(settle_seed(seed), "folds")
        with one_thread(), working("cross-validating", self._silent):
            return cross_validate(
                self.posterior, self._solution.optimum, folds_of(self._observations, folds, rng), level, rng
            )

    def implausibility(self, theta: TableLike) -> pd.Series:
        """For each row of parameter values, its worst miss of a measurement, in standard deviations."""
        table = Table.of(theta, "theta")
        values = table.matrix(self._observations.parameters.names)
        with one_thread():
            return pd.Series(history_matching.implausibility(self._pinned, values), index=table.frame.index)

    def history_match(self, cutoff: float | None = None, n: int = 2000, *, seed: int = 0) -> HistoryMatch:
        """The space not ruled out: up to `n` draws from the prior where the implausibility is at most `cutoff`."""
        cutoff = history_matching.default_cutoff(self._observations) if cutoff is None else cutoff
        if not isinstance(cutoff, numbers.Real) or not cutoff > 0:
            raise InputError(f"cutoff is {cutoff!r}; give a positive number of standard deviations, such as 3.")
        hint, rng = (
            self._observations.parameters.scale.to_unit(self.posterior._unrounded),
            stream(settle_seed(seed), "match"),
        )
        with one_thread(), working("history matching", self._silent):
            return history_matching.history_match(self._pinned, cutoff, count("n", n), hint, rng)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust the posterior, a sentence each."""
        observations, emulated = self._observations, self._emulated
        with one_thread(), working("checking the fit", self._silent):
            accurate, typical = self._emulator_is_accurate, self._typical
            return [
                *self.problem._data_warnings,
                *self._reading_doubts(),
                *turned_images(self._solution.modular.surrogate, observations.theta(self._best)),
                *filter(None, [self._no_fit_yet]),
                *(self._of_the_posterior() if accurate else ()),
                *identification.of_the_noise(observations),
                *reliability.coarse_grid(self._target.surrogate, observations.theta(self._best), typical),
                *self._misfits,
                *(misfit.strained_settings(observations, typical) if accurate else ()),
                *(() if accurate else reliability.of_a_vague_emulator(self._target)),
                *(reliability.own_scatter(emulated, typical) if emulated else ()),
                *(roughness(self.posterior) if emulated else ()),
                *self._cautions(),
                *reliability.mixing(self.posterior),
            ]

    def summary(self) -> Summary:
        """Estimates and intervals as text, with the warnings at its end."""
        observations = self._observations
        sampled = dict(zip(self._target.unknowns.names, self.posterior._particles.T, strict=True))
        labels = {name: name for name in observations.parameters.names}
        for output, errors in observations.errors.items():
            labels |= {name: f"{LABELS.get(key, key)} of {output}" for key, name in errors.names.items()}
            labels[errors.sd or ""] = f"discrepancy sd of {output}"
        estimates = zip(observations.unknowns.names, self._typical, strict=False)
        rows = [(labels[name], value, sampled.get(name)) for name, value in estimates if name in labels]
        best = None
        if (run := self._best_run) is not None:
            best = dict(zip(observations.parameters.names, run.theta, strict=True))
            best |= {f"noise of {name}": np.sqrt(np.mean(r**2)) for name, r in run.residuals.items()}
        table = estimate_rows(rows, best)
        if best is None:
            table += mode_rows(observations.parameters.names, self.posterior._draws, self._modes)
        zoned = ["The field's times have a zone, so the simulator gets them in UTC."] * bool(self._interface.grid.zoned)
        return summarise([*self._opening(), *zoned], table, self.warnings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self._observations.parameters.names)}; see .summary()>"

    @property
    def _solution(self) -> Solution:
        if self._solved is None:
            raise InputError("The problem has no field, so there is no calibration. Ask result.emulator instead.")
        return self._solved

    @property
    def _target(self) -> LogPosterior[Any]:
        """The density that was sampled: tempered, or with nuisance parameters pinned, or with hyperparameters added."""
        return self.posterior._target

    @cached_property
    def _typical(self) -> Array:
        """The particle of medians, or the optimum."""
        if (optimum := self._solution.optimum) is None:
            return self._target.unknowns.rounded(np.median(self.posterior._particles, axis=0))
        return optimum.target.natural(optimum.point)

    @property
    def _central(self) -> Array:
        """The typical particle; or the best one, if the constraints rule that out."""
        feasible = self._observations.parameters.feasible(self._observations.theta(self._typical[None]))[0]
        return self._typical if feasible else self._best

    @property
    def _best(self) -> Array:
        """The particle that fits best."""
        return self.posterior._particles[np.argmax(self.posterior._population.log_likelihood)]

    @cached_property
    def _emulator_is_accurate(self) -> bool:
        """Whether the emulator's error widens the posterior by less than `VAGUE`. It does, if there is no emulator."""
        target = self._target
        if not target.conditional:
            return target.temperature < VAGUE
        with one_thread():
            return bool(1 + 2 * target.fit(self.posterior._some(500)).emulator_information.mean() < VAGUE)

    @property
    def _modes(self) -> list[Index]:
        """The rows of the draws in each mode. A vague emulator cannot vouch for several, so they then count as one."""
        return self.posterior._modes if self._emulator_is_accurate else [np.arange(len(self.posterior._draws))]

    @cached_property
    def _best_run(self) -> BestRun | None:
        """The best run, which is shown while the emulator is vague."""
        if self._emulated is None or self._emulator_is_accurate:
            return None
        with one_thread():
            return BestRun.of(self._emulated, Misfits.of_the_runs(self._emulated))

    @property
    def _no_fit_yet(self) -> str | None:
        return misfit.no_fit_yet(self._observations, self._best_run) if self._best_run else None

    @cached_property
    def _misfits(self) -> list[str]:
        with one_thread():
            if self._best_run is not None:
                return list(misfit.of_the_best_run(self._observations, self._best_run))
            return list(misfit.misfit(self._target, self._best, self._emulator_is_accurate))

    def _of_the_posterior(self) -> Iterator[str]:
        """The warnings that are drawn from its shape."""
        observations, draws = self._observations, self.posterior._unrounded
        yield from reliability.against_the_prior(observations.parameters, draws)
        yield from reliability.several_modes(observations.parameters.names, draws, self.posterior._modes)
        # Across modes, any parameters that differ between them would seem to be confounded.
        yield from identification.among_parameters(observations.parameters, draws[self.posterior._modes[0]])
        yield from identification.with_discrepancy(
            self._solution.modular, self._typical, observations.theta(self._best)
        )

    @property
    def _pinned(self) -> LogPosterior[Any]:
        """The modular target, with the nuisance parameters fixed at their estimates."""
        return self._solution.modular.with_observations(self._observations.pinned(self._typical))

    def _question(self, x: Any, of: str, output: str | None, planned: bool = False) -> tuple[Question, pd.Index]:
        return questions.question(self._target, x, of, output, self._observations.theta(self._central), planned)

    def _predictive(self, question: Question) -> Predictive | Drawn:
        with one_thread(), working("predicting", self._silent):
            return predictive(self._target, self.posterior._some(PREDICTING), question)

    def _subject(self) -> str:
        rows = sum(measured.count for measured in self._observations.field.outputs.values())
        how, empty = " by optimisation" if self._solution.optimum else "", sum(self.problem._empty_cells.values())
        what = counted(rows, "measurement") + f" ({counted(empty, 'empty cell')} skipped)" * (empty > 0)
        return f"Calibrated {counted(len(self.problem.parameters), 'parameter')} to {what}{how}"

    def _opening(self) -> list[str]:
        if self._emulated is None:
            return [f"{self._subject()}, calling the simulator directly."]
        return [f"{self._subject()}, with an emulator of {counted(len(self._emulated.runs), 'run')}."]

    def _reading_doubts(self) -> list[str]:
        """The warnings that reading the simulator's results gave."""
        surrogate = self._solution.modular.surrogate
        return surrogate.doubts if isinstance(surrogate, Direct) else []

    def _cautions(self) -> Iterator[str]:
        """The warnings that depend on how the posterior was reached."""
        if self._emulated is None:
            yield from reliability.holes(self._target, stream(0, "holes"))
            return
        yield from reliability.beyond_the_runs(self._emulated, self.posterior._draws)
        if not self._emulator_is_accurate:
            yield (
                "The emulator is unsure of the simulator where the posterior lies, which widens the intervals and "
                "may shift them. A Campaign given these runs would add the ones that help most."
            )
