"""What the runs themselves say of the fit, with no emulator in between."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from seqdesign.numerics.arrays import Array
from seqdesign.observation.covariance import noise_ratio
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.groups import FieldRuns


def implausible(squares: float, count: int) -> bool:
    """Whether so many standardised residuals miss by more than half as much again, and chance cannot explain it."""
    return squares > 1.5**2 * count and bool(stats.chi2.sf(squares, count) < 1e-3)


def unexplained(problem: Problem, particle: Array, by_output: Array) -> float:
    """How much of the outputs' rᵀΣ⁻¹r a better θ might remove; zero if they fit as well as can be expected.

    Noise that is inferred swells to cover any misfit, so there the sign is residuals of half the signal's size.
    """
    total = 0.0
    for (name, measured), squares in zip(problem.field.outputs.items(), by_output, strict=True):
        n, noise = len(measured.mean), float(noise_ratio(problem, name, particle[None])[0]) * measured.noise
        if measured.known or measured.replicates:
            total += (squares - n) * implausible(squares, n)
        elif noise * np.sqrt(squares / n) > measured.spread / 2:
            total += n / 2
    return total


def hopeful(problem: Problem, particle: Array) -> Array:
    """The particle with any noise that has swollen to cover a misfit put back to what a fit might leave.

    Under the swollen noise all the runs look about as good as each other, and no step downhill seems worth taking.
    """
    particle = particle.copy()
    for name, measured in problem.field.outputs.items():
        if (noise := problem.errors.outputs[name].noise) is not None and not measured.replicates:
            j = problem.unknowns.names.index(noise)
            particle[j] = measured.spread / 8 if particle[j] > measured.spread / 2 else particle[j]
    return particle


@dataclass(frozen=True)
class BestRun:
    """The run with the least sum of squares, of runs that each give the whole field vector."""

    theta: Array
    readings: dict[str, Array]  # what the instrument would have shown at each setting
    residuals: dict[str, Array]  # of the merged measurements, on the errors' scale
    white: dict[str, Array]  # Σ^(−½) times them
    by_output: Array  # rᵀΣ⁻¹r
    unexplained: float

    @classmethod
    def of(cls, runs: FieldRuns) -> BestRun | None:
        """None if a run gives only part of the field vector."""
        if not runs.whole:
            return None
        problem, best, typical = runs.problem, int(np.where(runs.last, runs.squares, np.inf).argmin()), runs.typical
        readings, residuals, white = (dict[str, Array]() for _ in range(3))
        for name, misfit in runs.misfits.items():
            instrument = ErrorDistribution(problem, name, typical[None])
            readings[name] = instrument.reading(runs.at_settings(name)[[best]])[0]
            on_scale = problem.errors.outputs[name].scale.forward(instrument.inside(readings[name]))
            residuals[name], white[name] = instrument.measured.mean - on_scale, misfit.white[best].numpy()
        by_output = runs.by_output[:, best]
        theta = problem.theta(runs.runs.points[best])
        return cls(theta, readings, residuals, white, by_output, unexplained(problem, typical, by_output))


def misfit_temperature(runs: FieldRuns) -> float:
    """Where the search for the temperature starts while no run fits.

    A better fit may be as far off as the misfit is large. From here the temperature falls only as far as the emulator
    knows all that region.
    """
    best = BestRun.of(runs)
    return 1.0 if best is None else max(1.0, best.unexplained / len(runs.problem.parameters))
