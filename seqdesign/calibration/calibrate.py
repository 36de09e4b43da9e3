"""Calibration in one step, with no campaign."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqdesign.calibration.best_run import misfit_temperature
from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.method import Method
from seqdesign.errors import InputError, counted
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.problem import Problem, check_problem
from seqdesign.progress import working
from seqdesign.sampling.smc import QUICK, temper
from seqdesign.simulator.runs import Runs, read_runs
from seqdesign.simulator.signature import Simulator, check_signature
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.groups import FieldRuns
from seqdesign.surrogate.surrogate import Direct, Emulated, Source
from seqdesign.tables.table import TableLike


def calibrate(
    problem: Problem,
    simulator: Simulator | None = None,
    *,
    runs: TableLike | None = None,
    method: str = "bayes",
    seed: int | None = None,
    sampler: str = "smc",
    draws: int = 4000,
    kernel: Any = "auto",
    likelihood: str = "tempered",
) -> Calibration:
    """The posterior of the parameters, from a cheap simulator or from runs that are already made.

    Args:
        problem: What to calibrate.
        simulator: Called directly, for some 50,000 values of the parameters; the posterior is then exact.
        runs: A table of runs to emulate instead: a path, a DataFrame or a dict of columns.
        method: ``"bayes"`` samples the noise and the discrepancy with the parameters; ``"map"`` optimises them all;
            ``"joint"`` samples the emulator's hyperparameters too.
        seed: Fixes every random choice.
        sampler: ``"smc"`` or ``"metropolis"``.
        draws: The size of the sample. The work is about proportional to it.
        kernel: The emulator's, as in `Emulator.fit`.
        likelihood: ``"tempered"``, or Damblin's ``"conditional"``: how the emulator's error enters the posterior.
    """
    check_problem(problem)
    if not problem.calibrates:
        raise InputError("The problem has no field, so there is nothing to calibrate to; give it the measurements.")
    if problem.stochastic and runs is None:
        raise InputError("A stochastic simulator cannot be called directly, as its mean is unknown; use a Campaign.")
    how, seed = Method.checked(problem, method, sampler, kernel, likelihood, draws), settle_seed(seed)
    source: Source
    if simulator is not None and runs is None:
        check_signature(problem, simulator)
        source = Direct(problem, simulator)
    elif runs is not None and simulator is None:
        made = read_runs(problem, runs)
        if len(made) < 3:
            raise InputError(
                f"The runs table holds {counted(len(made), 'distinct run')}; an emulator needs at least 3."
            )
        if not problem.at_last_level(made.points).any():
            raise InputError("The runs table has no run at the last level, which is the one to calibrate.")
        with one_thread(), working("fitting the emulator"):
            source = _emulated(problem, made, how, stream(seed, "fit"))
    else:
        raise InputError(
            "calibrate takes either a simulator, to call directly, or runs=, to emulate; give one of them."
        )
    posterior, optimum = how.solve(source, seed)
    posterior._population  # noqa: B018  (a simulator's errors belong to this call, not to a later one)
    return Calibration(source, posterior, optimum)


def _emulated(problem: Problem, runs: Runs, how: Method, rng: np.random.Generator) -> Emulated:
    """Fitted twice: the first fit gives the noise that weighs the runs, and the metric for the second."""
    first = FieldEmulator.fit(FieldRuns(problem, runs, how.kernel), rng)
    target = UnitPosterior(Emulated(first, uncertain=False))
    typical = np.median(target.natural(temper(target, 200, rng, QUICK).points), axis=0)
    field = FieldEmulator.fit(first.raised(FieldRuns(problem, runs, how.kernel, typical)), rng, first)
    temperature = 1.0 if how.conditional else misfit_temperature(field.fitted_to)
    return Emulated(field, conditional=how.conditional, temperature=temperature)
