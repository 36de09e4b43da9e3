"""Σ, the covariance of the measurements about the simulator, for P particles (or for one that stands for all)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from seqdesign.gp.families import isotropic
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal, half_log_det, root, tensor
from seqdesign.observation.noise.model import GAIN_AND_OFFSET
from seqdesign.problem.field_tables import positive
from seqdesign.problem.problem import Problem


@dataclass(frozen=True)
class Noise:
    variance: Tensor  # (P or 1, n): independent noise
    bias: Tensor | None = None  # (P or 1, n, n): the discrepancy's covariance, and any of the noise's that is dense

    @property
    def independent(self) -> bool:
        return self.bias is None

    @cached_property
    def half_log_det(self) -> Tensor:
        return self.variance.log().sum(-1) / 2 if self.bias is None else half_log_det(self._cholesky)

    def whiten(self, columns: Tensor) -> Tensor:
        """Σ^(−½) applied to (P or 1, n, k)."""
        if self.bias is None:
            return columns * self.variance.rsqrt()[..., None]
        if len(self._cholesky) == 1:  # one solve, and no copy of the factor for each particle
            flat = torch.linalg.solve_triangular(self._cholesky[0], columns.transpose(0, 1).flatten(1), upper=False)
            return flat.unflatten(1, (len(columns), -1)).transpose(0, 1)
        return torch.linalg.solve_triangular(self._cholesky, columns, upper=False)

    def solve(self, residual: Tensor) -> Tensor:
        """Σ⁻¹r for residuals (P, n)."""
        if self.bias is None:
            return residual / self.variance
        if len(self._cholesky) == 1:
            return torch.cholesky_solve(residual.T, self._cholesky[0]).T
        return torch.cholesky_solve(residual[..., None], self._cholesky)[..., 0]

    def gram(self, loadings: Tensor, slope: Tensor) -> Tensor:
        """The diagonal (P or 1, K) of AᵀΣ⁻¹A, for the loadings (n, K) times a slope (P or 1, n) on each row."""
        assert self.bias is None
        return (slope.square() / self.variance) @ loadings.square()

    def diagonal(self) -> Tensor:
        return self.variance if self.bias is None else self.variance + self.bias.diagonal(dim1=1, dim2=2)

    def draw(self, n: int, rng: np.random.Generator) -> Tensor:
        """One for each particle, or n under the only one."""
        normals = tensor(rng.standard_normal((n, self.variance.shape[-1])))
        return normals * self.variance.sqrt() if self.bias is None else (self._cholesky @ normals[..., None])[..., 0]

    def times(self, factor: float) -> Noise:
        if factor == 1:
            return self
        return replace(self, variance=self.variance * factor, bias=None if self.bias is None else self.bias * factor)

    def added_to(self, matrix: Tensor) -> Tensor:
        """`matrix` (P or 1, n, n) + Σ."""
        total = matrix if self.bias is None else matrix + self.bias
        return add_diagonal(total.expand(max(len(total), len(self.variance)), -1, -1), self.variance)

    def plus(self, variance: Tensor) -> Noise:
        """With more independent variance (P or 1, n). If that is none, it keeps its factor."""
        return replace(self, variance=self.variance + variance) if variance.any() else self

    @cached_property
    def _cholesky(self) -> Tensor:
        return root(self.added_to(self.variance.new_zeros(1, 1, 1)))


def settings_of(problem: Problem, output: str, particles: Array) -> dict[str, Array]:
    """The settings of an output's errors, each (P or 1, rows or 1)."""
    errors, given = problem.errors.outputs[output], problem.field.outputs[output].rows.given
    return (
        {key: np.full((1, 1), value) for key, value in errors.numbers.items()}
        | {key: column[None] for key, column in given.items() if key != "covariance"}
        | {key: problem.setting(name, particles)[:, None] for key, name in errors.names.items()}
    )


def noise_sds(problem: Problem, output: str, particle: Array) -> Array:
    """The errors' standard deviation (n,) at each setting, on their own scale, if the measurements are about right."""
    model, measured = problem.errors.outputs[output].model, problem.field.outputs[output]
    if model.constant_sd or measured.known:
        return np.sqrt(measured.variance) * noise_ratio(problem, output, particle[None])[0]
    own = {key: one for key, one in settings_of(problem, output, particle[None]).items() if key not in GAIN_AND_OFFSET}
    return positive(np.sqrt(model.variance(measured.mean[None], **own))[0])


def resolution_at(problem: Problem, output: str, particle: Array, share: float = 1.0) -> Array:
    """A share of that noise, as a change in the simulator's value."""
    scale, sds = problem.errors.outputs[output].scale, share * noise_sds(problem, output, particle)
    gain = settings_of(problem, output, particle[None]).get("gain", np.ones((1, 1)))[0]
    return sds / np.abs(gain) / scale.slope(scale.inverse(problem.field.outputs[output].mean), sds)


def noise_ratio(problem: Problem, output: str, particles: Array) -> Array:
    """Each particle's noise over the level that the measurements were merged at: (P,), or (1,) if they agree."""
    errors, measured = problem.errors.outputs[output], problem.field.outputs[output]
    if measured.known:
        return np.ones(1)
    if errors.noise is not None and errors.model.constant_sd:
        return problem.setting(errors.noise, particles) / measured.noise
    return np.array([np.sqrt(np.mean(noise_sds(problem, output, one) ** 2)) for one in particles]) / measured.noise


def bias_sd(problem: Problem, output: str, particles: Array) -> Array:
    name = problem.errors.outputs[output].sd
    return np.zeros(1) if name is None else problem.setting(name, particles)


def bias(problem: Problem, output: str, particles: Array) -> Tensor | None:
    """The discrepancy's prior covariance (P or 1, n, n) between the output's settings."""
    errors, field = problem.errors.outputs[output], problem.field
    if errors.sd is None:
        return None
    x = field.locations(output)
    features = [np.zeros((1, len(x), 1))]
    for one, length in zip(errors.inputs, errors.lengths, strict=True):
        name, column = one.name, x[:, one.column]
        # Any two categories are a distance of one apart.
        coordinates = (column[:, None] == np.unique(column)) / 2**0.5 if name in problem.levels else column[:, None]
        features.append((coordinates - coordinates.mean(0)) / problem.setting(length, particles)[:, None, None])
    size = max(len(part) for part in features)
    joined = torch.cat([tensor(part).expand(size, -1, -1) for part in features], -1)
    return (
        isotropic("matern52").forward(joined, joined) * tensor(bias_sd(problem, output, particles))[:, None, None] ** 2
    )
