"""Calibration in one step, with no campaign."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from seqdesign.calibration.best_run import misfit_temperature
from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.method import Method
from seqdesign.calibration.posterior import Sampling
from seqdesign.calibration.tempering import cautious_target
from seqdesign.errors import InputError, counted
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.observation.model import ObservationModel
from seqdesign.problem.problem import Problem, check_problem
from seqdesign.progress import working
from seqdesign.sampling.smc import QUICK, temper
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.runs import Runs, read_runs
from seqdesign.simulator.signature import Simulator, check_signature
from seqdesign.surrogate.direct import Direct
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.groups import FEWEST_RUNS
from seqdesign.surrogate.misfits import Misfits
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
    interface, observations = problem._interface, problem._observations
    if not interface.space.measured:
        raise InputError("The problem has no field, so there is nothing to calibrate to; give it the measurements.")
    if interface.space.stochastic and runs is None:
        raise InputError("A stochastic simulator cannot be called directly, as its mean is unknown; use a Campaign.")
    how, seed = Method.checked(interface, method, Sampling(sampler, draws), kernel, likelihood), settle_seed(seed)
    if simulator is not None and runs is None:
        check_signature(interface.keywords, simulator)
        surrogate, solution = None, how.solve(LogPosterior(Direct(interface, observations, simulator)), seed)
    elif runs is not None and simulator is None:
        with one_thread(), working("fitting the emulator"):
            target = _emulated(interface, observations, read_runs(interface, runs), how, stream(seed, "fit"))
        surrogate, solution = (
            target.surrogate,
            how.solve_emulated(target, seed, None, partial(cautious_target, seed=seed)),
        )
    else:
        raise InputError(
            "calibrate takes either a simulator, to call directly, or runs=, to emulate; give one of them."
        )
    solution.posterior._population  # noqa: B018  (a simulator's errors belong to this call, not to a later one)
    return Calibration(problem, surrogate, solution)


def _emulated(
    interface: Interface, observations: ObservationModel, runs: Runs, how: Method, rng: np.random.Generator
) -> LogPosterior[Emulated]:
    """The emulators are fitted twice. The first fit gives the noise that weighs the runs, and the second's metric."""
    if len(runs) < FEWEST_RUNS:
        raise InputError(f"The runs table holds {counted(len(runs), 'distinct run')}; an emulator needs at least 3.")
    if not interface.space.at_last_level(runs.points).any():
        raise InputError("The runs table has no run at the last level, which is the one to calibrate.")
    first = LogPosterior(Emulated.fit(interface, observations, runs, rng, how.kernel), uncertain=False)
    typical = np.median(first.natural(temper(first, 200, rng, QUICK).points), axis=0)
    surrogate = Emulated.fit(interface, observations, runs, rng, how.kernel, typical, first.surrogate)
    temperature = 1.0 if how.conditional else misfit_temperature(surrogate, Misfits.of_the_runs(surrogate))
    return LogPosterior(surrogate, temperature, how.conditional)
