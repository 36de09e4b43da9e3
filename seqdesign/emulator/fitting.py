"""Fitting one output's emulator: the choice of its scale and its kernel, afresh or from a warm start."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.kernel import ANOVA, FAMILIES, POWER, ROUGH_ANOVA, SHAPED, Kernel
from seqdesign.emulator.process import Process
from seqdesign.emulator.response import Response
from seqdesign.emulator.sampling import sample_settings
from seqdesign.emulator.training import Training
from seqdesign.emulator.tuning import SMOOTH, Hyperprior, tune
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

# So many of a curve's components get a kernel of their own, with this prior sd about the common kernel's settings.
OWN_KERNELS = 12
OWN_SD = 0.6
OWN_SIZE = 0.5  # a component smaller than this share of the resolution is not worth one
# The form is chosen afresh, and the hyperparameters tuned again, when the runs have grown by these factors.
CHOOSE_AFTER = 1.25
TUNE_AFTER = 1.03
# Of more runs than this, so many choose the kernel, and all of them only adjust it.
SCOUTS = 400
FINALISTS = 3
SHAPE_PRICE = 1.0  # the log evidence that each of the ANOVA kernel's extra settings must earn
MEMBERS = 32  # draws of the hyperparameters, under full Bayes


def fit_response(training: Training, rng: np.random.Generator, previous: Response | None = None) -> Response:
    """The emulator of the runs. `previous`, fitted to fewer of them, gives a warm start."""
    size = len(training.u)
    if previous is not None and previous.basis.shift not in training.shifts:
        previous = None
    if previous is not None and size < CHOOSE_AFTER * previous.chosen_at:
        return _carried_on(training, previous)
    options = [fit_on(training, training.basis(shift), rng, previous) for shift in training.shifts]
    best = options[0] if len(options) == 1 else min(options, key=_left_out_error)
    return _with_samples(best, rng) if training.recipe.method == "bayes" else best


def fit_on(training: Training, basis: Basis, rng: np.random.Generator, previous: Response | None = None) -> Response:
    """The emulator on one basis, with the families that have the most evidence."""
    scores, vague, size = training.scores(basis), _vague(training), len(training.u)
    columns, few = leading(scores, vague.stochastic)[None], training
    if len(scores) > 1.25 * SCOUTS:
        few = training.of_runs(torch.tensor(rng.permutation(size)[: max(2, SCOUTS * size // len(scores))]))
    common = _scouted(few, few.scores(basis)[None, :, : columns.shape[-1]], rng, previous)
    if few is not training or vague.method == "reference":
        common = tune(common, training.sites, columns, vague, 150 if few is training else 12)[0]
    if POWER in common.families:
        common, vague = _smoothed(common, training, columns, vague)
    return conditioned(
        training, basis, _with_own_kernels(common, training, scores, vague, common.settings[:0]), size, size
    )


def _scouted(training: Training, columns: Tensor, rng: np.random.Generator, previous: Response | None) -> Kernel:
    """The best of three climbs for each pair of families."""
    recipe, dimension, vague = training.recipe, training.u.shape[1], _vague(training)
    # The reference prior is dear, and flat enough that the weak one can find the neighbourhood for it.
    prior = replace(vague, method="map") if vague.method == "reference" else vague
    starts = np.tile([*vague.centre, math.log(1e-2 if recipe.stochastic else 1e-6)], (3, 1))
    starts[1, :dimension] += rng.normal(0.5, 1.0, dimension)
    starts[2, :dimension] -= 2.5  # from long lengths alone, a narrow peak is taken for jitter
    if previous is not None:
        starts[1] = previous.process.kernel.settings[-1, [*range(2 * dimension), -1]].numpy()

    def climbed(start: Kernel, steps: int) -> tuple[float, Kernel, Array]:
        kernels, heights = tune(start, training.sites, columns.expand(len(start.settings), -1, -1), prior, steps)
        return heights.max() - SHAPE_PRICE * dimension * (start.families[1] in SHAPED), kernels, heights

    entered = []
    for families in _pairs(training):
        shapes = dimension * (families[1] in SHAPED)
        entered.append(Kernel(families, training.split, tensor(np.insert(starts, [-1] * shapes, -1.5, 1)), recipe.bent))
    if recipe.trend is None:  # a campaign chooses many times over, so a short heat thins the field
        heats = sorted((climbed(start, 12) for start in entered), key=lambda heat: -heat[0])[:FINALISTS]
        entered = [replace(one, settings=one.settings[np.argsort(-heights)[:2].tolist()]) for _, one, heights in heats]
    finals = (climbed(start, 30 if recipe.trend is None else 150) for start in entered)
    _, kernels, heights = max(finals, key=lambda final: final[0])
    return replace(kernels, settings=kernels.settings[[heights.argmax()]])


def conditioned(training: Training, basis: Basis, kernel: Kernel, chosen_at: int, tuned_at: int) -> Response:
    """The emulator with a kernel that is given."""
    process = Process.through(kernel, training.sites.u, training.scores(basis), training.sites.along)
    return Response(training, basis, process, chosen_at, tuned_at)


def leading(scores: Tensor, stochastic: bool = False) -> Tensor:
    """The components that the common kernel is tuned to.

    Scores are orthogonal over the runs, so as their number nears M white noise explains them as well as anything. Of a
    stochastic simulator's, all but the first may be noise indeed.
    """
    return scores[:, : 1 if stochastic else max(1, len(scores) // 4)]


def _vague(training: Training) -> Hyperprior:
    recipe, vague = training.recipe, Hyperprior.vague(training.scale)
    return replace(vague, method=recipe.method, stochastic=recipe.stochastic, smooth=training.axes)


def _carried_on(training: Training, previous: Response) -> Response:
    basis = training.basis(previous.basis.shift)
    kernel = previous.process.kernel
    if len(training.u) < TUNE_AFTER * previous.tuned_at and len(kernel.settings) <= basis.directions.shape[1]:
        return conditioned(training, basis, kernel, previous.chosen_at, previous.tuned_at)
    return retuned(training, previous, basis, 10)


def retuned(training: Training, previous: Response, basis: Basis, steps: int) -> Response:
    """The emulator of other runs in the same form, with the hyperparameters climbed from where they were."""
    scores, kernel, size = training.scores(basis), previous.process.kernel, len(training.u)
    stochastic, vague = training.recipe.stochastic, _vague(training)
    start = replace(kernel, settings=kernel.settings[[0 if stochastic else -1]])
    common, _ = tune(start, training.sites, leading(scores, stochastic)[None], vague, steps)
    kernel = _with_own_kernels(common, training, scores, vague, kernel.settings[:-1])
    return conditioned(training, basis, kernel, previous.chosen_at, size)


def _pairs(training: Training) -> list[tuple[str, str]]:
    """The families to try for (x, θ)."""
    families = training.recipe.families
    if len(families) == 1:
        return [(families[0], families[0])]
    # The simulator is taken to be no rougher in θ than in x, and twice differentiable in it.
    pairs = [(x, theta) for i, x in enumerate(FAMILIES) for theta in FAMILIES[: min(i + 1, 2)]]
    pairs = [(x, theta) for x, theta in pairs if training.split or x == theta]
    if ANOVA not in families or training.u.shape[1] == 1:
        return pairs
    return [*pairs, (ANOVA, ANOVA)] + [(ROUGH_ANOVA, ANOVA)] * (training.split > 0)


def _smoothed(kernel: Kernel, training: Training, columns: Tensor, prior: Hyperprior) -> tuple[Kernel, Hyperprior]:
    """With exponents that are all but two made two, unless the runs object: the climb in log(2 − α) never arrives."""
    nearly = (kernel.exponents[0] > 1.99).nonzero()[:, 0].tolist()
    held = replace(prior, smooth=tuple(nearly))
    (before, (low,)), (after, (high,)) = (tune(kernel, training.sites, columns, one, 150) for one in (prior, held))
    if high > low - 1:
        return after, held
    exact = (before.settings[0, 2 * kernel.dimension : -1] <= SMOOTH).nonzero()[:, 0].tolist()
    return before, replace(prior, smooth=tuple(exact))


def _with_own_kernels(common: Kernel, training: Training, scores: Tensor, vague: Hyperprior, starts: Tensor) -> Kernel:
    """A kernel each for the leading components, drawn toward the common one, which serves the rest."""
    own = min(OWN_KERNELS, scores.shape[1] - 1, int((scores.square().mean(0) > OWN_SIZE**2).sum()))
    if own == 0:
        return common
    starts = torch.cat([starts[:own], common.settings.expand(own, -1)])[:own]
    centre = common.settings[0, : 2 * common.dimension].numpy()
    near = replace(vague, centre=centre, sd=np.full(len(centre), OWN_SD), method="map")
    steps = 40 if vague.stochastic else 10
    kernels, _ = tune(replace(common, settings=starts), training.sites, scores.T[:own, :, None], near, steps)
    if vague.stochastic:  # the lesser components are mostly noise, which the first's nugget knows nothing of
        common, _ = tune(
            replace(common, settings=kernels.settings[-1:]), training.sites, scores[None, :, own:], near, steps
        )
    return replace(common, settings=torch.cat([kernels.settings, common.settings]))


def _with_samples(response: Response, rng: np.random.Generator) -> Response:
    """Each component's own kernel is sampled. The one that a long curve's lesser components share stays as it is."""
    process, training = response.process, response.training
    kernel, sampled = process.kernel, process.kernel.settings.repeat(MEMBERS, 1, 1)
    for j in range(len(kernel.settings) - (len(kernel.settings) < process.y.shape[1])):
        estimate, column = replace(kernel, settings=kernel.settings[[j]]), process.y[:, [j]]
        sampled[:, j] = sample_settings(estimate, training.sites, column, _vague(training), MEMBERS, rng)
    return replace(response, sampled=sampled)


def _left_out_error(response: Response) -> float:
    """The mean log of each run's squared error and variance, predicted from the others, in units of the resolution.

    Evidence cannot compare two scales of a curve, whose components differ. This can, and it ignores gains far below
    the resolution.
    """
    training, (mean, variance) = response.training, response.left_out()
    squares = (((training.values - mean).square() + variance) / training.resolution.square()).sum(1)
    return float((squares + 1e-4).log().mean())
