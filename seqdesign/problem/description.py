"""A problem in words, so that its user can see how it was understood."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from seqdesign.errors import counted, listed
from seqdesign.observation.noise.model import short
from seqdesign.problem.problem import Problem


def described(problem: Problem) -> Iterator[tuple[str, str]]:
    """What the problem states, a line each."""
    for name in problem._observations.parameters.declared:
        yield f"prior of {name}", _prior(problem, name)
    for i, constraint in enumerate(problem._observations.parameters.constraints, 1):
        yield f"constraint {i}", constraint.title
    for name, (low, high) in zip(problem._interface.space.inputs, problem._interface.space.box, strict=True):
        role = "experiments" if name in problem.experiments else "input" if name in problem.inputs else "fidelity"
        values = ", ".join(map(str, problem.levels[name])) if name in problem.levels else f"{low:g} to {high:g}"
        yield f"{role} {name}", values
    first_run = problem._interface.experiment_at(problem._interface.space.conditions[0])
    for name, grid in problem._interface.grid.given.items():
        first, last = (f"{end:g}" if isinstance(end, float) else str(end) for end in np.sort(grid)[[0, -1]])
        shape = first_run.positions.get(name, grid).shape
        extent = f"an image of shape {shape}" if len(shape) > 1 else f"a curve of {counted(len(grid), 'point')}"
        yield f"input {name}", f"{extent}, {first} to {last}{' in UTC' * (name in problem._interface.grid.zoned)}"
    for name in problem._observations.field.outputs:
        yield f"output {name}", ", ".join(_output(problem, name))
    if not problem._interface.space.measured:
        yield "outputs", ", ".join(problem.outputs)
    if problem._interface.space.stochastic:
        yield "simulator", "stochastic"


def _prior(problem: Problem, name: str) -> str:
    prior = problem._observations.parameters
    if name in prior.fixed:
        return f"fixed at {prior.fixed[name]}"
    j = prior.names.index(name)
    for columns, joint in prior.joints:
        if j in columns:
            return f"{joint.title}, of {listed(prior.names[k] for k in columns)}"
    if prior.is_integer[j]:
        return f"a whole number, {prior.low[j] + 0.5:g} to {prior.high[j] - 0.5:g}"
    return f"uniform, {prior.low[j]:g} to {prior.high[j]:g}" if prior.flat[j] else short(prior.margins[j])


def _output(problem: Problem, name: str) -> Iterator[str]:
    measured, errors = problem._observations.field.outputs[name], problem._observations.errors[name]
    yield counted(measured.count, "measurement")
    if measured.censored:
        yield f"{np.count_nonzero(measured.rows.side)} of them censored"
    if problem._empty_cells[name]:
        yield f"{counted(problem._empty_cells[name], 'empty cell')} skipped"
    if set(problem._observations.inputs_of(name)) != set(problem.inputs):
        yield f"with the inputs {listed(problem._observations.inputs_of(name))}"
    if not errors.plain:
        yield f"noise {errors.model!r}"
    elif isinstance(column := errors.model.settings["sd"], str):
        yield f'noise from the column "{column}"'
    else:
        yield f"noise {measured.noise:g}" if measured.known else "noise inferred"
    if errors.sd:
        yield "with a discrepancy"
