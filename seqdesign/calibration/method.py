"""The three ways to treat hyperparameters: sample the errors', optimise them, or sample the emulator's too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from seqdesign.calibration.likelihood import LogPosterior
from seqdesign.calibration.optimum import optimum
from seqdesign.calibration.posterior import Posterior, Sampling, Start
from seqdesign.emulator.building import check_kernel
from seqdesign.errors import InputError, check_choice, count
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread
from seqdesign.simulator.interface import Interface
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.joint import Joint

# From a target and a guess at it, to the target at the temperature that is to be reported and a better guess.
Tempering = Callable[[Any, Array | None], Start]


@dataclass(frozen=True)
class Optimum:
    target: LogPosterior[Any]  # what was optimised: the surrogate's mean, with the nuisance parameters free
    point: Array  # in unit coordinates
    width: Array  # about the posterior's, in each of them


@dataclass(frozen=True)
class Solution:
    """A posterior, with the modular target that it came from, and under ``"map"`` the optimum."""

    modular: LogPosterior[Any]
    posterior: Posterior
    optimum: Optimum | None = None


def as_it_is(target: LogPosterior[Any], guess: Array | None) -> Start:
    """The `Tempering` of a target whose temperature is right already."""
    return target, guess


@dataclass(frozen=True)
class Method:
    """The user's choices of how to get from runs to a posterior."""

    name: str = "bayes"
    sampling: Sampling = field(default_factory=Sampling)
    kernel: Any = "auto"
    conditional: bool = False  # which likelihood

    @classmethod
    def checked(cls, interface: Interface, name: str, sampling: Sampling, kernel: Any, likelihood: str) -> Method:
        check_choice("method", name, ("bayes", "map", "joint"))
        check_choice("sampler", sampling.sampler, ("smc", "metropolis"))
        check_choice("likelihood", likelihood, ("tempered", "conditional"))
        check_kernel(kernel, interface.space.scale, bool(interface.derivatives))
        if interface.space.fidelity is not None and (name == "joint" or not isinstance(kernel, str)):
            raise InputError('A fidelity goes with neither method="joint" nor a kernel of your own.')
        if name == "joint" and not isinstance(kernel, str):
            raise InputError('method="joint" samples the built-in kernels\' lengths; with your own, use "bayes".')
        sampling = replace(sampling, draws=count("draws", sampling.draws, least=200))
        return cls(name, sampling, kernel, likelihood == "conditional")

    def solve_emulated(
        self, target: LogPosterior[Emulated], seed: int, guess: Array | None, tempering: Tempering
    ) -> Solution:
        if self.name != "joint":
            return self.solve(target, seed, guess, tempering)
        surrogate = Joint(target.surrogate.everything, target.surrogate.emulators)
        joint = LogPosterior(surrogate, conditional=True, failures=target.failures)
        return Solution(target, Posterior(partial(as_it_is, joint, None), seed, self.sampling))

    def solve(
        self, target: LogPosterior[Any], seed: int, guess: Array | None = None, tempering: Tempering = as_it_is
    ) -> Solution:
        """`guess` holds draws, in unit coordinates, from something like the target."""
        if self.name != "map":
            return Solution(target, Posterior(partial(tempering, target, guess), seed, self.sampling))
        # A rough sample is the global search, and the optimiser takes it from there.
        certain = target.without_uncertainty()
        population = Posterior(
            partial(as_it_is, certain, guess), seed, replace(self.sampling, sampler="smc", draws=600)
        )._population
        starts = population.points[np.argsort(-population.log_prior - population.log_likelihood)[[0, 5, 25, 100]]]
        width = np.maximum(np.subtract(*np.quantile(population.points, [0.75, 0.25], axis=0)), 1e-12)
        with one_thread():
            best = Optimum(certain, optimum(certain, starts, width), width)
        pinned = target.with_observations(target.observations.pinned(certain.natural(best.point)))
        theta = target.observations.theta(population.points)
        return Solution(target, Posterior(partial(tempering, pinned, theta), seed, self.sampling), best)
