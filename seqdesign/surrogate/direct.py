"""The simulator itself as the surrogate. It has no uncertainty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.observation.model import ObservationModel
from seqdesign.parameters.space import ParameterSpace
from seqdesign.simulator.interface import Interface
from seqdesign.simulator.returned import read_value
from seqdesign.simulator.signature import Simulator
from seqdesign.surrogate.covariance import Covariance
from seqdesign.surrogate.surrogate import Forecast, pieces


@dataclass
class Direct:
    interface: Interface
    observations: ObservationModel
    simulator: Simulator
    doubts: list[str] = field(default_factory=list)  # the warnings that reading its results has given
    exact = True
    costly = True

    def __post_init__(self) -> None:
        field = self.observations.field
        self._weights = {name: self.interface.weights_to(field.locations(name)) for name in field.outputs}

    @property
    def unknowns(self) -> ParameterSpace:
        return self.observations.unknowns

    def forecasts(
        self, particles: Array, extra: int = 0, compact: bool = False, uncertain: bool = True
    ) -> Iterator[Forecast]:
        interface, observations, field = self.interface, self.observations, self.observations.field
        space = replace(interface.space, conditions=field.conditions)  # a prediction adds conditions of its own
        shape = len(field.conditions), len(interface.outputs), len(interface.grid)
        for piece in pieces(particles, int(np.prod(shape)) + extra, observations, field.outputs):
            # Particles that differ only in their nuisance parameters share their runs.
            theta, which = np.unique(observations.theta(piece.numpy()), axis=0, return_inverse=True)
            values = np.full((len(theta), *shape), np.nan)
            points = space.at_every_condition(theta).reshape(len(theta), len(field.conditions), -1)
            for i in np.flatnonzero(observations.parameters.meets_constraints(theta)):
                values[i] = [self.run_near(point) for point in points[i]]
            outputs: dict[str, tuple[Tensor, Covariance | None]] = {}
            for name, weights in self._weights.items():
                nodes = field.outputs[name].condition.repeat(np.diff(weights.indptr)), weights.indices
                terms = values[:, :, interface.outputs.index(name)][:, *nodes] * weights.data
                outputs[name] = tensor(np.add.reduceat(terms, weights.indptr[:-1], 1)[which.ravel()]), None
            errors = {name: ErrorDistribution(observations, name, piece.numpy()) for name in outputs}
            yield Forecast(piece.numpy(), outputs, errors)

    def with_observations(self, observations: ObservationModel) -> Direct:
        return replace(self, observations=observations)

    def run_near(self, point: Array) -> Array:
        experiment = self.interface.experiment_at(point)
        value = self.simulator(**experiment.arguments(self.interface.space.values_at(point)))
        return read_value(experiment, value, derivatives=False, doubts=self.doubts)
