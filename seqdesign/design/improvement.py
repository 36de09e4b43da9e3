"""Expected improvement of the sum of squares, and the three designs of Damblin et al. (2018) that use it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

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
from seqdesign.observation.distribution import ErrorDistribution
from seqdesign.simulator.design_space import DesignSpace
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits


class ExpectedImprovement(AcquisitionFunction):
    """EI(θ) = E[(m − SS(θ))₊], over joint draws of the emulator at all the field's locations.

    SS is weighted by the `errors` under one particle. Every θ gets the same quasi-random draws, so EI is smooth.
    """

    def __init__(
        self,
        surrogate: Emulated,
        errors: Mapping[str, ErrorDistribution],
        least: float,
        seed: int,
        draws: int = 256,
        variance_inflation: float = 1.0,
    ) -> None:
        super().__init__(model=surrogate.emulators[0].emulator.model)  # BoTorch wants one, but it is not used
        self._surrogate, self._errors, self.least = surrogate, errors, least
        ranks = [view.rank for view in surrogate.compact.values()]
        normals = draw_sobol_normal_samples(sum(ranks), draws, dtype=torch.float64, seed=seed)
        self._size = max(len(view.measured.mean) * (draws + view.rank) for view in surrogate.compact.values()) // 4
        self._normals = (normals.T * variance_inflation**0.5).split(ranks)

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
        for piece in self._surrogate.pieces(theta, extra=self._size):
            total = theta.new_zeros(())
            for (name, view), normals in zip(self._surrogate.compact.items(), self._normals, strict=True):
                mean, covariance = view.moments(piece)
                misfit = self._errors[name].compare(mean)
                residual = misfit.residual[..., None] - covariance.scaled(misfit.slope).root_times(normals)
                total = total + misfit.noise.whiten(residual).square().sum(1)
            sums.append(total)
        return torch.cat(sums).reshape(*X.shape[:-2], -1)


def by_variance(variance: Array, sensitivity: Array) -> int:
    """The first one-at-a-time rule: the condition where the emulator is least sure at the chosen θ."""
    return int(np.argmax(variance))


def by_tradeoff(variance: Array, sensitivity: Array) -> int:
    """The second: that variance times the variance of the emulator's mean over the prior, each over its largest."""
    tiny = np.finfo(float).tiny
    return int(np.argmax(variance / max(variance.max(), tiny) * (sensitivity / max(sensitivity.max(), tiny))))


def variances(surrogate: Emulated, particle: Array, theta: Array, prior_draws: Array) -> tuple[Array, Array]:
    """For each condition, V(Y(x, θ)) at one θ (p,), and V(μ(x, T)) over T in `prior_draws`.

    Both are in units of a single measurement's noise under the particle, summed over what one run there returns.
    """
    totals = np.zeros((2, len(surrogate.space.conditions)))
    for name, view in surrogate.views.items():
        unit = np.mean(surrogate.observations.resolution(name, particle) ** 2)
        unit *= view.measured.noise**2 / view.measured.variance.mean()
        here = view.moments(tensor(theta[None]))[1].diagonal()[0]
        across = torch.cat([view.mean(piece) for piece in surrogate.pieces(tensor(prior_draws))]).var(0)
        for total, values in zip(totals, (here, across), strict=True):
            np.add.at(total, view.measured.condition, values.numpy() / unit)
    return totals[0], totals[1]


def choose_grid(state: DesignState) -> Array:
    """Every condition at the θ of greatest EI, where m is the least SS seen."""
    theta, counts = np.unique(state.space.theta(state.made), axis=0, return_counts=True)
    complete = counts >= len(state.space.conditions)
    return state.space.at_every_condition(_improving(state, theta[complete] if complete.any() else theta)[None])


def choose_one(rule: Callable[[Array, Array], int], state: DesignState) -> Array:
    """One condition, by `rule`, at the θ of greatest EI.

    No SS is ever seen in full, so m is the least E[SS] over the θ chosen so far. The first θ is the posterior mean.
    """
    space = state.space
    if len(space.conditions) == 1:
        return choose_grid(state)
    theta = _improving(state, space.theta(state.chosen)) if len(state.chosen) else _central(state)
    prior_draws = space.parameters.from_cube(qmc.Sobol(len(theta), rng=state.rng).random(256))
    condition = rule(*variances(state.surrogate, np.median(state.particles, axis=0), theta, prior_draws))
    return np.append(space.conditions[condition], theta)


def grid_size(space: DesignSpace, curve: bool) -> int:
    """A first grid has at least p + 1 values of θ, and no fewer runs than any other first design."""
    m = len(space.conditions)
    return m * max(len(space.parameters.names) + 1, math.ceil(first_size(space, curve) / m))


def first_grid(space: DesignSpace, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """Every condition at each θ of a maximin Latin hypercube: n runs, rounded up to a whole grid."""
    cube = maximin_hypercube(math.ceil(n / len(space.conditions)), len(space.parameters.names), rng)
    return space.at_every_condition(space.parameters.from_cube(cube))


def _improving(state: DesignState, tried: Array) -> Array:
    """One Σ weights the whole sum of squares: that of the posterior's medians."""
    surrogate, particle = state.surrogate, np.median(state.particles, axis=0)
    least, seed = float(Misfits.at(surrogate, tried, particle).expected.min()), int(state.rng.integers(2**31))
    return best_theta(ExpectedImprovement(surrogate, surrogate.errors(particle[None]), least, seed).guide, state)


def _central(state: DesignState) -> Array:
    """The posterior's mean; or a draw, if no run can be made there."""
    mean = state.space.parameters.rounded(state.draws.mean(0))
    return mean if state.space.parameters.feasible(mean[None])[0] else state.draws[0]
