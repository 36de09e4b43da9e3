"""The search for fits that the posterior knows nothing of.

It starts once the posterior is roughly known, and it tries these places in turn:

1. Gaps: wide stretches of a parameter's prior in which no run lies.
2. The mirror images of the posterior, under symmetries that the runs suggest.
3. The other minima of the emulator's sum of squares, where the emulator is unsure.

No budget could rule out every such place in many dimensions. So the search gives up a kind of place after several of
its own runs in a row have found nothing there. Other runs never count toward that. If the best fit is poor,
independent descents come before all of these.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from seqdesign.calibration.best_run import BestRun, fits_well
from seqdesign.calibration.least_squares import LeastSquares
from seqdesign.calibration.tempering import VAGUE, TemperedSample
from seqdesign.design.explored import GAP, MINIMUM, MIRROR, Explored
from seqdesign.design.policy import runs_about, runs_at
from seqdesign.design.restarts import SLIGHT, Descents
from seqdesign.design.state import DesignState
from seqdesign.design.symmetry import Symmetry, likely_symmetries
from seqdesign.numerics.arrays import Array, Index, Mask
from seqdesign.numerics.streams import stream
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits

# Runs that are sparse may have missed a fast variation, so errors between them may be this many times the sds.
SD_INFLATION = 3.0
MOST_DOF = 10  # of the test for a match, at most: the emulator's error lies in a few directions, however long the curve
WIDEST_GAP = 0.3  # the share of a parameter's prior that may lie between one run's value and the next
STARTS = 24
CANDIDATES = 300


class Places(NamedTuple):
    """Where the search wants runs, and why."""

    purpose: str
    particles: Array  # in the user's units. There may be none.


@dataclass(frozen=True)
class Search:
    """What is left of the search, given a posterior and the runs. It draws from streams of the `seed`."""

    sample: TemperedSample
    misfits: Misfits
    explored: Explored
    seed: int

    @property
    def unresolved(self) -> int | None:
        """How many places are left to try. None while the posterior is too vague to look for others."""
        return len(self.places.particles) if self._ready else None

    @cached_property
    def fits(self) -> bool:
        """Whether the best fit so far accounts for the measurements. While the emulator is vague, a run must."""
        if self.sample.widening < VAGUE:
            return fits_well(self.sample)
        best = BestRun.of(self._surrogate, self.misfits)
        return best is None or not best.unexplained

    @cached_property
    def descents(self) -> Descents:
        return Descents(self._surrogate, self.misfits, self.explored)

    @property
    def may_fit_better(self) -> bool:
        """Whether the best fit is poor, and descents have yet to agree that there is no better one."""
        return not self.fits and not self.descents.agree

    @cached_property
    def places(self) -> Places:
        """The first kind of place that is left to try."""
        kinds = (GAP, self._gaps), (MIRROR, self._mirror_images), (MINIMUM, self._other_minima)
        for purpose, find in kinds:
            if len(particles := find()):
                return Places(purpose, particles)
        return Places("", self.sample.particles[:0])

    def step(self, state: DesignState) -> tuple[Array, str]:
        """The runs that the search wants next, with their purpose. There may be none."""
        if self.may_fit_better:
            if self.sample.widening >= VAGUE and not self.descents.due:
                return state.made[:0], ""
            if not len(particles := self._other_minima()):
                return self.descents.step(state)
            return runs_about(particles, state), MINIMUM
        if not self.unresolved:
            return state.made[:0], ""
        purpose, particles = self.places
        if purpose == GAP:
            return runs_at(self._surrogate.observations.theta(particles[0]), state), GAP
        return runs_about(particles, state), purpose

    @property
    def _surrogate(self) -> Emulated:
        return self.sample.target.surrogate

    @property
    def _ready(self) -> bool:
        """Whether the posterior is known well enough. That of a random simulator may never settle."""
        return self.sample.widening < VAGUE if self._surrogate.space.stochastic else self.sample.settled

    def _rng(self, purpose: str) -> np.random.Generator:
        return stream(self.seed, purpose, len(self.explored.theta))

    def _goes_on(self, purpose: str, times: int = 1) -> bool:
        """Whether too few of the latest runs with this purpose have been fruitless for the search to give it up."""
        surrogate, least = self._surrogate, self.misfits.expected.min()
        # Runs from before the best fit was found were looking for something else.
        good = self.misfits.theta[self.misfits.expected <= least + max(self._match, SLIGHT * least)]
        trials = self.explored.since(good).trials(self.misfits, purpose)
        patience = max(3, self.explored.theta.shape[1] // 3) * (len(surrogate.emulators) + len(self.sample.modes) - 1)
        patience *= times + (times > 1 and not surrogate.by_single_conditions)  # one value of many tells less
        # To match a fit that may be no more than a plateau is to find nothing.
        return trials.fruitless(least, -np.inf if self.may_fit_better else self._match) < patience

    @property
    def _match(self) -> float:
        """How far above the least a sum of squares may be, at a θ that fits about as well as the best."""
        roughness = sum(float(view.roughness.sum()) for view in self._surrogate.views.values())
        return float(stats.chi2.isf(1e-4, self.explored.theta.shape[1])) + 4 * roughness

    def _gaps(self) -> Array:
        """Draws from the prior that lie in a gap, from the one that does most to close the gaps."""
        particles = _anywhere(self.sample, 1000, self._rng(GAP))
        theta, works = self._surrogate.observations.theta(particles), _elsewhere(self.sample, particles)
        depth = np.zeros(len(theta))
        for draws, values in zip(theta.T, np.sort(self.explored.theta, 0).T, strict=True):
            stretch, untried = np.searchsorted(values, draws), works & ~np.isin(draws, values)
            shares = np.bincount(stretch, untried) / len(draws)
            for wide in np.flatnonzero(shares > WIDEST_GAP):
                ranks = stats.rankdata(draws[inside := untried & (stretch == wide)]) / len(draws)
                depth[inside] += np.minimum(ranks, shares[wide] - ranks) + 1e-9
        return particles[np.argsort(-depth)[: np.count_nonzero(depth)]]

    def _mirror_images(self) -> Array:
        """The images of a mode under the likeliest symmetry that has been neither refuted nor followed up."""
        sample, theta_of, rng = self.sample, self._surrogate.observations.theta, self._rng(MIRROR)
        # An emulator of one condition passes wide of distant runs, so only a run can rule out an image.
        sd_inflation = None if self._surrogate.by_single_conditions else SD_INFLATION
        for symmetry, rows in itertools.product(self._symmetries if self._goes_on(MIRROR, 2) else (), sample.modes):
            images = sample.particles[rng.choice(rows, STARTS)]
            theta_of(images)[:] = symmetry(theta_of(images))
            if not self._refuted(symmetry, rows):
                images = images[_could_match(sample, images, sd_inflation)]
                if len(images) > STARTS / 4:
                    return images
        return sample.particles[:0]

    def _refuted(self, symmetry: Symmetry, mode: Index) -> bool:
        """Whether runs at the image of a mode have all fitted badly. One value of many cannot show that."""
        tests = self.sample.near(symmetry(self.explored.places(MIRROR)), [mode])
        squares = self.explored.trials(self.misfits, MIRROR).squares[tests]
        missed = tests.any() and squares.min() > self.misfits.expected.min() + self._match
        return bool(missed and self._surrogate.by_single_conditions)

    @cached_property
    def _symmetries(self) -> list[Symmetry]:
        return likely_symmetries(self._surrogate, self._surrogate.observations.theta(self.sample.best))[
            : CANDIDATES // 10
        ]

    def _other_minima(self) -> Array:
        """The emulator's other minima; or, if it has none, the least implausible places.

        The search persists for twice as long while the best fit is poor. It persists for three times as long at minima
        where the emulator's mean itself fits.
        """
        sample, rng = self.sample, self._rng(MINIMUM)
        if not self._goes_on(MINIMUM, times=3):
            return sample.particles[:0]
        minima = other_minima(sample, rng)
        if not self._goes_on(MINIMUM, times=2):
            return minima[_could_match(sample, minima, sd_inflation=0.0)]
        if len(minima) or not self._goes_on(MINIMUM, times=1 if self.fits else 2):
            return minima
        return least_implausible(sample, rng)


def other_minima(sample: TemperedSample, rng: np.random.Generator) -> Array:
    """Particles at and about the minima of the emulator's sum of squares, where the best fit so far could be matched.

    By the emulator's own odds such a match is unlikely. But it knows nothing of aliasing or of hidden symmetries, which
    make second modes far likelier than chance. One run at a minimum does not settle its weight, so the posterior's own
    scatter is laid about each.
    """
    target, particles = sample.target, _anywhere(sample, STARTS, rng)
    theta_of, parameters = target.observations.theta, target.parameters
    ran = target.surrogate.space.theta(target.surrogate.runs.points)
    starts = parameters.scale.to_unit(np.vstack([rng.permutation(ran)[: STARTS // 2], theta_of(particles)])[:STARTS])
    minima = LeastSquares.under(target, sample.best).descend(starts, 6)[0]
    minima = minima[~sample.near(parameters.interior_at(minima))]
    draws, particles = theta_of(sample.population.points[sample.modes[0]]), particles[: len(minima)].repeat(2, 0)
    scatter = rng.choice(draws, len(minima)) - draws.mean(0)
    theta_of(particles)[:] = parameters.interior_at(np.vstack([minima, minima + scatter]))
    return particles[_could_match(sample, particles)]


def least_implausible(sample: TemperedSample, rng: np.random.Generator) -> Array:
    """Particles where the emulator is unsure, and that would fit best if it were far wrong."""
    particles = _anywhere(sample, CANDIDATES, rng)
    information, distance = _against_the_best(sample, particles, SD_INFLATION**2)
    unsure = np.flatnonzero((information > 1) & _elsewhere(sample, particles))
    return particles[unsure[np.argsort((distance / 2 + information)[unsure])[: CANDIDATES // 20]]]


def _anywhere(sample: TemperedSample, n: int, rng: np.random.Generator) -> Array:
    """Particles with θ from the prior, and the nuisance parameters of the best fit."""
    parameters, particles = sample.target.parameters, np.tile(sample.best, (n, 1))
    sample.target.observations.theta(particles)[:] = parameters.rounded(parameters.draw(n, rng))
    return particles


def _elsewhere(sample: TemperedSample, particles: Array) -> Mask:
    """Which particles lie away from the posterior, and where the simulator can be run."""
    target, theta = sample.target, sample.target.observations.theta(particles)
    allowed = target.parameters.feasible(theta) & ~sample.near(theta)
    return allowed if target.failures is None else allowed & ~target.failures.at(particles)


def _could_match(sample: TemperedSample, particles: Array, sd_inflation: float | None = SD_INFLATION) -> Mask:
    """Which particles lie elsewhere, where the emulator is unsure and the best fit's values are plausible.

    Without an `sd_inflation`, any values count as plausible.
    """
    possible = _elsewhere(sample, particles)
    if possible.any():
        information, distance = _against_the_best(sample, particles[possible], sd_inflation or 0.0)
        size = sum(len(view.measured.mean) for view in sample.target.surrogate.compact.values())
        limit = stats.chi2.isf(0.01, min(size, MOST_DOF)) + 2 * len(sample.target.parameters.names)
        possible[possible] = (information > 1) & ((distance < limit) | (sd_inflation is None))
    return possible


def _against_the_best(sample: TemperedSample, particles: Array, sd_inflation: float) -> tuple[Array, Array]:
    """The emulator's information at each particle, and the squared Mahalanobis distance from the best fit's values.

    The emulator's errors are taken to be `sd_inflation` times what recent runs have shown. The distance is not taken
    from the measurements themselves, since V would then take credit for any misfit.
    """
    surrogate, parts, sd_factor = sample.target.surrogate, [], sample.overconfidence**0.5
    at_best = next(surrogate.forecasts(sample.best[None], compact=True, uncertain=False))
    size = max(view.rank * max(view.rank, len(view.measured.mean) // 2) for view in surrogate.compact.values())
    for forecast in surrogate.forecasts(particles, size, compact=True):
        terms = torch.zeros(2, len(forecast.particles), dtype=torch.float64)
        for name, (mean, covariance) in forecast.outputs.items():
            assert covariance is not None
            errors = at_best.errors[name]
            here, best = errors.compare(mean), errors.compare(at_best.outputs[name][0])
            gap = here.residual - best.residual * (here.noise.diagonal() / best.noise.diagonal()).sqrt()
            total = covariance.scaled(here.slope).plus(here.noise, exact=not errors.spec.plain)
            unsure, wide = (total.inflated(sd_factor * one) for one in (max(sd_inflation, SD_INFLATION), sd_inflation))
            terms += torch.stack([unsure.information, wide.quadratic(gap)])
        parts.append(terms)
    information, distance = torch.cat(parts, 1).numpy()
    return information, distance
