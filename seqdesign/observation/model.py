"""The observation model: the measurements, the model of their errors, and what is unknown of that model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqdesign.numerics.arrays import Array, Index, Rows
from seqdesign.observation.errors import Errors
from seqdesign.observation.field import Field
from seqdesign.observation.measurements import positive
from seqdesign.observation.noise.model import without_gain
from seqdesign.parameters.margins import is_distribution
from seqdesign.parameters.space import ParameterSpace


@dataclass(frozen=True, eq=False)
class ObservationModel:
    """The measurements and their errors. It does not know whether values come from the simulator or an emulator.

    A *particle* is θ followed by the nuisance parameters that have priors, such as an unknown noise level.

    Attributes:
        parameters: The space of θ.
        field: The measurements. It has no outputs if the problem has no measurements.
        errors: Each output's noise model and discrepancy.
        nuisances: Each nuisance parameter's name → its value or its prior.
    """

    parameters: ParameterSpace
    field: Field
    errors: Mapping[str, Errors]
    nuisances: Mapping[str, Any]

    @cached_property
    def unknowns(self) -> ParameterSpace:
        """The space of the particles."""
        return self.parameters.joined({name: one for name, one in self.nuisances.items() if is_distribution(one)})

    @property
    def has_discrepancy(self) -> bool:
        return any(errors.sd for errors in self.errors.values())

    def inputs_of(self, output: str) -> tuple[str, ...]:
        """The names of the inputs that an output depends on."""
        return tuple(one.name for one in self.errors[output].inputs)

    def theta(self, particles: Rows) -> Rows:
        """The columns of θ, as a view of particles (..., unknowns)."""
        return particles[..., : len(self.parameters.names)]

    def nuisance(self, name: str, particles: Array) -> Array:
        """A nuisance parameter under each particle: (P,), or (1,) if it is fixed."""
        if name in self.unknowns.names:
            return particles[:, self.unknowns.names.index(name)]
        return np.array([self.nuisances[name]])

    def settings(self, output: str, particles: Array) -> dict[str, Array]:
        """The settings of an output's errors, such as ``sd`` and ``gain``. Each is (P or 1, rows or 1)."""
        errors, given = self.errors[output], self.field.outputs[output].rows.given
        return (
            {key: np.full((1, 1), value) for key, value in errors.numbers.items()}
            | {key: column[None] for key, column in given.items() if key != "covariance"}
            | {key: self.nuisance(name, particles)[:, None] for key, name in errors.names.items()}
        )

    def noise_ratio(self, output: str, particles: Array) -> Array:
        """Each particle's noise over the nominal noise of `Measurements`: (P,), or (1,) if the noise is known."""
        errors, measured = self.errors[output], self.field.outputs[output]
        if measured.known:
            return np.ones(1)
        if errors.noise is not None and errors.model.constant_sd:
            return self.nuisance(errors.noise, particles) / measured.noise
        return np.array([np.sqrt(np.mean(self._sds(output, one) ** 2)) for one in particles]) / measured.noise

    def resolution(self, output: str, particle: Array) -> Array:
        """The change in the simulator's value (n,) that moves each measurement by one sd of its noise."""
        scale, sds = self.errors[output].scale, self._sds(output, particle)
        gain = self.settings(output, particle[None]).get("gain", np.ones((1, 1)))[0]
        return sds / np.abs(gain) / scale.slope(scale.inverse(self.field.outputs[output].mean), sds)

    def pinned(self, particle: Array) -> ObservationModel:
        """This model with the nuisance parameters fixed at a particle's."""
        return replace(self, nuisances={name: self.nuisance(name, particle[None]).item() for name in self.nuisances})

    def without(self, rows: Index) -> ObservationModel:
        """This model without some rows of the field's tables. An output with no row left is no longer measured."""
        kept = {y: m.without(rows) for y, m in self.field.outputs.items() if not np.isin(m.rows.number, rows).all()}
        return replace(self, field=replace(self.field, outputs=kept))

    def unpooled(self) -> ObservationModel:
        """This model with replicates kept apart, so that each row is a location of its own."""
        outputs = {name: measured.unpooled() for name, measured in self.field.outputs.items()}
        return replace(self, field=replace(self.field, outputs=outputs))

    def extended(self, output: str, x: Array) -> ObservationModel:
        """This model with one output only, whose locations go on to x (N, conditions + curve) for prediction."""
        return replace(self, field=self.field.extended(output, x))

    def _sds(self, output: str, particle: Array) -> Array:
        """The errors' sd (n,) on their own scale, if the simulator's values are close to the measurements."""
        model, measured = self.errors[output].model, self.field.outputs[output]
        if model.constant_sd or measured.known:
            return np.sqrt(measured.variance) * self.noise_ratio(output, particle[None])[0]
        settings = without_gain(self.settings(output, particle[None]))
        return positive(np.sqrt(model.variance(measured.mean[None], **settings))[0])
