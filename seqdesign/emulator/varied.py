"""The emulator under hyperparameters that differ from one particle to the next, as joint calibration needs.

A particle scales each correlation length, and the variance, by a factor. Families, warps and nuggets stay as fitted.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from seqdesign.emulator.evidence import LEAST_VARIANCE, Sites, with_nugget
from seqdesign.emulator.fitting import leading
from seqdesign.emulator.response import Response
from seqdesign.emulator.tuning import Hyperprior
from seqdesign.emulator.view import Belief, FieldView
from seqdesign.numerics.tensors import add_diagonal, half_log_det, tensor
from seqdesign.problem.scale import Scale


def factor_priors(response: Response, scale: Scale) -> list[Any]:
    """Priors on the D + 1 factors. They put the lengths back under the prior that they were fitted with."""
    kernel, vague = response.process.kernel, Hyperprior.vague(scale)
    shifts = vague.centre[: kernel.dimension] - kernel.settings[-1, : kernel.dimension].numpy()
    return [
        *(stats.lognorm(sd, scale=np.exp(shift)) for shift, sd in zip(shifts, vague.sd, strict=False)),
        stats.lognorm(1.5),
    ]


def varied_belief(view: FieldView, theta: Tensor, factors: Tensor) -> tuple[Belief, Tensor]:
    """The field vector at θ (P, p) under `factors` (P, D + 1), and the restricted log likelihood (P,) of the runs.

    The variance's factor multiplies its best value at those lengths.
    """
    process, size = view.process, len(theta)
    (groups, runs, _), dimension, group = process.cholesky.shape, process.kernel.dimension, process.group
    settings = process.kernel.settings.repeat(size, 1, 1)
    settings[..., :dimension] += factors[:, None, :-1].log()
    kernel = replace(process.kernel, settings=settings.flatten(0, 1))
    points = torch.cat(
        [tensor(view.conditions).expand(size, -1, -1), theta[:, None].expand(-1, len(view.conditions), -1)], -1
    )
    at = kernel.features(view.scale.embed(points, torch).repeat_interleave(groups, 0))
    link = kernel.between(kernel.features(process.u), at, kernel.directions(process.u, process.along))

    nugget = kernel.nugget[:, None] if view.noise else 0.0
    cholesky, failed = torch.linalg.cholesky_ex(with_nugget(kernel.among(process.u, process.along), kernel.nugget))
    cholesky[failed > 0] = torch.eye(runs, dtype=cholesky.dtype)
    columns = torch.cat([Sites.of_values(process.u, process.along).h, process.y], 1).expand(len(cholesky), -1, -1)
    white = torch.linalg.solve_triangular(cholesky, torch.cat([columns, link], -1), upper=False)
    ones, y, explained = white.split([1, len(group), at.shape[1]], -1)
    mass = ones.square().sum(1, keepdim=True)
    level = ones.mT @ y / mass
    residual = y - ones * level

    def own(values: Tensor) -> Tensor:
        """From (P · J, ..., K), each component under its own kernel: (P, ..., K)."""
        return values.unflatten(0, (size, groups)).movedim(1, -2)[..., group, torch.arange(len(group))]

    best, factor = own(residual.square().sum(1)) / (runs - 1) + LEAST_VARIANCE, factors[:, -1:]
    left = add_diagonal(kernel.between(at, at) - explained.mT @ explained, nugget).unflatten(0, (size, groups))
    left.diagonal(dim1=-2, dim2=-1).clamp_(min=1e-16)
    belief = view.belief_from(own(level + explained.mT @ residual), left[:, group] * (best * factor)[..., None, None])

    spread = (half_log_det(cholesky) + mass.log()[:, 0, 0] / 2).unflatten(0, (size, groups))[:, group]
    terms = -(runs - 1) / 2 * ((best * factor).log() + 1 / factor) - spread
    evidence = terms[:, : leading(process.y, not view.noise).shape[1]].sum(1)
    return belief, torch.where(failed.unflatten(0, (size, groups)).any(1), -torch.inf, evidence)
