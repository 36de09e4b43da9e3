"""Signs that the simulator returns an image transposed or flipped.

The measurements are fitted by a weighted average of the simulator's results: once as those stand, and once for each
way of turning them. That takes no search over the parameters. An average cannot reach beyond the prior, where a
parameter might undo the turn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, stats

from seqdesign.errors import listed
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.streams import stream
from seqdesign.simulator.image import Image
from seqdesign.simulator.interface import Experiment
from seqdesign.surrogate.direct import Direct
from seqdesign.surrogate.emulated import Emulated

TURNS: dict[str, Callable[[Array], Array]] = {
    "transposed": lambda pixels: pixels.reshape(pixels.shape[::-1]).T,
    "flipped along its first axis": lambda pixels: pixels[::-1],
    "flipped along its second axis": lambda pixels: pixels[:, ::-1],
}
RESULTS = 60  # the most that are looked at
PIXELS = 2000  # likewise
FEWEST_PIXELS = 8
IMPROVEMENT = 2.0  # the least factor by which a turn must reduce the sum of squares
SIGNIFICANCE = 1e-4


def turned_images(surrogate: Direct | Emulated, best: Array) -> Iterator[str]:
    """A warning for each output that would fit far better if it were turned. `best` is the best θ."""
    interface, observations = surrogate.interface, surrogate.observations
    for name, measured in observations.field.outputs.items():
        condition = int(np.bincount(measured.condition).argmax())
        experiment = interface.experiment_at(observations.field.conditions[condition])
        if (image := _layout(experiment, name)) is None:
            continue
        row = interface.outputs.index(name)
        own = np.flatnonzero(measured.condition == condition)
        own = own[np.sort(stream(0, "pixels").permutation(len(own))[:PIXELS])]
        weights = interface.weights_to(observations.field.locations(name)[own])
        results = _results(surrogate, condition, row, best)
        # Turning an image of the grid's row numbers says where each pixel would come from.
        along, needed = np.flatnonzero(experiment.along[row]), np.unique(weights.indices)
        versions = [(weights @ results.T).T]
        for turn in TURNS.values():
            sources = np.full(results.shape[1], np.nan)
            sources[along] = image.flat(turn(image.shaped(along.astype(float))))
            turned = np.where(np.isnan(sources[needed]), np.nan, results[:, np.nan_to_num(sources[needed]).astype(int)])
            versions.append((weights[:, needed] @ turned.T).T)
        if how := _best_turn(observations.errors[name].scale.inverse(measured.mean[own]), np.array(versions)):
            axis = interface.axis(name)
            given = f"Its pixel [i, j] must be at {axis[0]}[i, j] and {axis[-1]}[i, j]."
            if axis not in experiment.images:
                given = f"Its values must be in the order of the {listed(axis)} that it is given."
            yield f'The simulator\'s "{name}" would fit the measurements far better if it were {how}. {given}'


def _layout(experiment: Experiment, output: str) -> Image | None:
    """That of the output's image; or of its positions, if a table gave them and they fill a rectangle."""
    axis = experiment.interface.axis(output)
    if image := experiment.images.get(axis):
        return image if len(image.shape) == 2 else None
    if len(axis) != 2:
        return None
    shape = tuple(len(np.unique(experiment.grid.given[name])) for name in axis)
    size = len(experiment.grid.given[axis[0]])
    return Image(np.arange(size).reshape(shape), axis) if min(shape) > 1 and np.prod(shape) == size else None


def _results(surrogate: Direct | Emulated, condition: int, output: int, best: Array) -> Array:
    """Some of the simulator's results (M, G) for one output at one condition, from all over the prior."""
    space = surrogate.interface.space
    if isinstance(surrogate, Emulated):
        runs = np.flatnonzero(space.condition_of(surrogate.runs.points) == condition)
        return surrogate.runs.values[runs[:: 1 + len(runs) // (RESULTS + 1)], output]
    theta = np.vstack([best, space.parameters.rounded(space.parameters.draw(RESULTS - 1, stream(0, "orientation")))])
    return np.array([surrogate.run_near(np.append(space.conditions[condition], one))[output] for one in theta])


def _best_turn(z: Array, versions: Array) -> str | None:
    """`versions` (1 + turns, M, n) are the results at the measurements z: as they stand, and then after each turn."""
    versions = versions[:, np.isfinite(versions[0]).all(1)]
    usable = np.isfinite(versions).all((0, 1))
    z, versions = z[usable], versions[..., usable]
    if len(z) < FEWEST_PIXELS or versions.shape[1] < 2:
        return None
    as_it_stands, *turned = (_distance_to_hull(curves, z) for curves in versions)
    dof = len(z) // 2  # the weights take up some of the rest
    least_ratio = max(IMPROVEMENT, stats.f.isf(SIGNIFICANCE, dof, dof))
    rounding = 1e-12 * np.square(z).sum()
    return list(TURNS)[int(np.argmin(turned))] if as_it_stands > least_ratio * (min(turned) + rounding) else None


def _distance_to_hull(curves: Array, z: Array) -> float:
    """The least sum of squares between z (n,) and a weighted average of the curves (M, n)."""
    residuals = (curves - z).T
    # With a row that asks the weights to add up to one, non-negative least squares gives them but for their scale.
    system = np.vstack([residuals / (np.abs(residuals).max() or 1.0), np.ones(len(curves))])
    weights = optimize.nnls(system, np.append(np.zeros(len(z)), 1.0), maxiter=100 * len(curves))[0]
    return float(np.square(residuals @ weights / weights.sum()).sum())
