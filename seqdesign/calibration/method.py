"""The three ways to treat hyperparameters: sample the errors', optimise them, or sample the emulator's too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seqdesign.calibration.optimum import optimum
from seqdesign.calibration.posterior import Posterior, Sampling
from seqdesign.calibration.source import Emulated, Joint, Source
from seqdesign.errors import check_choice, count
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.threads import one_thread


@dataclass(frozen=True)
class Optimum:
    source: Source  # what was optimised: the emulator's mean, with the errors' settings free
    point: Array  # in unit coordinates
    width: Array  # about the posterior's, in each of them


@dataclass(frozen=True)
class Method:
    name: str
    sampling: Sampling

    @classmethod
    def checked(cls, name: str, sampler: str, draws: int = Sampling.draws) -> Method:
        check_choice("method", name, ("bayes", "map", "joint"))
        check_choice("sampler", sampler, ("smc", "metropolis"))
        return cls(name, Sampling(sampler, count("draws", draws, least=200)))

    def solve(self, source: Source, seed: int, guess: Array | None = None) -> tuple[Posterior, Optimum | None]:
        """`guess` holds draws, in unit coordinates, from something like the modular posterior."""
        if self.name == "joint" and isinstance(source, Emulated):
            return Posterior(Joint(source.emulator, failures=source.failures), seed, None, self.sampling), None
        if self.name != "map":
            return Posterior(source, seed, guess, self.sampling), None
        # A rough sample is the global search, and the optimiser takes it from there.
        certain = source.certain()
        rough = Posterior(certain, seed, guess, Sampling(draws=600))
        population = rough._population
        starts = population.points[np.argsort(-population.log_prior - population.log_likelihood)[[0, 5, 25, 100]]]
        width = np.maximum(np.subtract(*np.quantile(population.points, [0.75, 0.25], axis=0)), 1e-12)
        with one_thread():
            best = Optimum(certain, optimum(certain, starts, width), width)
        pinned = source.posed(source.problem.pinned(rough._target.natural(best.point)))
        return Posterior(pinned, seed, population.points[:, : len(source.problem.parameters)], self.sampling), best
