"""The three ways to treat hyperparameters: sample the errors', optimise them, or sample the emulator's too."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqdesign.calibration.optimum import optimum
from seqdesign.calibration.posterior import Posterior, Sampling
from seqdesign.calibration.tempering import TrackRecord
from seqdesign.emulator.building import check_kernel
from seqdesign.errors import InputError, check_choice, count
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread
from seqdesign.problem.problem import Problem
from seqdesign.surrogate.surrogate import Emulated, Joint, Source


@dataclass(frozen=True)
class Optimum:
    source: Source  # what was optimised: the emulator's mean, with the errors' settings free
    point: Array  # in unit coordinates
    width: Array  # about the posterior's, in each of them


@dataclass(frozen=True)
class Method:
    """The user's choices of how to get from runs to a posterior."""

    name: str = "bayes"
    sampling: Sampling = field(default_factory=Sampling)
    kernel: Any = "auto"
    conditional: bool = False  # which likelihood

    @classmethod
    def checked(
        cls, problem: Problem, name: str, sampler: str, kernel: Any, likelihood: str, draws: int = Sampling.draws
    ) -> Method:
        check_choice("method", name, ("bayes", "map", "joint"))
        check_choice("sampler", sampler, ("smc", "metropolis"))
        check_choice("likelihood", likelihood, ("tempered", "conditional"))
        check_kernel(kernel, problem.scale, bool(problem.derivatives))
        if problem.fidelity is not None and (name == "joint" or not isinstance(kernel, str)):
            raise InputError('A fidelity goes with neither method="joint" nor a kernel of your own.')
        if name == "joint" and not isinstance(kernel, str):
            raise InputError('method="joint" samples the built-in kernels\' lengths; with your own, use "bayes".')
        return cls(name, Sampling(sampler, count("draws", draws, least=200)), kernel, likelihood == "conditional")

    def solve(
        self, source: Source, seed: int, guess: Array | None = None, record: TrackRecord | None = None
    ) -> tuple[Posterior, Optimum | None]:
        """`guess` holds draws, in unit coordinates, from something like the modular posterior."""
        if self.name == "joint" and isinstance(source, Emulated):
            joint = Joint(source.emulator, failures=source.failures, conditional=True)
            return Posterior(joint, seed, None, self.sampling), None
        if self.name != "map":
            return Posterior(source, seed, guess, self.sampling, record), None
        # A rough sample is the global search, and the optimiser takes it from there.
        certain = source.certain()
        rough = Posterior(certain, seed, guess, Sampling(draws=600))
        population = rough._population
        starts = population.points[np.argsort(-population.log_prior - population.log_likelihood)[[0, 5, 25, 100]]]
        width = np.maximum(np.subtract(*np.quantile(population.points, [0.75, 0.25], axis=0)), 1e-12)
        with one_thread():
            best = Optimum(certain, optimum(certain, starts, width), width)
        pinned = source.posed(source.problem.pinned(rough._target.natural(best.point)))
        theta = source.problem.parameters_of(population.points)
        return Posterior(pinned, seed, theta, self.sampling, record), best
