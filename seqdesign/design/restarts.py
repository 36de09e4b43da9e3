"""Starting the descent again from another run, once it has stalled where nothing fits.

A wrong frequency or a flat curve makes a basin that is wide and shallow. More runs in it teach nothing of the right
one, and an emulator that knows it leads every descent back there. So each new descent gets an emulator without the
runs of the earlier ones. With known noise the emulator's own variance leads out of such a basin, in fewer runs.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from seqdesign.calibration.best_run import BestRun
from seqdesign.design import descent
from seqdesign.design.exploration import may_explore
from seqdesign.design.state import DesignState
from seqdesign.numerics.arrays import Array
from seqdesign.simulator.runs import Runs
from seqdesign.surrogate.emulated import FieldEmulator
from seqdesign.surrogate.groups import FieldRuns

PROGRESS = 0.85  # a descent has stalled when p runs leave this share of its least sum of squares


def step(state: DesignState) -> Array | None:
    """The next point of a later descent; None while the one that holds the best run goes on."""
    runs, p = state.field.fitted_to, len(state.problem.parameters)
    if (
        state.levels is not None
        or all(measured.known for measured in state.problem.field.outputs.values())
        or not may_explore(runs, fits=False)
        or (best := BestRun.of(runs)) is None
        or not best.unexplained
    ):
        return None
    spent = stalled(runs.squares, 2 * p + 2, max(p, 4))
    if not spent[runs.squares.argmin()] or (~spent).sum() < p + 2:
        return None
    rest = FieldRuns(state.problem, Runs(runs.runs.points[~spent], runs.runs.values[~spent]), runs.kernel, runs.typical)
    return descent.step(
        replace(state, field=FieldEmulator.fit(rest, state.rng).condition_on_pending(state.pending)), 1.0
    )


def stalled(squares: Array, first: int, patience: int) -> Any:
    """Which runs belong to a descent that has stalled. Each starts from the best of the `first` that none has used."""
    spent, begun = np.zeros(len(squares), bool), first
    for end in range(first + patience, len(squares) + 1):
        unused = np.flatnonzero(~spent[:first])
        if end - begun >= patience and len(unused):
            start = unused[squares[unused].argmin()]
            if squares[end - patience : end].min() > PROGRESS * squares[begun : end - patience].min(
                initial=squares[start]
            ):
                spent[start] = spent[begun:end] = True
                begun = end
    return spent
