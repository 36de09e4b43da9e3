"""Expected improvement of the sum of squares, and the three designs of Damblin et al. (2018) that use it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.utils.sampling import draw_sobol_normal_samples
from botorch.utils.transforms import t_batch_mode_transform
from scipy.stats import qmc
from torch import Tensor

from seqdesign.design.first import first_size
from seqdesign.design.hypercube import maximin_hypercube
from seqdesign.design.search import best_theta
from seqdesign.design.state import DesignState
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.observation.covariance import resolution_at
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.emulated import FieldEmulator

Weights = dict[str, ErrorDistribution]  # output → its errors under one particle, which weight its squares


class ExpectedImprovement(AcquisitionFunction):
    """EI(θ) = E[(m − SS(θ))₊], over joint draws of the emulator at all the field's settings.

    SS is weighted by the noise. Every θ gets the same quasi-random draws, so EI is a smooth function of it.
    """

    def __init__(
        self, field: FieldEmulator, noise: Weights, least: float, seed: int, draws: int = 256, distrust: float = 1.0
    ) -> None:
        super().__init__(model=field.emulator.model)
        self._field, self._noise, self.least = field, noise, least
        ranks = [view.rank for view in field.compact.values()]
        normals = draw_sobol_normal_samples(sum(ranks), draws, dtype=torch.float64, seed=seed)
        self._size = max(len(view.measured.mean) * (draws + view.rank) for view in field.compact.values()) // 4
        self._normals = (normals.T * distrust**0.5).split(ranks)

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """EI (...) at θ = X (..., 1, p)."""
        return (self.least - self._sums(X)).clamp_min(0).mean(-1)

    def guide(self, X: Tensor) -> Tensor:
        """EI where it is positive. Where it is zero, the (negative) improvement of the lowest draw of SS."""
        improvement = self.least - self._sums(X)
        return improvement.clamp_min(0).mean(-1) + improvement.amax(-1).clamp_max(0)

    def _sums(self, X: Tensor) -> Tensor:
        """Draws of SS, (..., draws)."""
        sums, theta = [], X.reshape(-1, X.shape[-1]).to(torch.float64)
        for piece in self._field.pieces(theta, extra=self._size):
            total = theta.new_zeros(())
            for (name, view), normals in zip(self._field.compact.items(), self._normals, strict=True):
                moments = view.moments(piece)
                misfit = self._noise[name].compare(moments.mean)
                residual = misfit.residual[..., None] - misfit.carried(moments.covariance).root() @ normals
                total = total + misfit.noise.whiten(residual).square().sum(1)
            sums.append(total)
        return torch.cat(sums).reshape(*X.shape[:-2], -1)


def expected_squares(field: FieldEmulator, noise: Weights, theta: Array) -> Array:
    """E[SS(θ)] = rᵀΣ⁻¹r + tr Σ⁻¹V at θ (P, p). Where every condition has been run, it is the SS that was seen."""

    size = max(view.rank * len(view.measured.mean) for view in field.compact.values())

    def at(piece: Tensor) -> Tensor:
        total = piece.new_zeros(len(piece))
        for name, view in field.compact.items():
            moments = view.moments(piece)
            misfit = noise[name].compare(moments.mean)
            columns = torch.cat([misfit.residual[..., None], misfit.carried(moments.covariance).root()], -1)
            total += misfit.noise.whiten(columns).square().sum((1, 2))
        return total

    return torch.cat([at(piece) for piece in field.pieces(tensor(theta), size)]).numpy() if len(theta) else theta[:, 0]


def by_variance(variance: Array, sensitivity: Array) -> int:
    """The first one-at-a-time rule: the condition where the emulator is least sure at the chosen θ."""
    return int(np.argmax(variance))


def by_tradeoff(variance: Array, sensitivity: Array) -> int:
    """The second: that variance times the variance of the emulator's mean over the prior, each over its largest."""
    tiny = np.finfo(float).tiny
    return int(np.argmax(variance / max(variance.max(), tiny) * (sensitivity / max(sensitivity.max(), tiny))))


def variances(field: FieldEmulator, noise: Weights, theta: Array, prior_draws: Array) -> tuple[Array, Array]:
    """For each condition, V(Y(x, θ)) at one θ (p,), and V(μ(x, T)) over T in `prior_draws`.

    Both are in units of a single measurement's noise at that output, summed over what one run there returns.
    """
    totals = np.zeros((2, len(field.problem.field.conditions)))
    for name, view in field.compact.items():
        unit = np.mean(resolution_at(field.problem, name, noise[name].particles[0]) ** 2)
        unit *= view.measured.noise**2 / view.measured.variance.mean()
        here = view.moments(tensor(theta[None])).covariance.diagonal()[0]
        across = torch.cat([view.mean(piece) for piece in field.pieces(tensor(prior_draws))]).var(0)
        for total, values in zip(totals, (here, across), strict=True):
            np.add.at(total, view.measured.condition, values.numpy() / unit)
    return totals[0], totals[1]


def choose_grid(state: DesignState) -> Array:
    """Every condition at the θ of greatest EI, where m is the least SS seen."""
    problem = state.problem
    theta, counts = np.unique(problem.theta(state.made), axis=0, return_counts=True)
    whole = counts >= len(problem.field.conditions)
    return problem.at_every_condition(_improving(state, theta[whole] if whole.any() else theta)[None])


def choose_one(rule: Callable[[Array, Array], int], state: DesignState) -> Array:
    """One condition, by `rule`, at the θ of greatest EI.

    No SS is ever seen whole, so m is the least E[SS] over the θ chosen so far, and the first is the posterior mean.
    """
    problem = state.problem
    if len(problem.field.conditions) == 1:
        return choose_grid(state)
    theta = _improving(state, problem.theta(state.chosen)) if len(state.chosen) else _central(state)
    prior_draws = problem.prior.placed(qmc.Sobol(len(theta), rng=state.rng).random(256))
    return np.append(problem.field.conditions[rule(*variances(state.field, _noise(state), theta, prior_draws))], theta)


def grid_size(problem: Problem) -> int:
    """A first grid has at least p + 1 values of θ, and no fewer runs than any other first design."""
    m = len(problem.field.conditions)
    return m * max(len(problem.parameters) + 1, math.ceil(first_size(problem) / m))


def first_grid(problem: Problem, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """Every condition at each θ of a maximin Latin hypercube: n runs, rounded up to a whole grid."""
    size = math.ceil(n / len(problem.field.conditions))
    return problem.at_every_condition(problem.prior.placed(maximin_hypercube(size, len(problem.parameters), rng)))


def _improving(state: DesignState, tried: Array) -> Array:
    noise = _noise(state)
    least = float(expected_squares(state.field, noise, tried).min())
    return best_theta(ExpectedImprovement(state.field, noise, least, int(state.rng.integers(2**31))).guide, state)


def _central(state: DesignState) -> Array:
    """The posterior's mean; or a draw, if no run can be made there."""
    prior = state.problem.prior
    mean = prior.rounded(state.draws.mean(0))
    return mean if prior.allows(mean[None])[0] else state.draws[0]


def _noise(state: DesignState) -> Weights:
    """One Σ weights the whole sum of squares: that of the posterior's medians."""
    return state.field.instruments(np.median(state.particles, axis=0)[None])
