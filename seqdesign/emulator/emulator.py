"""The emulator as its user sees it: in the user's units, as NumPy arrays or as a BoTorch model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import gpytorch
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from seqdesign.emulator import building
from seqdesign.emulator.intake import TABLES, Intake, table_of
from seqdesign.emulator.model import EmulatorModel
from seqdesign.emulator.response import Response
from seqdesign.emulator.selection import fit_response
from seqdesign.emulator.training import Recipe, Training
from seqdesign.errors import InputError, count, listed, suggestion
from seqdesign.gp.separable import Separable
from seqdesign.gp.supplied import Supplied
from seqdesign.numerics.arrays import Array, Mask, distinct_rows
from seqdesign.numerics.streams import settle_seed, stream
from seqdesign.numerics.tensors import chunks, tensor
from seqdesign.numerics.threads import one_thread
from seqdesign.parameters.scale import Scale
from seqdesign.parameters.space import ParameterSpace
from seqdesign.progress import working

LARGEST_JOINT = 10_000  # rows of a covariance matrix


@dataclass(frozen=True)
class Prediction:
    """Each is (N,) for one value a run. A curve adds a last axis, and several outputs an axis before that."""

    mean: Array
    variance: Array
    median: Array  # below the mean, on a log scale


class Emulator:
    """A Gaussian-process stand-in for a simulator. Get one from `Emulator.fit`, or from a result.

    Wherever a method takes `x`, it is a DataFrame, a dict or a path with a column for each of `inputs`, or an array
    with columns in that order.

    Attributes:
        inputs: The names of its arguments.
        outputs: The names of its outputs.
        grid: A curve's positions, as a DataFrame; None if a run gives one value an output.
        warnings: What was left out of the runs, or was odd about them, a sentence each.
    """

    def __init__(
        self,
        inputs: tuple[str, ...],
        scale: Scale,
        responses: Mapping[str, Response],
        grid: pd.DataFrame | None,
        categories: Mapping[str, tuple[Any, ...]],
    ) -> None:
        self.inputs, self.outputs, self.grid = inputs, tuple(responses), grid
        self.scale, self.responses, self.categories = scale, responses, categories
        self.warnings: list[str] = []

    # Only a problem's emulator has these. The first holds its runs' points, and where on the grid each of those runs
    # lacked each output. The second says which runs may be made.
    _absent: tuple[Array, Mapping[str, Mask]] | None = None
    _parameters: ParameterSpace | None = None

    @classmethod
    def fit(
        cls,
        x: Any,
        y: Any,
        *,
        kernel: str | gpytorch.kernels.Kernel = "auto",
        mean: str | Callable[[Any], Any] = "constant",
        seed: int | None = None,
        method: str = "map",
        stochastic: bool = False,
        derivatives: Any = None,
        warp: bool | None = None,
        log: bool | None = None,
    ) -> Emulator:
        """The emulator of runs at `x` that returned `y`.

        Args:
            x: A DataFrame, a dict or a path; or an array with a row a run.
            y: A value a run; a 2-D array with a curve a run; a DataFrame or dict with either for each output; or the
                names of the columns of `x` that are outputs.
            kernel: ``"rbf"``, ``"matern52"``, ``"matern32"``, ``"power-exponential"``, ``"anova"``, ``"auto"`` to
                choose, or a GPyTorch kernel of your own.
            mean: ``"constant"``, ``"linear"``, or a function from `x` to a row of regressors for each of its rows.
            seed: Fixes every random choice.
            method: How the kernel's lengths are found: ``"map"``, the mode under weak priors; ``"mle"``, maximum
                marginal likelihood; ``"reference"``, the mode under the reference prior; or ``"bayes"``, sampled.
            stochastic: Whether a run is the simulator's mean response plus noise.
            derivatives: Input → the derivative of `y` in it, with NaN where there is none. With several outputs, the
                keys are like ``"dy/dx"``.
            warp: Whether to fit a warp of each input. By default, only with ``kernel="auto"``.
            log: Whether to emulate the output's log. By default, with ``kernel="auto"`` if that predicts better.
        """
        intake = Intake.of(x, y, derivatives)
        scale = building.scale_for(intake)
        trend = building.trend_for(mean, intake, scale, named=isinstance(x, TABLES))
        recipe = building.recipe_for(kernel, trend, method, stochastic, warp, log)
        return _fitted(intake, scale, dict.fromkeys(intake.values, (recipe, None)), seed)

    def refit(self, x: Any, y: Any = None, *, derivatives: Any = None, seed: int | None = None) -> Emulator:
        """A new emulator, with the same choices, of this one's runs and these. Without `y`, `x` holds the outputs
        too."""
        intake = replace(self._intake(x, y, derivatives), grid=self.grid)
        earlier = {
            name: (replace(r.training.recipe, integrated=True, quick=False, local=False), r.training)
            for name, r in self.responses.items()
        }
        emulator = _fitted(intake, self.scale, earlier, seed)
        emulator._absent = self._absent
        return emulator

    def predict(
        self, x: Any, *, output: str | None = None, derivative: str | None = None, noise: bool = True
    ) -> Prediction:
        """The mean, variance and median of what runs at `x` would return: of one `output`, or of all.

        Args:
            derivative: The name of an input, to predict the derivative in it instead.
            noise: False leaves out the scatter of a stochastic simulator's runs about their mean.
        """
        responses, points = self._chosen(output), self._points(x)
        axis = None if derivative is None else self._axis(derivative, responses)
        moments = torch.empty(3, len(points), len(responses), len(self.grid) if self.grid is not None else 1).double()
        with one_thread():
            for i, response in enumerate(responses.values()):
                for rows in chunks(torch.arange(len(points)), response.footprint):
                    u = tensor(self.scale.embed(points[rows.numpy()]))
                    found = response.predicted(u, noise) if axis is None else response.slope(u, axis)
                    moments[:, rows, i] = torch.stack([*found, found[0]][:3])
        mean, variance, median = self._where_present(moments.numpy(), responses, points)
        if derivative is not None:
            stretch = self.scale.stretch(points)[:, self.inputs.index(derivative), None, None]
            mean, variance, median = mean / stretch, variance / stretch**2, median / stretch
        return Prediction(self._shaped(mean), self._shaped(variance), self._shaped(median))

    def covariance(self, x: Any, *, output: str | None = None, noise: bool = True) -> Array:
        """The covariance (N, N) of one output between runs at `x`; for a curve, (N, G, N, G). Outputs are
        independent."""
        response, u = self._one(output), tensor(self.scale.embed(points := self._points(x)))
        _check_joint(len(u) * len(response.basis.centre))
        with one_thread():
            matrix = response.covariance(u, noise).numpy()
        present = self._present(self._chosen(output), points)[:, 0]
        matrix = np.where(present[..., None, None] & present, matrix, np.nan)
        return matrix[:, 0, :, 0] if self.grid is None else matrix

    def sample(
        self, x: Any, n: int = 1, *, output: str | None = None, noise: bool = True, seed: int | None = None
    ) -> Array:
        """`n` joint draws of runs at `x`, each shaped as a prediction's mean is."""
        points, n, rng = self._points(x), count("n", n), stream(settle_seed(seed), "draws")
        u = tensor(self.scale.embed(points))
        _check_joint(len(u))
        with one_thread():
            draws = [response.draws(u, n, rng, noise) for response in self._chosen(output).values()]
        return self._shaped(self._where_present(torch.stack(draws, 2).numpy(), self._chosen(output), points))

    def hyperparameters(self, output: str | None = None) -> dict[str, Any]:
        """One output's ``kernel``, ``log`` scale or not, ``lengths``, ``exponents`` and ``noise`` sd, as estimated.

        Lengths are in the inputs' units (in logs, for one with a log-scale prior), before any warp. For a curve they
        are those of its first principal component, and the noise is the root mean square along it. A kernel of your own
        is returned as a fitted copy, and has no other lengths.
        """
        response = self._one(output)
        process, columns = response.process, [self.scale.axis(j) for j in range(len(self.inputs))]
        kernel, runs, names = process.kernel, len(response.training.u), list(self.inputs)
        noise = response.basis.moments(process.y[:runs] * 0, kernel.nugget.variance[process.group] * process.variance)[
            1
        ]
        found: dict[str, Any] = {
            "kernel": kernel.name,
            "log": response.basis.shift is not None,
            "lengths": None,
            "exponents": None,
        }
        if isinstance(kernel, Supplied):
            found["kernel"] = kernel.fitted()
        if isinstance(kernel, Separable):
            found["lengths"] = pd.Series(kernel.log_length[0, columns].exp().numpy() * self.scale.width, names)
            found["exponents"] = (
                None if kernel.exponents is None else pd.Series(kernel.exponents[0, columns].numpy(), names)
            )
        return found | {"noise": float(noise.mean().sqrt())}

    @cached_property
    def model(self) -> EmulatorModel:
        """A BoTorch model in the user's units. Its outputs are every value of a run, output by output."""
        return EmulatorModel(self.scale, tuple(self.responses.values()))

    def __repr__(self) -> str:
        return f"Emulator(inputs={list(self.inputs)}, outputs={list(self.outputs)}, runs={len(self._runs)})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("model", "_parameters")}

    @property
    def _runs(self) -> Tensor:
        """The unit coordinates of the runs, for the output that has most."""
        return max((response.training.u for response in self.responses.values()), key=len)

    @property
    def _differs_by_experiment(self) -> bool:
        """Whether some runs have values that others lack."""
        return self._absent is not None and any((one.any(0) != one.all(0)).any() for one in self._absent[1].values())

    def _chosen(self, output: str | None) -> Mapping[str, Response]:
        if output is not None and output not in self.outputs:
            raise InputError(
                f'There is no output "{output}" in {listed(self.outputs)}.{suggestion(output, self.outputs)}'
            )
        return self.responses if output is None else {output: self.responses[output]}

    def _one(self, output: str | None) -> Response:
        first, *others = self._chosen(output).values()
        if others:
            raise InputError(f"The emulator has the outputs {listed(self.outputs)}; say which, with output=.")
        return first

    def _present(self, outputs: Collection[str], points: Array) -> Mask:
        """Boolean mask (N, outputs, G) of the positions at which a run in each point's categories had a value."""
        present = np.ones((len(points), len(outputs), 1 if self.grid is None else len(self.grid)), bool)
        if self._absent is None or not any(mask.any() for mask in self._absent[1].values()):
            return present
        (runs, absent), labelled = self._absent, self.scale.category_counts > 0
        for categories in distinct_rows(points[:, labelled])[0]:
            own, alike = ((one[:, labelled] == categories).all(1) for one in (points, runs))
            present[own] = [~absent[name][alike if alike.any() else ...].all(0) for name in outputs]
        return present

    def _where_present(self, values: Array, outputs: Collection[str], points: Array) -> Array:
        """Values (..., N, outputs, G) at the points, set to NaN in place where they are not `_present`."""
        np.copyto(values, np.nan, where=~self._present(outputs, points))
        return values

    def _cut_to(self, points: Array, output: str | None) -> Emulator:
        """This emulator with only the outputs and positions that runs at all these points have."""
        chosen = self._chosen(output)
        kinds = np.unique(distinct_rows(points[:, self.scale.category_counts > 0])[1], return_index=True)[1]
        present = self._present(chosen, points[kinds])
        if (present.any(0) != present.all(0)).any() or not present.any():
            raise InputError(
                "These inputs include an experiment that lacks some of the values asked for. Analyse one experiment at "
                "a time: fix its name among the inputs, and name an output that it has."
            )
        rows = torch.from_numpy(np.flatnonzero(present[0].any(0)))
        responses = {
            name: replace(one, training=one.training.at_positions(rows), basis=one.basis.at(rows))
            for (name, one), own in zip(chosen.items(), present[0], strict=True)
            if own.any()
        }
        grid = None if self.grid is None else self.grid.iloc[rows.numpy()].reset_index(drop=True)
        return Emulator(self.inputs, self.scale, responses, grid, self.categories)

    def _shaped(self, values: Array) -> Array:
        """(..., outputs, G) without the axes that have nothing to tell apart."""
        values = values[..., 0, :] if values.shape[-2] == 1 else values
        return values[..., 0] if self.grid is None else values

    def _axis(self, name: str, responses: Mapping[str, Response]) -> int:
        numeric = [one for one in self.inputs if one not in self.categories]
        if name not in numeric:
            raise InputError(f"derivative is {name!r}; give one of {listed(numeric)}.{suggestion(name, numeric)}")
        axis = self.scale.axis(self.inputs.index(name))
        for kernel in (response.process.kernel for response in responses.values()):
            if not isinstance(kernel, Separable):
                raise InputError("A kernel of your own predicts no derivatives; differentiate emulator.model instead.")
            if kernel.exponents is not None and (least := float(kernel.exponents[:, axis].min())) < 2:
                raise InputError(
                    f'The kernel\'s exponent in "{name}" is {least:.6g}, and under 2 it has no derivative. Fit with '
                    'another kernel, such as "matern52".'
                )
        return axis

    def _intake(self, x: Any, y: Any, derivatives: Any = None) -> Intake:
        values = {name: response.training.values.numpy() for name, response in self.responses.items()}
        like = Intake(self.inputs, self.categories, np.empty(0), values, {}, self.grid, {})
        present = partial(self._present, self.outputs) if self._differs_by_experiment else None
        intake = Intake.of(x, y, derivatives, like, present)
        self._check_domain(intake.points)
        return intake

    def _points(self, x: Any) -> Array:
        points = replace(table_of(x, "x", self.inputs), categories=self.categories).matrix(self.inputs)
        self._check_domain(points)
        return points

    def _check_domain(self, points: Array) -> None:
        for j in np.flatnonzero(self.scale.logged & (points <= 0).any(0)):
            raise InputError(f'"{self.inputs[j]}" is emulated on a log scale, like its prior, so it must be positive.')


