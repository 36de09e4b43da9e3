"""Symmetries that the runs suggest: parameters that may be swapped, and signs that may be changed.

Most second modes in practice are mirror images of the first. An emulator knows nothing of that, so it would find one
only by chance. Here each candidate symmetry g gets prior odds by how simple it is. They are multiplied by the evidence
of a Gaussian process that is invariant under g, over that of one that is not. One run at a mirror image then tests g.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats

from seqdesign.design.hypercube import spread_rows
from seqdesign.gp.families import isotropic
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.tensors import add_diagonal, chunks, half_log_det, tensor
from seqdesign.parameters.space import ParameterSpace
from seqdesign.surrogate.emulated import Emulated, GroupEmulator

UNUSUAL = 2.5  # the log odds against a move that the priors do not suggest, and against each further move
MISLEADING = 0.1  # the chance that the evidence tells nothing, since its kernel is only a rough model
LEAST_LOG_ODDS = -4.0
BEAM = 4  # symmetries of each size to which a further move is added
MOST_MOVES = 6
MOST_RUNS = 40  # that the evidence is taken from


@dataclass(frozen=True, order=True)
class Move:
    """Swaps parameters i < j. If i = j, it reflects that parameter about `centre`."""

    i: int
    j: int
    centre: float = 0.0
    usual: bool = True  # whether the priors are unchanged by it


@dataclass(frozen=True)
class Symmetry:
    moves: tuple[Move, ...]  # no two share a parameter

    def __call__(self, theta: Array) -> Array:
        """The mirror images of θ (N, p), in the user's units."""
        images = theta.copy()
        for move in self.moves:
            if move.i == move.j:
                images[:, move.i] = 2 * move.centre - theta[:, move.i]
            else:
                images[:, [move.i, move.j]] = theta[:, [move.j, move.i]]
        return images

    @property
    def log_prior(self) -> float:
        """Up to a constant. Swaps that are in step, as when two blocks change places, make it likelier."""
        offsets = [move.j - move.i for move in self.moves if move.usual and move.i < move.j]
        in_step = len(offsets) - len(set(offsets))
        further = len(self.moves) - 1 - in_step
        return np.log2(1 + in_step) - UNUSUAL * (further / 2 + sum(not move.usual for move in self.moves))

    def extended(self, moves: Iterable[Move]) -> Iterator[Symmetry]:
        used = {index for move in self.moves for index in (move.i, move.j)}
        return (Symmetry(tuple(sorted((*self.moves, move)))) for move in moves if not used & {move.i, move.j})


def likely_symmetries(surrogate: Emulated, best: Array) -> dict[Symmetry, float]:
    """The symmetries that are worth a run, with their log odds; from the likeliest.

    Each keeps the `best` θ (p,) within its bounds.
    """
    moves = list(_moves(surrogate.space.parameters, best))
    evidences = [_Evidence(emulator) for emulator in surrogate.emulators]
    singles = list(Symmetry(()).extended(moves))
    normaliser = special.logsumexp([0.0, *(one.log_prior for one in singles)])
    # If the simulator is odd in each of two parameters, neither change of sign alone looks at all likely.
    signs = [move for move in moves if move.i == move.j and move.centre == 0]
    candidates, log_odds = [*singles, *map(Symmetry, itertools.combinations(signs, 2))], dict[Symmetry, float]()
    for _ in range(MOST_MOVES):
        if not (candidates := [one for one in dict.fromkeys(candidates) if one not in log_odds]):
            break
        factors = np.sum([evidence.log_bayes_factors(candidates) for evidence in evidences], 0)
        factors = np.logaddexp(factors + np.log1p(-MISLEADING), np.log(MISLEADING))
        log_odds |= {one: one.log_prior - normaliser + factor for one, factor in zip(candidates, factors, strict=True)}
        # Half of a true symmetry may look false, so the simplest candidates go on as well as the likeliest.
        likeliest = sorted(candidates, key=lambda one: -log_odds[one])
        leaders = likeliest[:BEAM] + sorted(likeliest, key=lambda one: -one.log_prior)[:BEAM]
        candidates = [more for one in leaders for more in one.extended(moves)]
    ranked = sorted(log_odds, key=lambda one: -log_odds[one])
    return {one: log_odds[one] for one in ranked if log_odds[one] > LEAST_LOG_ODDS}


