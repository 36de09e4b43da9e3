"""Starting the descent again from another run, once it has stalled where nothing fits.

A wrong frequency or a flat curve makes a basin that is wide and shallow. More runs in it teach nothing of the right
one, and an emulator that knows it leads every descent back there. So each new descent gets an emulator without the
runs of the earlier ones. With known noise the emulator's own variance leads out of such a basin, in fewer runs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from seqdesign.calibration.best_run import BestRun
from seqdesign.design import descent
from seqdesign.design.exploration import may_explore
from seqdesign.design.state import DesignState
from seqdesign.numerics.arrays import Array, Mask, find_rows
from seqdesign.surrogate.emulated import Emulated
from seqdesign.surrogate.misfits import Misfits

PROGRESS = 0.85  # a descent has stalled when max(p, 4) steps leave this share of its least sum of squares


def step(state: DesignState, misfits: Misfits) -> Array | None:
    """The next θ of a later descent; None while the descent that holds the best run goes on."""
    surrogate, space, p = state.surrogate, state.space, len(state.space.parameters.names)
    noise_is_known = all(measured.known for measured in surrogate.observations.field.outputs.values())
    if space.last_level or noise_is_known or not surrogate.by_single_conditions or not may_explore(surrogate, False):
        return None
    first = int((find_rows(misfits.theta, space.theta(state.chosen)) < 0).sum())
    spent, best = stalled(misfits.expected, first, max(p, 4)), BestRun.of(surrogate, misfits)
    if best is None or not best.unexplained or not spent[misfits.expected.argmin()] or (~spent).sum() < p + 2:
        return None
    runs = surrogate.runs[find_rows(space.theta(surrogate.runs.points), misfits.theta[~spent]) >= 0]
    if not np.isin(np.arange(len(space.conditions)), space.condition_of(runs.points)).all():
        return None
    kernel, typical = surrogate.everything.kernel, surrogate.typical
    rest = Emulated.fit(surrogate.interface, surrogate.observations, runs, state.rng, kernel, typical)
    return descent.step(
        replace(state, surrogate=rest.condition_on_pending(state.pending)), Misfits.of_the_runs(rest), 1.0
    )


def stalled(squares: Array, first: int, patience: int) -> Mask:
    """Which values of θ belong to a descent that has stalled, by their sums of squares in the order of the runs.

    Each descent starts from the best of the `first` values that no other descent has used.
    """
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
