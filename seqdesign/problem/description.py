"""A problem in words, so that its user can see how it was understood."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from seqdesign.errors import counted
from seqdesign.problem.priors import is_distribution
from seqdesign.problem.problem import Problem


def described(problem: Problem) -> Iterator[tuple[str, str]]:
    """What the problem states, a line each."""
    prior = problem.prior
    for name, margin, flat, low, high in zip(
        prior.names, prior.margins, prior.flat, prior.low, prior.high, strict=True
    ):
        yield f"prior of {name}", f"uniform, {low:g} to {high:g}" if flat else short(margin)
    for name, (low, high) in zip(problem.conditions, problem.box, strict=True):
        yield (
            f"input {name}",
            ", ".join(map(str, problem.levels[name])) if name in problem.levels else f"{low:g} to {high:g}",
        )
    for name, grid in zip(problem.curve, problem.grid.rows.T, strict=True):
        yield f"input {name}", f"a curve of {counted(len(grid), 'point')}, {grid.min():g} to {grid.max():g}"
    for name, measured in problem.field.outputs.items():
        errors = problem.errors.outputs[name]
        stated = (
            f'from the column "{problem.noise_columns[name]}"'
            if name in problem.noise_columns
            else f"{measured.noise:g}"
        )
        noise = stated if measured.known else "inferred"
        bias = ", with a discrepancy" if errors.sd else ""
        yield f"output {name}", f"{counted(measured.count, 'measurement')}, noise {noise}{bias}"
    if not problem.calibrates:
        yield "outputs", ", ".join(problem.outputs)
    if problem.stochastic:
        yield "simulator", "stochastic"


def short(value: Any) -> str:
    if is_distribution(value):
        stated = [*map(short, value.args), *(f"{key} = {short(one)}" for key, one in value.kwds.items())]
        return value.dist.name if "(" in value.dist.name else f"{value.dist.name}({', '.join(stated)})"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
