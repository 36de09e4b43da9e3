"""From a user's runs and choices to what each output's emulator is fitted to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gpytorch
import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

from seqdesign import limits
from seqdesign.emulator.intake import Intake
from seqdesign.emulator.training import METHODS, Recipe, Training, resolution_of
from seqdesign.errors import InputError, check_choice, counted
from seqdesign.gp.families import ANOVA, FAMILIES, ISOTROPIC, ROUGH_ANOVA
from seqdesign.gp.means import Trend
from seqdesign.gp.nugget import Nugget
from seqdesign.gp.supplied import Supplied
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import tensor
from seqdesign.parameters.scale import Scale
from seqdesign.simulator.repeats import Repeats

SAME = 1e-8  # runs nearer than this, in unit coordinates, are repeats


def recipe_for(kernel: Any, trend: Trend, method: str, stochastic: bool, warp: bool | None, log: bool | None) -> Recipe:
    """A kernel that is named or supplied is taken as it is, with no warp and no log scale unless they are asked for."""
    check_choice("method", method, METHODS)
    for name, flag in ("stochastic", stochastic), ("warp", warp), ("log", log):
        if flag not in (None, True, False):
            raise InputError(f"{name} is {flag!r}; give True or False.")
    free = Recipe((*ISOTROPIC, ANOVA), None, trend, method, bool(stochastic), log=None if trend.own is None else False)
    recipe = with_kernel(free, kernel)
    if recipe.supplied is not None and (warp or method in ("reference", "bayes")):
        asked = "warp=True" if warp else f'method="{method}"'
        raise InputError(
            f"{asked} is for the built-in kernels; one of your own is fitted as it is, under its own priors."
        )
    return replace(recipe, warped=recipe.warped if warp is None else warp, log=recipe.log if log is None else log)


def with_kernel(recipe: Recipe, kernel: Any) -> Recipe:
    """The recipe with the user's choice of kernel."""
    if isinstance(kernel, gpytorch.kernels.Kernel):
        return replace(recipe, supplied=kernel, warped=False, log=False)
    if isinstance(kernel, type):
        raise InputError(
            f"kernel is the class {kernel.__name__}; give a GPyTorch kernel such as RBFKernel(), or a name."
        )
    check_choice("kernel", kernel, ("auto", *(name for name in FAMILIES if name != ROUGH_ANOVA)))
    return recipe if kernel == "auto" else replace(recipe, families=(kernel,), warped=False, log=False)


def check_kernel(kernel: Any, scale: Scale, derivatives: bool) -> None:
    """That it is one of the names, or a GPyTorch kernel that gives one matrix over these inputs."""
    if with_kernel(Recipe(), kernel).supplied is None:
        return
    if derivatives:
        raise InputError("A kernel of your own cannot take derivatives; leave them out, or name a built-in kernel.")
    size = len(scale.embedded.width)
    u = torch.linspace(0, 1, 3 * size, dtype=torch.float64).reshape(3, size)
    try:
        shape = tuple(Supplied(kernel, Nugget(noisy=False)).forward(u, u[:2]).shape[1:])
    except Exception as error:
        raise InputError(f"The kernel fails on points with {counted(size, 'coordinate')}: {error}") from error
    if shape != (3, 2):
        raise InputError(f"The kernel gives shape {shape} between 3 points and 2; give one without batches or tasks.")


def trend_for(mean: Any, intake: Intake, scale: Scale, named: bool) -> Trend:
    """A user's function is shown its points as x was given: as a DataFrame if `named`, and else as an array."""
    if not callable(mean):
        if not isinstance(mean, str) or mean not in ("constant", "linear"):
            raise InputError(f'mean is {mean!r}; give "constant", "linear", or a function from x to its regressors.')
        return Trend(linear=mean == "linear")
    return Trend(own=_Regressors(mean, intake, scale, named))


class _Regressors:
    def __init__(self, function: Callable[[Any], Any], intake: Intake, scale: Scale, named: bool) -> None:
        self._function, self._scale, self._named = function, scale, named
        self._inputs, self._categories = intake.inputs, intake.categories

    def __call__(self, u: Array) -> Array:
        x = self._scale.unembed(u)
        given = self._function(labelled(x, self._inputs, self._categories) if self._named else x)
        try:
            columns = isinstance(given, list | tuple) and any(np.ndim(one) and len(one) == len(x) for one in given)
            h: Any = np.column_stack(np.broadcast_arrays(*given)) if columns else np.asarray(given)
            h = h.astype(float).reshape(len(x), -1) if h.shape[:1] == (len(x),) else None
        except (TypeError, ValueError):
            h = None
        if h is None:
            raise InputError(f"The mean should return a row of regressors for each of the {len(x)} rows of x.")
        if not np.isfinite(h).all():
            raise InputError(f"The mean is not finite at x = {x[np.argmin(np.isfinite(h).all(1))].tolist()}.")
        return h


