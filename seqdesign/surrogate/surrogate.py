"""What calibration asks of a surrogate: the simulator's values at the measurements, with their uncertainty."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.measurements import Measurements
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.interface import Interface
from seqdesign.surrogate.covariance import Covariance


@dataclass(frozen=True)
class Forecast:
    """The *field vector* under P particles: the simulator's value at each location that was measured."""

    particles: Array
    outputs: Mapping[str, tuple[Tensor, Covariance | None]]  # the mean (P, n), and its covariance if it is uncertain
    errors: Mapping[str, ErrorDistribution]  # how each output's measurements scatter about it
    log_evidence: Tensor | float = 0.0  # of the runs, if the particles hold the emulator's hyperparameters
    # For each output that is rough, the part of its covariance that more runs would not remove.
    roughness: Mapping[str, Covariance] = field(default_factory=dict)


class Surrogate(Protocol):
    """Emulators of the runs, or the simulator itself."""

    interface: Interface
    observations: ObservationModel
    exact: bool  # whether its values are the simulator's own

    @property
    def unknowns(self) -> ParameterSpace:
        """The space of the particles: θ, the nuisance parameters, and then any unknowns of the surrogate's own."""

    @property
    def costly(self) -> bool:
        """Whether a particle costs so much that the sampler should use fewer."""

    def forecasts(
        self, particles: Array, extra: int = 0, compact: bool = False, uncertain: bool = True
    ) -> Iterator[Forecast]:
        """The field vector, for a few particles at a time.

        Args:
            extra: How many more numbers the caller's own work on a particle takes, so that memory stays flat.
            compact: Whether a few combinations of the measurements may stand for them, with the same sums of squares.
            uncertain: False leaves out the covariance, and ignores any unknowns of the surrogate's own.
        """

    def with_observations(self, observations: ObservationModel) -> Self:
        """The same surrogate for a variation of its observation model."""

    def run_near(self, point: Array) -> Array:
        """What the simulator returns (outputs, G) under the point's condition, at or near its θ."""


def pieces(
    particles: Array, size: int, observations: ObservationModel, measured: Mapping[str, Measurements]
) -> tuple[Tensor, ...]:
    """The particles in pieces that keep memory flat, if each takes `size` numbers besides its Σ."""
    errors, sizes = observations.errors, {name: len(one.mean) for name, one in measured.items()}
    size += max(3 * n * n if errors[name].dense else n // 2 for name, n in sizes.items())
    # A Kalman filter's steps are taken one by one, so it needs many particles to a step.
    return chunks(tensor(particles), size // 4 if any(errors[name].filtered for name in sizes) else size)


def interpolation_error(surrogate: Surrogate, output: str, locations: Array, theta: Array) -> Array:
    """About how wrong (n,) an output is at locations between the points of the simulator's grid, near θ (p,)."""
    interface, error = surrogate.interface, np.zeros(len(locations))
    experiment, d = interface.space.experiment_of(locations), len(interface.space.inputs)
    for own in (np.flatnonzero(experiment == one) for one in np.unique(experiment)):
        curve = surrogate.run_near(np.append(locations[own[0], :d], theta))[interface.outputs.index(output)]
        error[own] = np.abs(interface.grid.roughness(locations[own, d:], curve)) - 1e-9 * np.nanmax(np.abs(curve))
    return error
