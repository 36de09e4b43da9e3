"""The search for fits that the posterior knows nothing of.

It starts once the posterior is known, and it tries these places in turn:

1. The part of the posterior that lies where the simulator is presumed to fail.
2. Gaps: wide stretches of a parameter's prior in which no run lies.
3. The mirror images of the posterior, under symmetries that the runs suggest.
4. The other minima of the emulator's sum of squares, where the emulator is unsure.

A symmetry that is more likely than not is tested sooner, once the emulator is no longer vague.

No budget could rule out every such place in many dimensions. So the search gives up a kind of place after several of
its own runs have found nothing there. Other runs never count toward that. While the best fit is poor, it
tries only the other minima, and then independent descents (`restarts`). If that fit is nearly flat, it fills narrow
gaps first.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from seqdesign.calibration.best_run import BestRun, fits_well
from seqdesign.calibration.tempering import VAGUE, TemperedSample
from seqdesign.design.explored import BORDER, GAP, MINIMUM, MIRROR, Explored
from seqdesign.design.places import among_failures, could_match, in_gaps, least_implausible, other_minima, unknown
from seqdesign.design.policy import runs_about, runs_at
from seqdesign.design.restarts import SLIGHT, Descents
from seqdesign.design.state import DesignState
from seqdesign.design.symmetry import Symmetry, likely_symmetries
from seqdesign.numerics.arrays import Array, Index
from seqdesign.numerics.streams import stream
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits

IMAGES = 24  # particles of a mode that are mirrored
MOST_SYMMETRIES = 30
BORDER_FAILURES = 2  # runs that must fail in the posterior before it is believed to end there


class Places(NamedTuple):
    """Where the search wants runs, and why."""

    purpose: str
    particles: Array  # in the user's units. There may be none.


@dataclass(frozen=True)
class Search:
    """What is left of the search, given a posterior and the runs. It draws from streams of the `seed`.

    Attributes:
        original: The search that `for_design` made this one from, if any. Its sample is the unchanged posterior.
    """

    sample: TemperedSample
    misfits: Misfits
    explored: Explored
    seed: int
    original: Search | None = None

    def for_design(self, sample: TemperedSample, explored: Explored) -> Search:
        """The same search, given a sample that allows for pending runs and lies only where the simulator works."""
        return replace(self, sample=sample, explored=explored, original=self)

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
        kinds = {BORDER: self._border, GAP: self._gaps, MIRROR: self._mirror_images, MINIMUM: self._other_minima}
        for purpose, find in kinds.items():
            if len(particles := find()):
                return Places(purpose, particles)
        return Places("", self.sample.particles[:0])

    def step(self, state: DesignState) -> tuple[Array, str]:
        """The runs that the search wants next, with their purpose. There may be none."""
        if self.may_fit_better:
            if self.sample.widening >= VAGUE and not self.descents.due:
                return state.made[:0], ""
            return self._toward_a_better_fit(state)
        if not self._ready and len(particles := self._probable_images()):
            return runs_about(particles, state), MIRROR
        if not self.unresolved:
            return state.made[:0], ""
        purpose, particles = self.places
        if purpose == BORDER:
            state = replace(state, levels=state.levels.for_any_theta())
        if purpose in (BORDER, GAP):
            return self._runs_at_the_first(particles, state), purpose
        return runs_about(particles, state), purpose

    def _toward_a_better_fit(self, state: DesignState) -> tuple[Array, str]:
        """The search's next runs while the best fit is poor.

        On a wide plateau every descent ends alike, and the emulator is too smooth. So narrow gaps are filled first.
        """
        if self.descents.on_a_plateau and len(points := self._runs_at_the_first(self._gaps(finest=True), state)):
            return points, GAP
        if len(particles := self._other_minima()):
            return runs_about(particles, state), MINIMUM
        return self.descents.step(state)

    def _runs_at_the_first(self, particles: Array, state: DesignState) -> Array:
        return runs_at(self._surrogate.observations.theta(particles[0]), state) if len(particles) else state.made[:0]

    @property
    def _surrogate(self) -> Emulated:
        return self.sample.target.surrogate

    @property
    def _ready(self) -> bool:
        """Whether the posterior is known well enough, and has been run. That of a random simulator may never settle."""
        accurate = self.sample.widening < VAGUE if self._surrogate.space.stochastic else self.sample.settled
        return accurate and bool(self.sample.near(self.explored.theta).any())

    def _rng(self, purpose: str) -> np.random.Generator:
        return stream(self.seed, purpose, len(self.explored.theta))

    def _goes_on(self, purpose: str, times: int = 1) -> bool:
        """Whether the fruitless runs with this purpose are still fewer than `times` the search's patience."""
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

    def _border(self) -> Array:
        """Places that test the region of failure. It is only inferred, and no other run enters it."""
        trials, sample = self.explored.trials(self.misfits, BORDER), (self.original or self).sample
        goes_on = trials.ended.all() and np.isinf(trials.squares).sum() < BORDER_FAILURES
        return among_failures(sample) if goes_on else sample.particles[:0]

    def _gaps(self, finest: bool = False) -> Array:
        return in_gaps(self.sample, self.explored.theta, self._rng(GAP), finest)

    def _probable_images(self) -> Array:
        """The images under symmetries that are more likely than not. Those need not wait for the posterior to settle.

        If they did, a campaign that is cut short would report one mode of two.
        """
        return self._mirror_images(least_log_odds=0.0) if self.sample.widening < VAGUE else self.sample.particles[:0]

    def _mirror_images(self, least_log_odds: float = -np.inf) -> Array:
        """The images of a mode under the likeliest symmetry that has been neither refuted nor followed up."""
        sample, theta_of, rng = self.sample, self._surrogate.observations.theta, self._rng(MIRROR)
        # An emulator of one condition passes wide of distant runs, so only a run can rule out an image.
        possible = unknown if self._surrogate.by_single_conditions else could_match
        ranked = self._symmetries if self._goes_on(MIRROR, 2) else {}
        likeliest = [symmetry for symmetry, odds in ranked.items() if odds > least_log_odds][:MOST_SYMMETRIES]
        for symmetry, rows in itertools.product(likeliest, sample.modes):
            images = sample.particles[rng.choice(rows, IMAGES)]
            theta_of(images)[:] = symmetry(theta_of(images))
            if not self._refuted(symmetry, rows):
                images = images[possible(sample, images)]
                if len(images) > IMAGES / 4:
                    return images
        return sample.particles[:0]

    def _refuted(self, symmetry: Symmetry, mode: Index) -> bool:
        """Whether the runs at a mode's image all fit far worse than the θ that they mirror.

        One value of many cannot show that.
        """
        surrogate, mirrored = self._surrogate, symmetry(self.explored.places(MIRROR))
        if not surrogate.by_single_conditions or not (tests := self.sample.near(mirrored, [mode])).any():
            return False
        particles = np.tile(surrogate.typical, (tests.sum(), 1))
        surrogate.observations.theta(particles)[:] = mirrored[tests]
        expected = np.maximum(self.sample.target.fit(particles).squares, self.misfits.expected.min())
        return bool((self.explored.trials(self.misfits, MIRROR).squares[tests] > expected + self._match).all())

    @cached_property
    def _symmetries(self) -> dict[Symmetry, float]:
        if self.original is not None:
            return self.original._symmetries
        best = self._surrogate.observations.theta(self.sample.best)
        return likely_symmetries(self._surrogate, best)

    def _other_minima(self) -> Array:
        """The emulator's other minima; or, if it has none, the least implausible places.

        The search has least patience with the implausible places, unless the best fit is poor. It has most with minima
        at which the emulator's mean itself fits.
        """
        sample, rng = self.sample, self._rng(MINIMUM)
        if not self._goes_on(MINIMUM, times=3):
            return sample.particles[:0]
        minima = other_minima(sample, self.misfits, rng)
        if not self._goes_on(MINIMUM, times=2):
            return minima[could_match(sample, minima, sd_inflation=0.0)]
        if len(minima) or not self._goes_on(MINIMUM, times=1 if self.fits else 2):
            return minima
        return least_implausible(sample, rng)