def _moves(prior: ParameterSpace, best: Array) -> Iterator[Move]:
    """The single moves that keep `best` within the bounds."""
    low, high = prior.inner

    def holds(i: int, value: float) -> bool:
        return bool(low[i] <= value <= high[i])

    for i, j in itertools.combinations(range(len(best)), 2):
        if holds(i, best[j]) and holds(j, best[i]) and prior.is_integer[i] == prior.is_integer[j]:
            yield Move(i, j, usual=bool(np.allclose(prior.inner[:, i], prior.inner[:, j], atol=0)))
    for i, value in enumerate(best):
        if holds(i, -value):
            yield Move(i, i, usual=holds(i, -low[i] / 2) and holds(i, -high[i] / 2))
        if prior.flat[i] and prior.low[i] != -prior.high[i]:
            yield Move(i, i, (prior.low[i] + prior.high[i]) / 2, usual=(prior.low[i], prior.high[i]) == (0, 1))


class _Evidence:
    """A plain Gaussian process through some of one emulator's runs, which lie far apart.

    The emulator itself will not serve: it is made to be right near the best fit, and passes wide of distant runs.
    """

    def __init__(self, emulator: GroupEmulator) -> None:
        group = self._group = emulator.group
        self._points = group.runs.points[rows := spread_rows(group.unit(group.runs.points).numpy(), MOST_RUNS)]
        self._u = group.unit(self._points)
        values = np.hstack([np.nan_to_num(group.curves(group.runs, name)[rows, 0]) for name in group.outputs])
        scores = special.ndtri(stats.rankdata(values, axis=0) / (len(rows) + 1))  # normal scores tame wild runs
        axes, sizes, _ = np.linalg.svd(scores, full_matrices=False)
        self._y = tensor(axes * sizes)
        # The values count as their effective number of components, and those are halved for caution.
        self._weight = (sizes**2).sum() ** 2 / max((sizes**4).sum(), 1e-300) / 2
        self._lengths = tensor(np.array([0.25, 0.5, 1.0, 2.0]) * self._u.shape[1] ** 0.5)
        plain = self._log_evidence(self._u[None])[0]
        self._plain, self._lengths = float(plain.max()), self._lengths[[int(plain.argmax())]]

    def log_bayes_factors(self, symmetries: list[Symmetry]) -> Array:
        space, images = self._group.interface.space, np.tile(self._points, (len(symmetries), 1, 1))
        space.theta(images)[:] = [symmetry(space.theta(self._points)) for symmetry in symmetries]
        with np.errstate(all="ignore"):  # an image may lie where a log scale does not reach
            u = self._group.unit(images.reshape(-1, images.shape[-1])).nan_to_num(-9.0, 9.0, -9.0)
        pieces = chunks(u.unflatten(0, images.shape[:2]), 8 * len(self._u) ** 2)
        return torch.cat([self._log_evidence(piece)[:, 0] for piece in pieces]).numpy() - self._plain

    def _log_evidence(self, images: torch.Tensor) -> torch.Tensor:
        """(C, lengths), for C sets of images (C, M, D). The kernel is summed over both of its arguments' images."""
        a, b = ((one[:, None] / self._lengths[:, None, None]) for one in (self._u.expand_as(images), images))
        kernel = isotropic("matern52").forward
        across = kernel(a, b)
        matrix = (kernel(a[:1], a[:1]) + across + across.mT + kernel(b, b)) / 4
        cholesky = torch.linalg.cholesky(add_diagonal(matrix + 3.0, 1e-3))  # the constant stands for an unknown mean
        squares = torch.linalg.solve_triangular(cholesky, self._y, upper=False).square().sum((-1, -2))
        return -self._weight * (len(self._y) / 2 * squares.clamp_min(1e-300).log() + half_log_det(cholesky))
