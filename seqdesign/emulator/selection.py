"""Fitting one output's emulator: the choice of its scale and its kernel, afresh or from a warm start."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.basis import Basis
from seqdesign.emulator.response import Response
from seqdesign.emulator.training import Training
from seqdesign.gp.conditioning import LEAST_VARIANCE
from seqdesign.gp.evidence import Evidence
from seqdesign.gp.families import ANOVA, ISOTROPIC, ROUGH_ANOVA, SHAPED
from seqdesign.gp.fitting import THOROUGH, best_of_many, fit_kernel
from seqdesign.gp.hamiltonian import sample_hyperparameters
from seqdesign.gp.kernel import Kernel
from seqdesign.gp.process import Process
from seqdesign.gp.separable import Separable, near
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor

# So many of a curve's components get a kernel of their own. Its prior has this sd about the common kernel.
OWN_KERNELS = 12
OWN_SD = 0.6
OWN_SIZE = 0.5  # a component smaller than this share of the resolution is not worth one
# The form is chosen afresh, and the hyperparameters tuned again, when the runs have grown by these factors.
CHOOSE_AFTER = 1.25
TUNE_AFTER = 1.03
# Of more runs than this, so many choose the kernel, and all of them only adjust it.
SCOUTS = 400
BEHIND = 10.0  # in log evidence
SHAPE_PRICE = 1.0  # the log evidence that each of a shaped kernel's extra hyperparameters must earn
MEMBERS = 32  # draws of the hyperparameters, under full Bayes


def fit_response(training: Training, rng: np.random.Generator, previous: Response | None = None) -> Response:
    """The emulator of the runs. `previous`, fitted to as many or fewer of them, gives a warm start and a metric."""
    size = len(training.u)
    if previous is not None and previous.basis.shift in training.shifts and size < CHOOSE_AFTER * previous.chosen_at:
        return _aligned(_carried_on(training, previous))
    shifts = training.shifts
    if training.recipe.quick and len(shifts) > 1:  # the scale is chosen under one form, and then the form on that scale
        shifts = [min((_tried(training, shift, rng, previous) for shift in shifts), key=_left_out_error).basis.shift]
    options = [fit_on(training, training.basis(shift), rng, previous) for shift in shifts]
    best = _aligned(options[0] if len(options) == 1 else min(options, key=_left_out_error))
    return _with_samples(best, rng) if training.recipe.method == "bayes" else best


def fit_on(training: Training, basis: Basis, rng: np.random.Generator, previous: Response | None = None) -> Response:
    """The emulator on one basis, with the families that have the most evidence."""
    scores, size, reference = training.scores(basis), len(training.u), training.recipe.method == "reference"
    evidence, few = common_evidence(training, scores), training
    if len(scores) > 1.25 * SCOUTS:
        few = training.of_runs(torch.tensor(rng.permutation(size)[: max(2, SCOUTS * size // len(scores))]))
    common = _scouted(few, few.evidence(few.scores(basis)[None, :, : evidence.y.shape[-1]]), rng, previous)
    # The reference prior is costly, and flat enough that the weak one can find the neighbourhood for it.
    if reference and isinstance(common, Separable):
        common = training.kernel(common.families).with_hyperparameters(common.hyperparameters)
    if few is not training or reference:
        common = fit_kernel(common, evidence, THOROUGH if few is training else 12, reference)[0]
    if isinstance(common, Separable) and common.exponents is not None:
        common = _smoothed(common, training, evidence)
    return conditioned(
        training, basis, _with_own_kernels(common, training, scores, common.hyperparameters[:0]), size, size
    )


def retuned(training: Training, previous: Response, basis: Basis, steps: int) -> Response:
    """The emulator of other runs in the same form, with the hyperparameters climbed from where they were."""
    scores, kernel, recipe = training.scores(basis), previous.process.kernel, training.recipe
    start = _with_metric(kernel.rows([0 if recipe.stochastic else -1]), previous)
    common, _ = fit_kernel(start, common_evidence(training, scores), steps, recipe.method == "reference")
    kernel = _with_own_kernels(common, training, scores, kernel.hyperparameters[:-1])
    return conditioned(training, basis, kernel, previous.chosen_at, len(training.u))


def conditioned(training: Training, basis: Basis, kernel: Kernel, chosen_at: int, tuned_at: int) -> Response:
    """The emulator with a kernel that is given."""
    scores, integrated = training.scores(basis), training.recipe.integrated
    process = Process.through(kernel, training.trend, training.sites, scores, integrated)
    return Response(training, basis, process, chosen_at, tuned_at)


def saved(response: Response) -> dict[str, Any]:
    """What `fit_response` chose and tuned, as numbers and arrays."""
    kernel = response.process.kernel
    metric = kernel.metric if isinstance(kernel, Separable) else None
    return {
        "families": kernel.families if isinstance(kernel, Separable) else (),
        "hyperparameters": kernel.hyperparameters.numpy(),
        "metric": None if metric is None else metric.numpy(),
        "shift": response.basis.shift,
        "ages": (response.chosen_at, response.tuned_at),
    }


def restored(plain: dict[str, Any], training: Training) -> Response:
    """The response that was `saved`, given the same training."""
    kernel = training.kernel(tuple(plain["families"])).with_hyperparameters(tensor(plain["hyperparameters"]))
    if isinstance(kernel, Separable) and plain["metric"] is not None:
        kernel = kernel.with_metric(tensor(plain["metric"]))
    return _aligned(conditioned(training, training.basis(plain["shift"]), kernel, *plain["ages"]))


def common_evidence(training: Training, scores: Tensor) -> Evidence:
    """Of the components that the common kernel is tuned to.

    Scores are orthogonal over the runs, so as their number nears M white noise explains them as well as anything,
    unless they are pooled. Of a stochastic simulator's, all but the first may be noise indeed.
    """
    recipe = training.recipe
    leading = None if recipe.local else 1 if recipe.stochastic else max(1, len(scores) // 4)
    return training.evidence(scores[None, :, :leading])


def _carried_on(training: Training, previous: Response) -> Response:
    basis, kernel = training.basis(previous.basis.shift), previous.process.kernel
    # The same runs are fitted again only because their weights or the metric have changed.
    due = not previous.tuned_at < len(training.u) < TUNE_AFTER * previous.tuned_at
    if due or len(kernel) > basis.directions.shape[1]:
        return retuned(training, previous, basis, 4)
    return conditioned(training, basis, kernel, previous.chosen_at, previous.tuned_at)


def _tried(training: Training, shift: float | None, rng: np.random.Generator, previous: Response | None) -> Response:
    """A rough fit on one scale, in the last form or else the one that is safest."""
    basis, last = training.basis(shift), previous.process.kernel if previous else None
    families = last.families if isinstance(last, Separable) else _pairs(training)[min(1, len(_pairs(training)) - 1)]
    evidence = common_evidence(training, training.scores(basis))
    start = _starts(training.kernel(families), evidence, rng, previous)
    kernels, heights = fit_kernel(start, evidence, 10)
    return conditioned(training, basis, kernels.rows([heights.argmax()]), 0, 0)


def _scouted(training: Training, evidence: Evidence, rng: np.random.Generator, previous: Response | None) -> Kernel:
    """The best of a few climbs for each pair of families."""
    prior = replace(training.hyperprior, flat=training.recipe.method in ("mle", "bayes"))
    entered = [_starts(training.kernel(pair, prior), evidence, rng, previous) for pair in _pairs(training)]

    def climbed(start: Kernel, steps: int) -> tuple[float, Kernel, Array]:
        kernels, heights = fit_kernel(start, evidence, steps)
        shaped = isinstance(start, Separable) and start.families[1] in SHAPED
        return heights.max() - SHAPE_PRICE * training.u.shape[1] * shaped, kernels, heights

    # A short preliminary optimisation prunes poor starts. If the choice must be quick, it keeps only the best form.
    quick = training.recipe.quick
    trials = sorted((climbed(start, 7 if quick else 15) for start in entered), key=lambda trial: -trial[0])
    entered = [
        kernels.rows(heights >= heights.max() - BEHIND) for _, kernels, heights in trials[: 1 if quick else None]
    ]
    _, kernels, heights = max((climbed(start, 20 if quick else THOROUGH) for start in entered), key=lambda one: one[0])
    return kernels.rows([heights.argmax()])


def _starts(kernel: Kernel, evidence: Evidence, rng: np.random.Generator, previous: Response | None) -> Kernel:
    """The prior's centre; where the last fit ended, or else at random; and short lengths."""
    hyperparameters, last = kernel.hyperparameters.repeat(3, 1), previous.process.kernel if previous else None
    if isinstance(kernel, Separable):
        hyperparameters[1, kernel.columns("log_length")] += tensor(rng.normal(0.5, 1.0, kernel.dimension))
        hyperparameters[2, kernel.columns("log_length")] -= (
            2.5  # from long lengths alone, a narrow peak is taken for jitter
        )
    else:  # nothing is known of what its parameters mean, and a period's evidence has many narrow peaks
        hyperparameters[1:] = best_of_many(kernel, evidence, 300 if last is None else 20, rng)[:2]
    for name, value in last.named_parameters() if last is not None else ():
        if name in dict(kernel.named_parameters()) and "log_shape" not in name:
            hyperparameters[1, kernel.columns(name)] = value[-1].ravel()
    return _with_metric(kernel.with_hyperparameters(hyperparameters), previous)


