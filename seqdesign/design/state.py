"""What a criterion is shown when it chooses a run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from botorch.models.model import Model

from seqdesign.design.levels import Levels
from seqdesign.design.policy import Aim
from seqdesign.numerics.arrays import Array
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.failures import Failures


@dataclass(frozen=True)
class DesignState:
    """The campaign so far. Arrays are in the user's units, and a point's columns are ``problem.arguments``.

    Attributes:
        field: The emulator at the field's settings, with the variance it will have once the pending runs are in.
        aim: What this run is for, with draws from the current posterior.
        made: Every point asked for or given, pending ones too.
        chosen: Those of them that the criterion chose, in order.
        pending: Those that have no value yet.
        rng: The only source of randomness a criterion should use, so that a seed fixes the campaign.
        failures: Where the simulator fails. No particle is there, and the search does not go there.
        levels: What each fidelity costs, and where it fails; None without any.
    """

    field: FieldEmulator
    aim: Aim
    made: Array
    chosen: Array
    pending: Array
    rng: np.random.Generator
    failures: Failures
    levels: Levels | None = None

    @property
    def particles(self) -> Array:
        """θ, then whatever is unknown of the noise and the discrepancy."""
        return self.aim.particles

    @property
    def problem(self) -> Problem:
        return self.field.problem

    @property
    def draws(self) -> Array:
        """The particles' θ, (N, parameters)."""
        return self.problem.parameters_of(self.particles)

    @property
    def model(self) -> Model:
        """The emulator as a BoTorch model over points."""
        return self.field.emulator.model
