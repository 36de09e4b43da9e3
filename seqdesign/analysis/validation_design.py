"""Where to run the simulator in order to validate its emulator."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from seqdesign.emulator.building import labelled
from seqdesign.emulator.emulator import Emulator, check_emulator
from seqdesign.errors import count
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.tensors import tensor


def validation_design(emulator: Emulator, n: int | None = None, *, seed: int | None = 0) -> pd.DataFrame:
    """`n` new points within the range of the runs, a row each; by default three for each input, and at least 12.

    Two thirds lie in the gaps between the runs, where errors test the emulator's variance. The rest lie near a run,
    where they test its correlation lengths. Distances are in those lengths.
    """
    check_emulator(emulator)
    n, scale = max(12, 3 * len(emulator.inputs)) if n is None else count("n", n), emulator.scale
    rng, runs = stream(settle_seed(seed), "validation design"), scale.unembed(emulator._runs.numpy())
    kernel, categories = next(iter(emulator.responses.values())).process.kernel, scale.category_counts > 0

    def seen(points: Array) -> Array:
        return kernel.features(tensor(scale.embed(points)))[0].numpy()

    unit = scale.to_unit(runs)
    cube = qmc.LatinHypercube(len(emulator.inputs), rng=rng).random(200 + 20 * n)
    pool = np.where(
        categories, np.floor(cube * scale.category_counts), scale.from_unit(unit.min(0) + cube * np.ptp(unit, axis=0))
    )
    pool = _allowed(emulator, pool, rng)
    features, distances = seen(pool), cdist(seen(pool), seen(runs))
    gaps, chosen = distances.min(1), []
    for _ in range(n - n // 3):
        # The very farthest would all be corners, which say little of the emulator where it is used.
        chosen.append(int(np.argsort(-gaps)[rng.integers(len(pool) // 5)]))
        gaps = np.minimum(gaps, np.linalg.norm(features - features[chosen[-1]], axis=1))
    toward = rng.permutation(np.setdiff1d(np.arange(len(pool)), chosen))[: n // 3]
    nearest = runs[distances[toward].argmin(1)]
    near = np.where(categories, nearest, nearest + rng.uniform(0.2, 0.5, (len(toward), 1)) * (pool[toward] - nearest))
    frame = labelled(_allowed(emulator, np.vstack([pool[chosen], near]), rng), emulator.inputs, emulator.categories)
    prior = emulator._parameters
    return (
        frame if prior is None else frame.astype(dict.fromkeys(itertools.compress(prior.names, prior.is_integer), int))
    )


def _allowed(emulator: Emulator, points: Array, rng: np.random.Generator) -> Array:
    """With whole numbers whole, and a draw from the prior in place of what a problem's constraints rule out."""
    if (prior := emulator._parameters) is None or not (prior.dependent or prior.is_integer.any()):
        return points
    x, theta = np.split(points, [-len(prior.names)], axis=1)
    theta = prior.rounded(theta)
    return np.hstack(
        [x, np.where(prior.meets_constraints(theta)[:, None], theta, prior.from_cube(rng.random(theta.shape)))]
    )
