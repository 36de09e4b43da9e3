"""The emulator under hyperparameters that differ from one particle to the next, as joint calibration needs.

A particle scales each correlation length, and the variance, by a factor. All else stays as fitted.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import common_evidence
from seqdesign.gp.conditioning import Conditioned
from seqdesign.numerics.tensors import add_diagonal, tensor
from seqdesign.surrogate.conditions import Crossed
from seqdesign.surrogate.view import FieldView, Moments


def factor_priors(response: Response) -> list[Any]:
    """Priors on the D + 1 factors. They put the lengths back under the prior that they were fitted with."""
    (centres, sds), fitted = response.training.hyperprior.lengths, response.process.kernel.log_length[-1].numpy()
    lengths = (stats.lognorm(sd, scale=np.exp(shift)) for shift, sd in zip(centres - fitted, sds, strict=True))
    return [*lengths, stats.lognorm(1.5)]


def varied_moments(view: FieldView, response: Response, theta: Tensor, factors: Tensor) -> tuple[Moments, Tensor]:
    """The field vector at θ (P, p) under `factors` (P, D + 1), and the restricted log likelihood (P,) of the runs.

    The variance's factor multiplies its best value at those lengths.
    """
    process, size, d, factor = view.process, len(theta), view.conditions.shape[1], factors[:, -1:]
    groups, group, evidence = len(process.kernel), process.group, common_evidence(response.training, process.y)
    hyperparameters = process.kernel.hyperparameters.repeat(size, 1, 1)
    hyperparameters[..., process.kernel.columns("log_length")] += factors[:, None, :-1].log()
    kernel = process.kernel.with_hyperparameters(hyperparameters.flatten(0, 1))
    found = Conditioned.on(kernel, process.sites, evidence.h, process.y[None])

    def own(values: Tensor) -> Tensor:
        """From (P · J, ..., K), each component under its own kernel: (P, ..., K)."""
        return values.unflatten(0, (size, groups)).movedim(1, -2)[..., group, torch.arange(len(group))]

    points = Crossed(process, tensor(view.scale[:d].embed(view.conditions))).points(
        view.scale[d:].to_unit(theta, torch)
    )
    at = kernel.features(points.repeat_interleave(groups, 0))
    link = kernel.between(kernel.features(process.sites.u), at, kernel.directions(process.sites))
    explained = torch.linalg.solve_triangular(found.cholesky, link, upper=False)
    nugget = kernel.nugget.variance[:, None] if view.noise else 0.0
    left = add_diagonal(kernel.between(at, at) - explained.mT @ explained, nugget).unflatten(0, (size, groups))
    left.diagonal(dim1=-2, dim2=-1).clamp_(min=1e-16)
    latent = left[:, group] * (own(found.variance) * factor)[..., None, None]
    moments = view.moments_from(own(found.coefficients + explained.mT @ found.residual), latent)

    columns = evidence.size // len(process.sites)
    variance = found.variance.sum(1, keepdim=True).expand_as(found.variance) if evidence.pooled else found.variance
    terms = own(found.log_evidence(variance))[:, :columns] - found.dof / 2 * (factor.log() + 1 / factor)
    return moments, terms.sum(1)