def labelled(points: Array, inputs: tuple[str, ...], categories: Any) -> pd.DataFrame:
    """Points as a table, with categories by their names."""
    frame = pd.DataFrame(points, columns=list(inputs))
    for name, labels in categories.items():
        frame[name] = [labels[round(code)] for code in frame[name]]
    return frame


def scale_for(intake: Intake) -> Scale:
    points = intake.points[np.isfinite(intake.points).all(1)]
    if not len(points):
        raise InputError("Every row of x has an empty cell, so there is no run to fit.")
    counts = np.array([len(intake.categories.get(name, ())) for name in intake.inputs], np.intp)
    low, high = np.where(counts > 0, 0, points.min(0)), np.where(counts > 0, counts - 1, points.max(0))
    return replace(Scale.between(low, high), category_counts=counts)


def training_for(
    intake: Intake, output: str, scale: Scale, recipe: Recipe, earlier: Training | None, notes: list[str]
) -> Training:
    """One output's usable runs, after any `earlier` ones. What was left out is added to `notes`."""
    kept, of = intake.complete(output), f' of "{output}"' if len(intake.values) + len(intake.unreadable) > 1 else ""
    if not kept.all():
        notes.append(f"{counted(int((~kept).sum()), 'row')}{of} with missing values dropped, of {len(kept)}.")
    points, values = intake.points[kept], tensor(intake.values[output][kept])
    slopes = {}
    for name, curves in intake.slopes[output].items():
        column = intake.inputs.index(name)
        slopes[scale.axis(column)] = tensor(curves[kept] * scale.stretch(points)[:, column, None])
    u = tensor(scale.embed(points))
    if earlier is not None:
        before = {} if earlier.slopes is None else dict(zip(earlier.axes, earlier.slopes.unbind(1), strict=True))
        slopes = {
            axis: torch.cat([before.get(axis, earlier.values * np.nan), slopes.get(axis, values * np.nan)])
            for axis in before | slopes
        }
        u, values = torch.cat([earlier.u, u]), torch.cat([earlier.values, values])
    check_kernel("auto" if recipe.supplied is None else recipe.supplied, scale, bool(slopes))
    limits.RUNS.check(f'"{output}" has', len(u))
    if not len(u):
        raise InputError(f'"{output}" is empty in every run.')
    resolution, stacked = resolution_of(values), torch.stack(list(slopes.values()), 1) if slopes else None
    training = Training(u, values, resolution, earlier.split if earlier else 0, scale, recipe, tuple(slopes), stacked)
    training = training if recipe.stochastic else _without_repeats(training, of, notes)
    if (least := least_runs(training)) > len(training.u):
        raise InputError(
            f'"{output}" has {counted(len(training.u), "distinct run")}, and this mean needs at least {least}: three '
            "more than it has coefficients. Add runs" + ("." if least == 4 else ', or use mean="constant".')
        )
    if not training.shifts:
        raise InputError(f'"{output}" goes down to {float(values.min()):g}, so it has no log; leave out log=True.')
    return training


def least_runs(training: Training) -> int:
    """With fewer, the Student-t distribution has no variance. A derivative counts as a run."""
    sites = training.sites
    coefficients = training.trend.regressors(training.u).shape[1]
    if coefficients == len(sites.u):  # too few runs to show how many are distinct
        coefficients = training.recipe.trend.regressors(training.u).shape[1]
    return max(2, coefficients + 3 - (len(sites.u) - len(training.u)))


def _without_repeats(training: Training, of: str, notes: list[str]) -> Training:
    """A repeat says nothing new, unless it disagrees: then the simulator is stochastic."""
    u = training.u.numpy()
    repeats = Repeats.of(np.array([min(same) for same in KDTree(u).query_ball_point(u, SAME)]), training.values.numpy())
    if repeats.disagrees.any():
        notes.append(f"Runs{of} at the same inputs gave different values, so the simulator is taken to be stochastic.")
        return replace(training, recipe=replace(training.recipe, stochastic=True))
    if dropped := len(u) - len(repeats.distinct):
        notes.append(f"{counted(dropped, 'repeated run')}{of} counted once.")
    return training.of_runs(torch.from_numpy(repeats.distinct))