def check_emulator(emulator: Any) -> None:
    if not isinstance(emulator, Emulator):
        hint = "pass its .emulator" if hasattr(type(emulator), "emulator") else "make one with Emulator.fit(x, y)"
        raise InputError(f"The first argument is a {type(emulator).__name__}, not an Emulator; {hint}.")


def _check_joint(size: int) -> None:
    if size > LARGEST_JOINT:
        raise InputError(f"That takes a covariance between {size:,} values; the most is {LARGEST_JOINT:,}. Use fewer.")


def _fitted(
    intake: Intake, scale: Scale, plans: Mapping[str, tuple[Recipe, Training | None]], seed: int | None
) -> Emulator:
    """An output that cannot be fitted is left out, unless it is the last."""
    rng, responses, failed = stream(settle_seed(seed), "fit"), dict[str, Response](), dict(intake.unreadable)
    notes: list[str] = []
    with one_thread(), working("fitting the emulator"):
        for name, (recipe, earlier) in plans.items():
            try:
                training = building.training_for(intake, name, scale, recipe, earlier, notes)
            except InputError as error:
                if not responses and name == list(plans)[-1]:
                    raise
                failed[name] = str(error)
            else:
                responses[name] = fit_response(training, rng)
    emulator = Emulator(intake.inputs, scale, responses, intake.grid, intake.categories)
    notes += [f'The output "{name}" is left out: {why}' for name, why in failed.items()]
    notes += [note for name, response in responses.items() for note in _missed(name, response)]
    for note in notes:
        if "counted once" not in note:
            warnings.warn(note, stacklevel=3)
    notes += [f'"{name}" is the same in every run.' for name, response in responses.items() if response.constant]
    for name, column in zip(intake.inputs, scale.unembed(emulator._runs.numpy()).T, strict=True):
        if np.ptp(column) == 0:
            notes.append(f'The input "{name}" is the same in every run, so the emulator knows nothing of its effect.')
    emulator.warnings = notes
    return emulator


def _missed(name: str, response: Response) -> Iterator[str]:
    """Whether the emulator of a simulator that is said to be exact could not pass through its runs."""
    training = response.training
    if response.stochastic or response.constant:
        return
    fitted = response.basis.values(response.process.marginal(training.u[:200])[0])
    unit = response.basis.resolution
    share = (
        float(((fitted - training.values[:200]) / unit).square().mean() / (training.values / unit).var(0).mean()) ** 0.5
    )
    if share > 0.1:
        cause = "Check the derivatives' signs and units" if training.axes else "If it is noisy, give stochastic=True"
        yield f'The emulator of "{name}" misses its own runs by {share:.0%} of their sd. {cause}.'