def _pairs(training: Training) -> list[tuple[str, str]]:
    """The families to try for (x, θ)."""
    families = training.recipe.families
    if len(families) == 1 or training.recipe.supplied is not None:
        return [(families[0], families[0])]
    # The simulator is taken to be no rougher in θ than in x, and twice differentiable in it.
    pairs = [(x, theta) for i, x in enumerate(ISOTROPIC) for theta in ISOTROPIC[: min(i + 1, 2)]]
    inputs = training.split - (training.recipe.levels > 1)
    pairs = [(x, theta) for x, theta in pairs if inputs or x == theta]
    if ANOVA not in families or training.u.shape[1] == 1:
        return pairs
    return [*pairs, (ANOVA, ANOVA)] + [(ROUGH_ANOVA, ANOVA)] * (inputs > 0)


def _with_metric(kernel: Kernel, previous: Response | None) -> Kernel:
    if previous is None or not isinstance(kernel, Separable) or kernel.metric is None:
        return kernel
    return kernel.with_metric(previous.metric)


def _aligned(response: Response) -> Response:
    """With components whose errors are uncorrelated. Under one kernel that changes no mean, and only the variances.

    The curves' own principal components are ruled by what varies most, which the process may well know exactly. If the
    simulator is rough, it is the roughness that matters. The components and their variances are then taken from the
    runs' residuals about the mean, which are the nugget times the process's weights.
    """
    process, rough = response.process, response.rough
    if not response.training.recipe.local or process.y.shape[1] == 1:
        return response
    errors = process.weights if rough else process.residual
    basis = response.basis.rotated(torch.linalg.svd(errors, full_matrices=False)[2].T)
    response = conditioned(response.training, basis, process.kernel, response.chosen_at, response.tuned_at)
    if not rough:
        return response
    variance = response.process.weights.square().sum(0) / response.process.precision[0].trace() + LEAST_VARIANCE
    return replace(response, process=replace(response.process, variance=variance))


