"""How runs fell against what an emulator predicted for them (Bastos and O'Hagan 2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from seqdesign.emulator.emulator import Emulator
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import root, tensor


@dataclass(frozen=True)
class Surprise:
    """N runs that an emulator had not seen, against its joint prediction of them."""

    missed_by: dict[str, float]  # for each output, a run's largest error, as a length in units of the resolution
    standardised: Array  # (N, components of all outputs): each error over its predicted standard deviation
    mahalanobis: float  # eᵀV⁻¹e, which should be near the number of standardised errors


def surprise(emulator: Emulator, points: Array, values: Array) -> Surprise:
    """Runs at `points` (N, D) that gave `values` (N, outputs, G).

    Errors are standardised where the emulator is Gaussian: on its log scale, if it has one, and for a curve by
    component. A value that a log scale rules out is infinitely surprising.
    """
    u, errors, standardised, distance = tensor(emulator.scale.embed(points)), [], [], 0.0
    for i, response in enumerate(emulator.responses.values()):
        seen = tensor(values[:, i])
        errors.append(float(((seen - response.marginal(u)[0]) / response.basis.resolution).norm(dim=1).max()))
        (mean,), (covariance,) = response.process.joint(u[None])
        gap = response.basis.scores(seen) - mean
        standardised.append((gap / covariance.diagonal(dim1=-2, dim2=-1).sqrt().T).numpy())
        distance += float(torch.linalg.solve_triangular(root(covariance), gap.T[..., None], upper=False).square().sum())
    joined = np.hstack(standardised)
    return Surprise(
        dict(zip(emulator.outputs, errors, strict=True)),
        np.where(np.isnan(joined), -np.inf, joined),
        np.nan_to_num(distance, nan=np.inf, posinf=np.inf),
    )


def error_ratios(emulator: Emulator, points: Array, values: Array) -> Array:
    """Each such run's squared error over its predicted variance, both summed in units of the resolution."""
    u, squares, variances = tensor(emulator.scale.embed(points)), np.zeros(len(points)), np.zeros(len(points))
    for i, response in enumerate(emulator.responses.values()):
        (mean, variance), unit = response.marginal(u), response.basis.resolution
        squares += ((tensor(values[:, i]) - mean) / unit).square().sum(1).numpy()
        variances += (variance / unit.square()).sum(1).numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(squares / variances, nan=1e12).clip(0, 1e12)
