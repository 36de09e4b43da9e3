"""The emulator of one output, and the choice of its form."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.evidence import Hyperprior, tune
from seqdesign.emulator.kernel import FAMILIES, Kernel
from seqdesign.emulator.process import Process
from seqdesign.numerics.tensors import tensor
from seqdesign.problem.scale import Scale

# Log scales to try, by what is first added to the values, in units of the resolution. Unshifted, a power law is a
# plane; shifted, values far below the noise cannot dominate, and zeros are allowed.
SHIFTS = (0.0, 1.0)
# So many of a curve's components get a kernel of their own, with this prior sd about the common kernel's settings.
OWN_KERNELS = 12
OWN_SD = 0.6
# The form is chosen afresh, and the hyperparameters tuned again, when the runs have grown by these factors.
CHOOSE_AFTER = 1.25
TUNE_AFTER = 1.03


@dataclass(frozen=True)
class Response:
    """One output as a function of the unit coordinates."""

    basis: Basis
    process: Process
    chosen_at: int  # how many runs there were when the scale and the families were chosen
    tuned_at: int  # and when the hyperparameters were last tuned

    def marginal(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, each (N, G), in the user's units."""
        return self.basis.moments(*self.process.marginal(u))

    def expecting(self, u: Tensor) -> Response:
        return replace(self, process=self.process.expecting(u))


@dataclass(frozen=True)
class Training:
    """What one output's emulator is fitted to."""

    u: Tensor  # (M, D)
    values: Tensor  # (M, G)
    resolution: Tensor  # (G,): errors well below this do not matter
    split: int  # how many of the coordinates are inputs rather than parameters
    scale: Scale
    families: tuple[str, ...] = FAMILIES

    @property
    def shifts(self) -> list[float | None]:
        """The scales that the values allow; None is the values as they are."""
        least = float((self.values / self.resolution).min())
        return [None, *(shift for shift in SHIFTS if least > -shift / 2)]


def fit_response(training: Training, rng: np.random.Generator, previous: Response | None = None) -> Response:
    """The emulator of the runs. `previous`, fitted to fewer of them, gives a warm start."""
    size = len(training.u)
    if previous is not None and previous.basis.shift not in training.shifts:
        previous = None
    if previous is not None and size < CHOOSE_AFTER * previous.chosen_at:
        return _carried_on(training, previous)
    options = [_fresh(training, shift, rng, previous) for shift in training.shifts]
    return min(options, key=lambda response: _left_out_error(response, training))


def _carried_on(training: Training, previous: Response) -> Response:
    basis = Basis.of(training.values, training.resolution, previous.basis.shift)
    scores, kernel, size = basis.scores(training.values), previous.process.kernel, len(training.u)
    if size < TUNE_AFTER * previous.tuned_at and len(kernel.settings) <= scores.shape[1]:
        return replace(previous, basis=basis, process=Process.through(kernel, training.u, scores))
    vague = Hyperprior.vague(training.scale)
    common, _ = tune(replace(kernel, settings=kernel.settings[-1:]), training.u, leading(scores)[None], vague, 10)
    kernel = _with_own_kernels(common, training.u, scores, kernel.settings[:-1])
    return Response(basis, Process.through(kernel, training.u, scores), previous.chosen_at, size)


def _fresh(training: Training, shift: float | None, rng: np.random.Generator, previous: Response | None) -> Response:
    """The emulator on one scale, with the families that have the most evidence."""
    u, dimension = training.u, training.u.shape[1]
    basis = Basis.of(training.values, training.resolution, shift)
    scores, vague = basis.scores(training.values), Hyperprior.vague(training.scale)
    starts = np.tile(np.append(vague.centre, math.log(1e-6)), (3, 1))
    starts[1, :dimension] += rng.normal(0.5, 1.0, dimension)
    starts[2, :dimension] -= 2.5  # from long lengths alone, a narrow peak is taken for jitter
    if previous is not None:
        starts[1] = previous.process.kernel.settings[-1].numpy()
    columns = leading(scores).expand(len(starts), -1, -1)
    tried = []
    for families in _pairs(training):
        kernels, heights = tune(Kernel(families, training.split, tensor(starts)), u, columns, vague, 40)
        tried.append((heights.max(), replace(kernels, settings=kernels.settings[[heights.argmax()]])))
    common = max(tried, key=lambda pair: pair[0])[1]
    kernel = _with_own_kernels(common, u, scores, common.settings[:0])
    return Response(basis, Process.through(kernel, u, scores), len(u), len(u))


def _pairs(training: Training) -> list[tuple[str, str]]:
    """The families to try for (x, θ)."""
    families = training.families
    if training.split == 0:
        return [(family, family) for family in families[:2]]
    return [
        pair for pair in itertools.product(families, families[:2]) if FAMILIES.index(pair[0]) >= FAMILIES.index(pair[1])
    ]


def leading(scores: Tensor) -> Tensor:
    """The components that the common kernel is tuned to.

    Scores are orthogonal over the runs, so as their number nears M white noise explains them as well as anything.
    """
    return scores[:, : max(1, len(scores) // 4)]


def _with_own_kernels(common: Kernel, u: Tensor, scores: Tensor, starts: Tensor) -> Kernel:
    """A kernel each for the leading components, drawn toward the common one, which serves the rest."""
    own = min(OWN_KERNELS, scores.shape[1] - 1)
    if own == 0:
        return common
    starts = torch.cat([starts[:own], common.settings.expand(own, -1)])[:own]
    centre = common.settings[0, :-1].numpy()
    near = Hyperprior(centre, np.full(len(centre), OWN_SD))
    kernels, _ = tune(replace(common, settings=starts), u, scores.T[:own, :, None], near, 10)
    return replace(common, settings=torch.cat([kernels.settings, common.settings]))


def _left_out_error(response: Response, training: Training) -> float:
    """The mean log of each run's squared error and variance, predicted from the others, in units of the resolution.

    Evidence cannot compare two scales of a curve, whose components differ. This can, and it ignores gains far below
    the resolution.
    """
    mean, variance = response.basis.moments(*response.process.left_out())
    squares = (((training.values - mean).square() + variance) / training.resolution.square()).sum(1)
    return float((squares + 1e-4).log().mean())