def _smoothed(kernel: Separable, training: Training, evidence: Evidence) -> Kernel:
    """With exponents that are all but two made two, unless the runs object: the climb in log(2 − α) never arrives."""
    assert kernel.exponents is not None
    nearly = tuple((kernel.exponents[0] > 1.99).nonzero()[:, 0].tolist())
    held = training.kernel(kernel.families, smooth=nearly).with_hyperparameters(kernel.hyperparameters)
    reference = training.recipe.method == "reference"
    (before, (low,)), (after, (high,)) = (fit_kernel(one, evidence, THOROUGH, reference) for one in (kernel, held))
    return after if high > low - 1 else before


def _with_own_kernels(common: Kernel, training: Training, scores: Tensor, starts: Tensor) -> Kernel:
    """A kernel each for the leading components, drawn toward the common one, which serves the rest."""
    own = min(OWN_KERNELS, scores.shape[1] - 1, int((scores.square().mean(0) > OWN_SIZE**2).sum()))
    if own == 0 or training.recipe.local or not isinstance(common, Separable):
        return common
    starts, stochastic = (
        torch.cat([starts[:own], common.hyperparameters.expand(own, -1)])[:own],
        training.recipe.stochastic,
    )
    exact = () if common.exponents is None else tuple((common.exponents[0] == 2).nonzero()[:, 0].tolist())
    drawn, steps = training.kernel(common.families, near(common, OWN_SD), exact), 40 if stochastic else 10
    kernels, _ = fit_kernel(drawn.with_hyperparameters(starts), training.evidence(scores.T[:own, :, None]), steps)
    last = common
    if stochastic:  # the lesser components are mostly noise, which the first's nugget knows nothing of
        last, _ = fit_kernel(kernels.rows([-1]), training.evidence(scores[None, :, own:]), steps)
    return common.with_hyperparameters(torch.cat([kernels.hyperparameters, last.hyperparameters]))


def _with_samples(response: Response, rng: np.random.Generator) -> Response:
    """Each component's own kernel is sampled. The one that a long curve's lesser components share stays as it is."""
    kernel, y = response.process.kernel, response.process.y
    assert isinstance(kernel, Separable)
    sampled = kernel.hyperparameters.repeat(MEMBERS, 1, 1)
    for j in range(len(kernel) - (len(kernel) < y.shape[1])):
        sampled[:, j] = sample_hyperparameters(
            kernel.rows([j]), response.training.evidence(y[None, :, [j]]), MEMBERS, rng
        )
    return replace(response, sampled=sampled)


def _left_out_error(response: Response) -> float:
    """The mean log of each run's squared error and variance, predicted from the others, in units of the resolution.

    Evidence cannot compare two scales of a curve, whose components differ. This can, and it ignores gains far below
    the resolution.
    """
    training, (mean, variance) = response.training, response.left_out()
    squares = (((training.values - mean).square() + variance) / training.resolution.square()).sum(1)
    return float((squares + 1e-4).log().mean())
