"""Where a calibration looks for fits that its posterior knows nothing of, and for how long."""

from __future__ import annotations

import numpy as np
import torch
from scipy import stats

from seqdesign.calibration.likelihood import UnitPosterior
from seqdesign.calibration.modes import LeastSquares
from seqdesign.calibration.tempering import Tempered
from seqdesign.numerics.arrays import Array
from seqdesign.surrogate.groups import FieldRuns

# Runs that are sparse may have missed a fast variation, so errors between them may be this many times the sds.
SCEPTICISM = 3.0
FREEDOM = 10  # of the test for a match, at most: the emulator's error lies in a few directions, however long the curve
STARTS = 24
CANDIDATES = 300


def may_explore(runs: FieldRuns, fits: bool) -> bool:
    """Whether the runs are still few enough. No budget explores a large or rough prior everywhere, so there is a limit.

    It is higher while nothing fits, and for runs that each show only part of the field vector.
    """
    dimension = len(runs.problem.arguments) - bool(runs.problem.fidelity)
    return len(runs.runs) < (20 + 4 * dimension if fits and runs.whole else 20 + 10 * dimension)


def other_minima(sample: Tempered, rng: np.random.Generator) -> Array:
    """Where a descent on the emulator's mean ends, the emulator is unsure, and the best fit so far could be matched.

    By the emulator's own odds such a match is unlikely. But it knows nothing of symmetry or aliasing, which make
    second modes far likelier than chance. Like all places here, these are particles in unit coordinates.
    """
    field, problem, u = sample.source.emulator, sample.source.problem, _anywhere(sample, STARTS, rng)
    ran = problem.prior.scale.to_unit(problem.theta(field.runs.points))
    starts = np.vstack([rng.permutation(ran)[: STARTS // 2], problem.parameters_of(u)])[:STARTS]
    problem.parameters_of(u)[:] = LeastSquares.under(sample.source, sample.best).descend(starts, 6)[0]
    hidden, distance = _against_the_best(sample, u, SCEPTICISM)
    size = sum(len(view.measured.mean) for view in field.compact.values())
    return u[(hidden > 1) & (distance < stats.chi2.isf(0.01, min(size, FREEDOM)))]


def least_implausible(sample: Tempered, rng: np.random.Generator) -> Array:
    """Places that the emulator rules out without being sure of them, and that would fit best if it were far wrong."""
    u = _anywhere(sample, CANDIDATES, rng)
    hidden, distance = _against_the_best(sample, u, SCEPTICISM**2)
    unsure = np.flatnonzero(hidden > 1)
    return u[unsure[np.argsort((distance / 2 + hidden)[unsure])[: CANDIDATES // 20]]]


def _anywhere(sample: Tempered, n: int, rng: np.random.Generator) -> Array:
    """With θ from the prior and all else as at the best fit."""
    problem, u = sample.source.problem, np.tile(sample.source.unknowns.scale.to_unit(sample.best), (n, 1))
    problem.parameters_of(u)[:] = problem.prior.scale.to_unit(problem.prior.draw(n, rng))
    return u


def _against_the_best(sample: Tempered, u: Array, scepticism: float) -> tuple[Array, Array]:
    """What the emulator hides there, and the squared Mahalanobis distance of its prediction from the best fit's values.

    Its errors are taken to be `scepticism` times what recent runs have shown.
    The measurements themselves would not do for a target, since V would take credit for any misfit. Where the
    simulator fails, nothing is hidden.
    """
    source, particles, parts = sample.source, UnitPosterior(sample.source).natural(u), []
    at_best = next(source.certain().forecasts(sample.best[None], compact=True)).outputs
    problem, instruments = source.problem, source.emulator.instruments(sample.best[None])
    size = max(view.rank * max(view.rank, len(view.measured.mean) // 2) for view in source.emulator.compact.values())
    for forecast in source.forecasts(particles, size, compact=True):
        terms = torch.zeros(2, len(forecast.particles), dtype=torch.float64)
        for name, (mean, covariance) in forecast.outputs.items():
            assert covariance is not None
            here, best = instruments[name].compare(mean), instruments[name].compare(at_best[name][0])
            gap = here.residual - best.residual * (here.noise.diagonal() / best.noise.diagonal()).sqrt()
            total = here.total(covariance, exact=not problem.errors.outputs[name].plain)
            total = total.widened(scepticism * sample.overconfidence**0.5)
            terms += torch.stack([total.hidden, total.quadratic(gap)])
        parts.append(terms)
    hidden, distance = torch.cat(parts, 1).numpy()
    hidden = np.where(problem.prior.allows(problem.parameters_of(particles)), hidden, 0.0)
    return hidden if source.failures is None else np.where(source.failures.at(particles), 0.0, hidden), distance
