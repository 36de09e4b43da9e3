"""The best fit among the runs, and whether it fits the measurements."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from seqdesign.calibration.residuals import patterned, pooled, quantile_residuals
from seqdesign.calibration.tempering import TemperedSample
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.model import ObservationModel
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits

TOO_LARGE = 1.5  # the root mean square of residuals, over that of the noise


def implausible(squares: float, count: int) -> bool:
    """Whether standardised residuals have a root mean square that is too large, and chance cannot explain it."""
    return squares > TOO_LARGE**2 * count and bool(stats.chi2.sf(squares, count) < 1e-3)


def unexplained(observations: ObservationModel, particle: Array, by_output: Array) -> float:
    """How much of the outputs' rᵀΣ⁻¹r a better θ might remove. It is zero if they *fit*.

    Inferred noise grows to cover any misfit. So there the sign of a misfit is residuals of half the signal's size.
    """
    total = 0.0
    for (name, measured), squares in zip(observations.field.outputs.items(), by_output, strict=True):
        n, noise = len(measured.mean), float(observations.noise_ratio(name, particle[None])[0]) * measured.noise
        if measured.known or measured.replicates:
            total += (squares - n) * implausible(squares, n)
        elif noise * np.sqrt(squares / n) > measured.spread / 2:
            total += n / 2
    return total


def fits_well(sample: TemperedSample) -> bool:
    """Whether the best particle accounts for the measurements as well as can be expected.

    Inferred noise may have grown to cover a misfit. The residuals then follow a pattern, and are too large beside their
    own scatter from one neighbour to the next.
    """
    target, observations, best = sample.target, sample.target.observations, sample.best
    if unexplained(observations, best, sample.fit.by_output[:, sample.population.log_likelihood.argmax()]):
        return False
    for name, measured in observations.field.outputs.items():
        if not measured.known and observations.errors[name].sd is None:
            residuals = pooled(measured, quantile_residuals(target, best, name)[1])
            if patterned(observations, name, residuals, least_correlation=1 - 1 / TOO_LARGE**2):
                return False
    return True


def reset_inflated_noise(observations: ObservationModel, particle: Array) -> Array:
    """The particle, with any noise that has grown to cover a misfit set back to what a good fit might leave.

    Under the inflated noise all the runs look about equally good, and no step downhill seems worth taking.
    """
    particle = particle.copy()
    for name, measured in observations.field.outputs.items():
        if (noise := observations.errors[name].noise) is not None and not measured.replicates:
            j = observations.unknowns.names.index(noise)
            particle[j] = measured.spread / 8 if particle[j] > measured.spread / 2 else particle[j]
    return particle


@dataclass(frozen=True)
class BestRun:
    """Of the values of θ that were run at the last level, the one with the least expected sum of squares."""

    theta: Array
    readings: dict[str, Array]  # what the instrument would have shown at each location
    residuals: dict[str, Array]  # of the merged measurements, on the errors' scale
    white: dict[str, Array]  # Σ^(−½) times them
    by_output: Array  # rᵀΣ⁻¹r
    unexplained: float

    @classmethod
    def of(cls, surrogate: Emulated, misfits: Misfits) -> BestRun | None:
        """None if the runs say too little for there to be a best: if the emulator's error there exceeds the misfit."""
        best = np.lexsort((misfits.expected, ~misfits.run))[0]
        observations, by_output = surrogate.observations, misfits.by_output[:, best]
        if not misfits.run[best] or misfits.unseen[best] > by_output.sum():
            return None
        readings, residuals, white = (dict[str, Array]() for _ in range(3))
        for name, values in misfits.values.items():
            errors = ErrorDistribution(observations, name, surrogate.typical[None])
            readings[name] = errors.reading(values[[best]])[0]
            residuals[name] = errors.measured.mean - errors.spec.scale.forward(errors.inside(readings[name]))
            white[name] = errors.compare(tensor(values[[best]])).white[0].numpy()
        excess = unexplained(observations, surrogate.typical, by_output)
        return cls(misfits.theta[best], readings, residuals, white, by_output, excess)


def misfit_temperature(surrogate: Emulated, misfits: Misfits) -> float:
    """Where the search for the temperature starts while no run fits.

    A better fit may be as far off as the misfit is large. From here the temperature falls only as far as the emulator
    knows all that region.
    """
    best = BestRun.of(surrogate, misfits)
    return 1.0 if best is None else max(1.0, best.unexplained / len(best.theta))
