"""E*[E f], Var*[E f] and E*[Var f]: E over the inputs, and E* over what the emulator leaves open."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from seqdesign.analysis import closed_form
from seqdesign.analysis.study import REPLICATES, Study
from seqdesign.emulator.response import Response
from seqdesign.gp.process import Process
from seqdesign.gp.sites import Sites
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.numerics.tensors import chunks, tensor

TOLERANCE = 1e-7  # of the rounding in the closed form of the variance


def moments(study: Study, response: Response) -> tuple[Array, str]:
    """The three (3, G), and how they were found."""
    normal, scale = study.distribution.normal, study.emulator.scale
    closed = (
        normal is not None and closed_form.applies(response) and not (scale.logged | (scale.category_counts > 0)).any()
    )
    rng, found = stream(study.seed, "moments"), []
    for member in response.members:
        if closed and normal is not None and len(member.cholesky) == 1:
            mean, covariance = tensor(scale.to_unit(normal[0])), tensor(normal[1] / np.outer(scale.width, scale.width))
            found.append(_closed(study, response, member, mean, covariance, rng))
        else:
            found.append((_sampled(study, response, member, rng), "quasi-Monte Carlo"))
    means, of_mean, variance = torch.stack([figures for figures, _ in found], 1)
    mixed = means.mean(0), of_mean.mean(0) + means.var(0, correction=0), variance.mean(0).clamp_min(0)
    return torch.stack(mixed).numpy(), max(how for _, how in found)


def _closed(
    study: Study, response: Response, member: Process, mean: Tensor, covariance: Tensor, rng: np.random.Generator
) -> tuple[Tensor, str]:
    centre, of_mean, scatter, left, rounding = closed_form.moments(member, mean, covariance)
    loadings, how = response.basis.loadings, "closed form"
    centre, of_mean = response.basis.moments(centre, of_mean)
    total = ((loadings @ scatter) * loadings).sum(1) + loadings.square() @ left
    if rounding > TOLERANCE:  # predictions do not suffer so, and can be integrated instead
        root = closed_form.square_root(covariance)[:, len(mean) - len(study.distribution.varying) :]
        if root.shape[1] <= 5:
            nodes, weights = closed_form.hermite(root.shape[1])
            u, how = mean + nodes @ root.T, "closed form, with quadrature for the variance"
        else:
            u, how = (
                study.unit(study.distribution.draw(2**17, rng)),
                "closed form, with quasi-Monte Carlo for the variance",
            )
            weights = u.new_full((len(u),), 1 / len(u))
        total = _averages(response, member, u, weights, centre)[1]
    return torch.stack([centre, of_mean, total - of_mean]), how


def _sampled(study: Study, response: Response, member: Process, rng: np.random.Generator) -> Tensor:
    """The variance of the mean includes the Monte Carlo error."""
    process, members = member, len(response.members)
    cost = process.cholesky.numel() / 50 + response.footprint * (process.kernel.cost + process.y.shape[1] / 50)
    n = _power_of_two(2e8 / (REPLICATES * members * cost), 256, 2**14)
    sets = [study.unit(study.distribution.draw(n, rng)) for _ in range(REPLICATES)]
    near, weights = response.basis.values(member.marginal(sets[0][:64])[0]).mean(0), sets[0].new_full((n,), 1 / n)
    shifts, squares = torch.stack([_averages(response, member, u, weights, near) for u in sets], 1)
    width = 1 if response.basis.shift is None else len(near)
    pairs = _power_of_two(math.sqrt(4e7 / (members * len(process.cholesky) * (1 + width / 50))), 256, 4096)
    of_mean = _variance_of_average(response, member, study.unit(study.distribution.draw(pairs, rng)))
    shift = shifts.mean(0)
    return torch.stack([near + shift, of_mean + shifts.var(0) / REPLICATES, squares.mean(0) - shift**2 - of_mean])


def _averages(response: Response, member: Process, u: Tensor, weights: Tensor, centre: Tensor) -> Tensor:
    """The weighted averages (2, G) of E*[f − centre] and E*[(f − centre)²] over the points."""
    total = centre.new_zeros(2, len(centre))
    for rows in chunks(torch.arange(len(u)), response.footprint):
        mean, variance = response.basis.exact_moments(*member.marginal(u[rows]))
        total += weights[rows] @ torch.stack([mean - centre, (mean - centre).square() + variance])
    return total


def _variance_of_average(response: Response, member: Process, u: Tensor) -> Tensor:
    """Var* (G,) of the average of f over the points."""
    process, kernel, basis = member, member.kernel, response.basis
    (mean, explained, unsure), features = member.parts(Sites(u)), kernel.features(u)
    slope = basis.linearised(mean @ basis.loadings.T)[1]
    weights = (torch.ones_like(u[:, :1]) if slope is None else slope) / len(u)
    prior = sum(
        (weights[rows] * (kernel.between(features[:, rows], features) @ weights)).sum(1)
        for rows in chunks(torch.arange(len(u)), features[..., 0].numel())
    )
    left = prior - (explained.mT @ weights).square().sum(1) + (unsure.mT @ weights).square().sum(1)
    return (left.clamp_min(0)[process.group].T * process.variance * basis.loadings.square()).sum(1)


def _power_of_two(about: float, least: int, most: int) -> int:
    return int(min(most, max(least, 2 ** math.floor(math.log2(about)))))
