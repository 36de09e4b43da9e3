"""Emulators whose hyperparameters differ from one particle to the next, as in Kennedy and O'Hagan (2001).

A particle scales each correlation length, and the variance, by a factor. All else stays as fitted.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from seqdesign.emulator.selection import common_evidence
from seqdesign.gp.conditioning import Conditioned
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal
from seqdesign.parameters.space import ParameterSpace
from seqdesign.surrogate.conditions import Crossed
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.surrogate import Forecast, pieces
from seqdesign.surrogate.view import Part


class Joint(Emulated):
    @cached_property
    def unknowns(self) -> ParameterSpace:
        """The priors of the lengths' factors put the lengths back under the prior that they were fitted with."""
        priors: dict[str, Any] = {}
        for one in self.emulators:
            for output, response in one.responses.items():
                centres, sds = response.training.hyperprior.lengths
                medians = np.exp(centres - response.process.kernel.log_length[-1].numpy())
                factors = [*map(stats.lognorm, sds, 0 * sds, medians), stats.lognorm(1.5)]
                priors |= zip(_names(output, one.group.condition, len(sds)), factors, strict=True)
        return self.observations.unknowns.joined(priors)

    def forecasts(
        self, particles: Array, extra: int = 0, compact: bool = False, uncertain: bool = True
    ) -> Iterator[Forecast]:
        if not uncertain:
            yield from super().forecasts(particles, extra, compact, uncertain)
            return
        size = max(3 * part.process.cholesky.numel() for view in self.views.values() for part in view.parts)
        for piece in pieces(
            particles, self.footprint + extra + size, self.observations, self.observations.field.outputs
        ):
            outputs, evidence = dict[str, Any](), piece.new_zeros(len(piece))
            for output, view in self.views.items():
                u = view.unit(self.observations.theta(piece))
                found = [_varied(part, u, self._factors(part, output, piece)) for part in view.parts]
                outputs[output] = view.assembled([(scores, latent) for scores, latent, _ in found])
                evidence += sum(term for *_, term in found)
            yield Forecast(piece.numpy(), outputs, self.errors(piece.numpy(), compact=False), evidence)

    def _factors(self, part: Part, output: str, particles: Tensor) -> Tensor:
        """An emulator that was fitted only for a prediction has no unknowns, so its factors are one."""
        names, known = _names(output, part.group.condition, part.process.sites.u.shape[1]), self.unknowns.names
        if names[0] not in known:
            return particles.new_ones(len(particles), len(names))
        return particles[:, [*map(known.index, names)]]


def _names(output: str, condition: int | None, dimension: int) -> list[str]:
    label = output if condition is None else f"{output}_condition{condition}"
    return [*(f"emulator_length_{label}_{i}" for i in range(dimension)), f"emulator_variance_{label}"]


def _varied(part: Part, u: Tensor, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What `Part.moments` gives under `factors` (P, D + 1), and then the restricted log likelihood (P,) of the runs.

    The variance's factor multiplies its best value at those lengths.
    """
    process, size, factor = part.process, len(u), factors[:, -1:]
    groups, group, evidence = len(process.kernel), process.group, common_evidence(part.response.training, process.y)
    hyperparameters = process.kernel.hyperparameters.repeat(size, 1, 1)
    hyperparameters[..., process.kernel.columns("log_length")] += factors[:, None, :-1].log()
    kernel = process.kernel.with_hyperparameters(hyperparameters.flatten(0, 1))
    found = Conditioned.on(kernel, process.sites, evidence.h, process.y[None])

    def own(values: Tensor) -> Tensor:
        """From (P · J, ..., K), each component under its own kernel: (P, ..., K)."""
        return values.unflatten(0, (size, groups)).movedim(1, -2)[..., group, torch.arange(len(group))]

    at = kernel.features(Crossed(process, part.x).points(u).repeat_interleave(groups, 0))
    link = kernel.between(kernel.features(process.sites.u), at, kernel.directions(process.sites))
    explained = torch.linalg.solve_triangular(found.cholesky, link, upper=False)
    nugget = kernel.nugget.variance[:, None] if part.noise else 0.0
    left = add_diagonal(kernel.between(at, at) - explained.mT @ explained, nugget).unflatten(0, (size, groups))
    left.diagonal(dim1=-2, dim2=-1).clamp_(min=1e-16)
    latent = left[:, group] * (own(found.variance) * factor)[..., None, None]
    columns = evidence.size // len(process.sites)
    variance = found.variance.sum(1, keepdim=True).expand_as(found.variance) if evidence.pooled else found.variance
    terms = own(found.log_evidence(variance))[:, :columns] - found.dof / 2 * (factor.log() + 1 / factor)
    return own(found.coefficients + explained.mT @ found.residual), latent, terms.sum(1)
