"""Priors on a kernel's settings, and the climb to a mode of their posterior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from seqdesign.emulator.evidence import Sites, least_nugget, log_evidence, log_reference_prior
from seqdesign.emulator.kernel import ANOVA, POWER, Kernel
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.scale import Scale

LENGTHS = (1e-3, 1e3)
LARGEST_BEND = 20.0
# For a deterministic simulator, and for a stochastic one.
LARGEST_NUGGET = (0.1, 100.0)
# Each e-fold of nugget costs a deterministic simulator this much log evidence, so it rises only where the runs insist.
NUGGET_PRICE = 0.2
# At this log(2 − α), α is two to the last bit.
SMOOTH = -40.0


@dataclass(frozen=True)
class Hyperprior:
    """Independent normal priors on the log lengths and the bends; under another `method`, on the bends alone."""

    centre: Array  # (2D,)
    sd: Array
    method: str = "map"
    stochastic: bool = False
    smooth: tuple[int, ...] = ()  # the coordinates whose exponent is held at two

    @classmethod
    def vague(cls, scale: Scale) -> Hyperprior:
        """Lengths about the cube's own, which grows as √D. Bends between none and a log, where there can be one."""
        scale = scale.embedded
        dimension, positive = len(scale.width), (scale.origin > 0) & ~scale.logged
        log = np.minimum(np.log1p(scale.width / np.where(positive, scale.origin, np.inf)), LARGEST_BEND)
        bend_sd = np.where(scale.origin == 0, 1.0, np.maximum(0.5, log / 2))
        lengths = np.full(dimension, math.log(0.5 * math.sqrt(dimension)))
        return cls(np.append(lengths, log / 2), np.append(np.full(dimension, 1.5), bend_sd))

    def box(self, kernel: Kernel, sites: Sites) -> Array:
        """The least and the greatest of each setting: (2, settings)."""
        dimension = kernel.dimension
        box = [np.log(LENGTHS)] * dimension + [(-LARGEST_BEND, LARGEST_BEND)] * dimension
        if POWER in kernel.families:
            box += [(SMOOTH, SMOOTH if i in self.smooth else 0.0) for i in range(dimension)]
        if ANOVA in kernel.families:
            box += [(-12.0, 0.0)] * dimension
        return np.array([*box, np.log([least_nugget(len(sites.u)), LARGEST_NUGGET[self.stochastic]])]).T

    def penalty(self, kernel: Kernel, sites: Sites) -> tuple[Array, Array]:
        """Minus the log prior (J,), and its gradient."""
        settings, dimension = kernel.settings.numpy(), kernel.dimension
        z, pull = (settings[:, : 2 * dimension] - self.centre) / self.sd, np.zeros_like(settings)
        if self.method != "map":
            z[:, :dimension] = 0
        price = 0.0 if self.stochastic else NUGGET_PRICE
        pull[:, : 2 * dimension], pull[:, -1] = z / self.sd, price
        penalty = (z**2).sum(1) / 2 + price * (settings[:, -1] - math.log(least_nugget(len(sites.u))))
        if self.method == "reference":
            value, gradient = log_reference_prior(kernel, sites, self.free(kernel, sites))
            return penalty - value.numpy(), pull - gradient.numpy()
        return penalty, pull

    def free(self, kernel: Kernel, sites: Sites) -> list[int]:
        """The settings that Paulo's priors are on: the lengths of the inputs that vary, and any noise."""
        varying = np.flatnonzero(np.ptp(sites.u.numpy(), axis=0) > 0).tolist()
        return varying + [kernel.settings.shape[1] - 1] * self.stochastic


def tune(start: Kernel, sites: Sites, y: Tensor, prior: Hyperprior, steps: int) -> tuple[Kernel, Array]:
    """The J kernels of `start`, each climbed to a mode for its columns of y (J, n, k), and their log posteriors."""
    (low, high), columns = prior.box(start, sites), y.numpy()
    # L-BFGS-B's first step is the raw gradient and its test for progress is relative. So it is shown a loss of order
    # one, in which the logs of the nugget and of 2 − α, which have far to travel, take longer strides.
    size, stride = y.shape[-2] * y.shape[-1], np.where(np.arange(len(low)) < 2 * start.dimension, 1.0, 4.0)
    # A campaign tunes again after every run, so each climb may be rough.
    care = 1.0 if steps < 100 else 0.01

    def loss(scaled: Array, batch_indices: list[int]) -> tuple[Array, Array]:
        kernel = replace(start, settings=tensor(scaled * stride))
        value, gradient = log_evidence(kernel, sites, columns[batch_indices])
        penalty, pull = prior.penalty(kernel, sites)
        return np.minimum((penalty - value) / size, 1e3), (pull - gradient) * stride / size

    best, losses, _ = fmin_l_bfgs_b_batched(
        loss,
        np.clip(start.settings.numpy(), low, high) / stride,
        bounds=list(zip(low / stride, high / stride, strict=True)),
        factr=None,
        ftol=1e-4 * care,
        pgtol=2e-3 * care,
        maxiter=steps,
        maxls=6,
        pass_batch_indices=True,
    )
    return replace(start, settings=tensor(best * stride)), -size * np.asarray(losses)
