"""What a criterion is shown when it chooses a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from botorch.models.model import Model

from seqdesign.calibration.tempering import TemperedSample
from seqdesign.design.levels import Levels
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.failures import Failures
from seqdesign.surrogate.misfits import Misfits


@dataclass(frozen=True)
class Knowledge:
    """What the runs so far say of the posterior, for the default criterion to act on.

    Attributes:
        sample: The posterior, where the simulator works.
        misfits: The misfit at each θ that has been run.
        checking: Whether the next run must test the last fidelity level near the posterior.
    """

    sample: TemperedSample
    misfits: Misfits
    checking: bool


@dataclass(frozen=True)
class DesignState:
    """The campaign so far. Arrays are in the user's units, and a point's columns are ``problem.arguments``.

    Attributes:
        problem: The user's `Problem`. It is here for their own criteria; the built-in ones never read it.
        surrogate: The emulators, with the variance that they will have once the pending runs are in.
        particles: Draws of θ and the nuisance parameters from the posterior; or without measurements, from the prior.
        made: Every point that was asked for or given, pending ones too.
        chosen: Those of them that the criterion chose, in order.
        pending: Those that have no value yet.
        rng: The only source of randomness that a criterion should use, so that a seed fixes the campaign.
        levels: The fidelity levels that a run may be made at, with their costs and where they fail.
        knowledge: None without measurements.
        cautious: Whether runs are to keep to the successes' trust regions, where the simulator fails in a region.
    """

    problem: Any
    surrogate: Emulated
    particles: Array
    made: Array
    chosen: Array
    pending: Array
    rng: np.random.Generator
    levels: Levels
    knowledge: Knowledge | None
    cautious: bool = False

    @property
    def space(self) -> DesignSpace:
        return self.surrogate.space

    @property
    def failures(self) -> Failures:
        """Where the last level fails. No particle is there, and the search does not go there."""
        return self.levels.failures[-1]

    @property
    def draws(self) -> Array:
        """The particles' θ, (N, parameters)."""
        return self.surrogate.observations.theta(self.particles)

    @property
    def model(self) -> Model:
        """The emulator as a BoTorch model over points."""
        return self.surrogate.shared.emulator.model
