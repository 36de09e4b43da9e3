"""A calibration: the posterior of the parameters, and what can be said of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from seqdesign.calibration import checks
from seqdesign.calibration.likelihood import fit_of
from seqdesign.calibration.posterior import Posterior
from seqdesign.calibration.source import Direct, Emulated, Source
from seqdesign.calibration.summary import Summary, counted, summarise
from seqdesign.emulator.field import FieldEmulator
from seqdesign.errors import InputError
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.columns import TableLike
from seqdesign.problem.problem import Problem, check_problem
from seqdesign.problem.runs import read_runs
from seqdesign.problem.simulator import Simulator, check_signature

# Above this many nats hidden, the emulator's uncertainty visibly widens the posterior.
VAGUE = 0.25


class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        problem: What was calibrated.
        posterior: The posterior of the parameters; ``posterior.sample(n)`` draws from it.
    """

    def __init__(self, source: Source, posterior: Posterior) -> None:
        self.problem, self.posterior, self._source = source.problem, posterior, source

    @property
    def estimate(self) -> dict[str, float]:
        """Each parameter's posterior median."""
        return dict(zip(self.problem.parameters, np.median(self.posterior._draws, axis=0).tolist(), strict=True))

    @property
    def noise(self) -> dict[str, float]:
        """Each output's noise standard deviation; the root mean square, if it was given by row."""
        return {name: measured.noise for name, measured in self.problem.field.outputs.items()}

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust the posterior, a sentence each."""
        draws, population = self.posterior._draws, self.posterior._population
        with one_thread():
            found = [
                *checks.against_the_prior(self.problem.prior, draws),
                *checks.several_modes(self.problem.parameters, draws),
                *checks.coarse_grid(self.problem, self._source.run_near(draws[np.argmax(population.log_likelihood)])),
                *checks.misfit(self._source, draws, population.log_likelihood),
                *self._cautions(),
            ]
        if not population.mixed:
            found.append("The sampler did not mix well, so the intervals are rough; try a simpler parametrisation.")
        return found

    def summary(self) -> Summary:
        """Estimates and intervals as text, with the warnings at its end."""
        return summarise(self._opening(), self.problem.parameters, self.posterior._draws, self.warnings)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.problem.parameters)}; see .summary()>"

    def _subject(self) -> str:
        rows = sum(measured.rows for measured in self.problem.field.outputs.values())
        return f"Calibrated {counted(len(self.problem.parameters), 'parameter')} to {counted(rows, 'measurement')}"

    def _opening(self) -> list[str]:
        if isinstance(self._source, Emulated):
            return [f"{self._subject()}, with an emulator of {counted(len(self._source.emulator.runs), 'run')}."]
        return [f"{self._subject()}, calling the simulator directly."]

    def _cautions(self) -> list[str]:
        """The warnings that depend on how the posterior was reached."""
        if not isinstance(self._source, Emulated):
            return list(checks.holes(self._source, stream(0, "holes")))
        if fit_of(self._source, self.posterior._draws[:500]).hidden.mean() <= VAGUE:
            return []
        return [
            "The emulator is unsure of the simulator where the posterior lies, which widens the intervals and may "
            "shift them. A Campaign given these runs would add the ones that help most."
        ]


def calibrate(
    problem: Problem,
    simulator: Simulator | None = None,
    *,
    runs: TableLike | None = None,
    method: str = "bayes",
    seed: int | None = None,
) -> Calibration:
    """The posterior of the parameters, from a cheap simulator or from runs that are already made.

    Args:
        problem: What to calibrate.
        simulator: Called directly, for some 50,000 values of the parameters; the posterior is then exact.
        runs: A table of runs to emulate instead: a path, a DataFrame or a dict of columns.
        method: ``"bayes"``.
        seed: Fixes every random choice.
    """
    check_problem(problem)
    check_method(method)
    seed = settle_seed(seed)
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
        with one_thread():
            source = Emulated(FieldEmulator.fit(problem, made, stream(seed, "fit")))
    else:
        raise InputError(
            "calibrate takes either a simulator, to call directly, or runs=, to emulate; give one of them."
        )
    posterior = Posterior(source, seed)
    posterior._population  # noqa: B018  (a simulator's errors belong to this call, not to a later one)
    return Calibration(source, posterior)


def check_method(method: str) -> None:
    if method != "bayes":
        raise InputError(f'method is {method!r}; this version offers only "bayes".')
