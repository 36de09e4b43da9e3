"""What the report can afford. Every estimate follows from sizes alone, so the same result gives the same page.

The estimates are in seconds on one core of an ordinary computer, and are good to a factor of about two.
"""

from __future__ import annotations

import numpy as np

from seqdesign.analysis.overconfidence import FOLDS, MOST_RUNS
from seqdesign.calibration.calibration import Calibration
from seqdesign.calibration.relevance import block_size, depends_on_the_field
from seqdesign.calibration.suggestion import TOGETHER
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import OWN_KERNELS, OWN_SIZE, SCOUTS
from seqdesign.gp.families import ANOVA
from seqdesign.observation.errors import bias_minutes
from seqdesign.surrogate.joint import Joint

SECTION = 4.0  # for the predictions of one section
EMULATORS = 15.0  # for fitting, validating and analysing the emulators


def predicting(result: Calibration, output: str, points: int, conditions: int, together: bool = False) -> float:
    """The seconds to predict under one particle, at so many points and conditions: in blocks, or all `together`."""
    target, observations, emulated = result._target, result._observations, result._emulated
    errors, measured, blocks, seconds = observations.errors[output], observations.field.outputs[output], 1, 0.0
    if depends_on_the_field(target, output):
        n = len(measured.mean)
        step = points if together else min(points, block_size(observations, output))
        blocks, points = -(-points // step), n + step
        conditions = min(conditions, step) + len(np.unique(measured.condition))
        if errors.sd is not None:
            seconds += bias_minutes(points, errors.filtered, errors.gaussian) * 60 / 300_000
    if emulated is None:  # a call is taken to be as quick as a simple formula
        return blocks * (seconds + conditions * (5e-5 + 2e-8 * len(result._interface.grid)))
    responses = [one.responses[output] for one in emulated.emulators if output in one.responses]
    kernels, runs, components = np.max([(len(r.process.kernel), *r.process.y.shape) for r in responses], axis=0)
    seconds += conditions * kernels * runs * (2e-8 + 4e-11 * runs) + points * (2e-8 + 2e-9 * components)
    if isinstance(target.surrogate, Joint):
        seconds += kernels * runs**2 * (2e-8 + 2e-11 * runs)
    return blocks * float(seconds)


def suggesting(result: Calibration, output: str, points: int, conditions: int) -> float:
    """The seconds for each particle, to choose among so many points. A particle gives up to two sets of draws."""
    errors = result._observations.errors[output]
    size = TOGETHER[errors.dense or conditions > 1]
    blocks = 1 if points <= size else 1 + -(-points // size)
    each = predicting(result, output, min(points, size), min(conditions, size), together=True)
    return 2 * (blocks * each + 4e-7 * points)


def affordable(seconds_each: float, wanted: int) -> int:
    """How many particles a section can afford, if each takes that long."""
    return min(wanted, int(SECTION / max(seconds_each, 1e-9)))


def fitting(response: Response, positions: int) -> float:
    """The seconds to fit an emulator like this one afresh, on a grid of so many positions."""
    sites, dimension = len(response.process.sites), response.training.u.shape[1]
    scouting = 9e-6 * min(sites, SCOUTS) ** 2 + 0.15
    if ANOVA in response.training.recipe.families:
        scouting += 2e-5 * dimension**0.5 * min(sites, SCOUTS) ** 2 + 0.3
    components = positions * sites * (6e-8 + 1e-9 * min(positions, sites))
    return scouting + _tuning(response) + components


def validating(response: Response, positions: int) -> float:
    """The seconds to validate it by folds. Each fold's fit is thorough, but has fewer runs."""
    return FOLDS * fitting(response, positions) + 0.4


def analysing(response: Response) -> float:
    """The seconds for its Sobol indices, from the smallest sample."""
    (sites, components), dimension = response.process.y.shape, response.training.u.shape[1]
    kernels = _kernels(response) * response.process.kernel.cost
    indices = 1024 * (dimension + 1) * (sites + 300) * (1.2e-8 * kernels + 6e-9 * components)
    paths = 8 * sites**2 * (2e-8 * _kernels(response) + 5e-9 * components)
    return 0.5 + indices + paths + 3 * _tuning(response) * (sites <= MOST_RUNS)


def _tuning(response: Response) -> float:
    """The seconds for about a dozen steps of each kernel's hyperparameters."""
    sites = len(response.process.sites)
    return _kernels(response) * (0.005 + 4e-7 * sites**2 + 1e-9 * sites**3)


def _kernels(response: Response) -> int:
    """How many kernels it has once it covers the whole prior."""
    scores = response.process.y
    return 1 + min(OWN_KERNELS, scores.shape[1] - 1, int((scores.square().mean(0) > OWN_SIZE**2).sum()))
