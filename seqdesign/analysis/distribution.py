"""The distribution of an emulator's inputs, for uncertainty and sensitivity analysis.

However it is stated, it is held as a *latent* vector with a mixture of Gaussians for its distribution, and a monotone
map from each coordinate to an input. So conditioning on some of the inputs is always in closed form.
"""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg, special, stats
from scipy.stats import qmc

from seqdesign.errors import InputError, listed, suggestion
from seqdesign.numerics.arrays import Array
from seqdesign.numerics.mixture import Mixture, best_mixtures, log_sum_exp
from seqdesign.parameters.margins import margin
from seqdesign.tables.table import Table

POSTERIOR_DRAWS = 4096


@dataclass(frozen=True)
class Block:
    """Some inputs that are independent of all the others."""

    names: tuple[str, ...]
    maps: tuple[Callable[[Array], Any], ...]  # from each latent coordinate to its input
    mixture: Mixture
    normal: tuple[Array, Array] | None = None  # the inputs' mean and covariance, if they are jointly normal
    rows: Array | None = None  # the draws that were given, if any

    def latent(self, cube: Array) -> Array:
        """From a row of uniform numbers, one more than there are inputs."""
        mixture = self.mixture
        which = np.searchsorted(mixture.weights.cumsum()[:-1], cube[:, -1])
        return mixture.means[which] + np.einsum("nij,nj->ni", mixture.roots[which], special.ndtri(cube[:, :-1]))

    def given(self, latent: Array, kept: NDArray[np.bool_], cube: Array) -> Array:
        """`latent` with all but the `kept` coordinates drawn again, given those. With none kept, it is
        `latent(cube)`."""
        if kept.all() or not kept.any():
            return latent if kept.all() else self.latent(cube)
        mixture, normals = self.mixture, special.ndtri(cube[:, :-1])
        covariances = mixture.roots @ mixture.roots.transpose(0, 2, 1)
        held = covariances[:, kept][:, :, kept]
        terms = Mixture(mixture.weights, mixture.means[:, kept], np.linalg.cholesky(held)).log_terms(latent[:, kept])
        which = (np.exp(terms - log_sum_exp(terms)).cumsum(0)[:-1] < cube[:, -1]).sum(0)
        fresh = mixture.means[which] + np.einsum("nij,nj->ni", mixture.roots[which], normals)
        gains = np.linalg.solve(held, covariances[:, kept])
        return fresh + np.einsum("ni,nij->nj", (latent - fresh)[:, kept], gains[which])

    def values(self, latent: Array) -> Array:
        return np.column_stack([to_input(column) for to_input, column in zip(self.maps, latent.T, strict=True)])


@dataclass(frozen=True)
class Distribution:
    """Latent vectors have a column for each of `varying`; points have one for each of `names`."""

    names: tuple[str, ...]
    blocks: tuple[Block, ...]
    fixed: Mapping[str, float]

    @classmethod
    def stated(
        cls, stated: Any, names: tuple[str, ...], categories: Mapping[str, tuple[Any, ...]], rng: np.random.Generator
    ) -> Distribution:
        parts = [part for one in (stated if isinstance(stated, list) else [stated]) for part in _parts(one, names, rng)]
        covered = [name for key, _ in parts for name in key]
        for name in covered:
            if name not in names:
                raise InputError(f'inputs names "{name}"; the emulator takes {listed(names)}.{suggestion(name, names)}')
            if covered.count(name) > 1:
                raise InputError(f'inputs states "{name}" twice; state it once.')
        if missing := [name for name in names if name not in covered]:
            hint = (
                f', as in [posterior, {{"{missing[0]}": value}}]' if any(isinstance(p, Table) for _, p in parts) else ""
            )
            raise InputError(f"inputs says nothing of {listed(missing)}; give a distribution or a fixed value{hint}.")
        blocks, fixed = [], dict[str, float]()
        for key, part in sorted(parts, key=lambda pair: names.index(pair[0][0])):
            found = _block(key, part, categories, rng)
            blocks += [found] if isinstance(found, Block) else []
            fixed |= {} if isinstance(found, Block) else found
        return cls(names, tuple(blocks), fixed)

    @property
    def varying(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def dependent(self) -> bool:
        return any(len(block.names) > 1 for block in self.blocks)

    @property
    def normal(self) -> tuple[Array, Array] | None:
        """The mean and covariance of a point, if it is normal. A fixed input has no variance."""
        if any(block.normal is None for block in self.blocks):
            return None
        means, covariances = zip(*(b.normal for b in self.blocks if b.normal), strict=True) if self.blocks else ((), ())
        order = [[*self.varying, *self.fixed].index(name) for name in self.names]
        covariance = linalg.block_diag(*covariances, np.zeros((len(self.fixed),) * 2))
        return np.concatenate([*means, list(self.fixed.values())])[order], covariance[order][:, order]

    def cubes(self, n: int, sets: int, rng: np.random.Generator) -> list[Array]:
        """Independent sets of n quasi-random rows, each enough for one latent vector. n is a power of two."""
        size = len(self.varying)
        # The inputs take the sequence's first coordinates, which are its best.
        cube = qmc.Sobol(max(1, sets * (size + len(self.blocks))), rng=rng).random(n).clip(1e-12, 1 - 1e-12)
        own, choices = cube[:, : sets * size], cube[:, sets * size :]
        return [np.hstack([own[:, i * size : (i + 1) * size], choices[:, i::sets]]) for i in range(sets)]

    def latent(self, cube: Array) -> Array:
        return self.given(cube[:, : len(self.varying)], np.zeros(len(self.varying), bool), cube)

    def given(self, latent: Array, kept: NDArray[np.bool_], cube: Array) -> Array:
        """`latent` with all but the `kept` coordinates drawn again from `cube`, given those."""
        parts = [block.given(latent[:, own], kept[own], cube[:, uses]) for block, own, uses in self._places()]
        return np.hstack([latent[:, :0], *parts])

    def points(self, latent: Array) -> Array:
        return self._assembled([block.values(latent[:, own]) for block, own, _ in self._places()], len(latent))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """n quasi-random points. Draws that were given are used as they are, with no model of them."""
        (cube,), parts = self.cubes(n, 1, rng), []
        for block, _, uses in self._places():
            if block.rows is None:
                parts.append(block.values(block.latent(cube[:, uses])))
            else:
                parts.append(block.rows[(cube[:, uses[0]] * len(block.rows)).astype(int)])
        return self._assembled(parts, n)

    def _places(self) -> list[tuple[Block, list[int], list[int]]]:
        """Each block, with its columns of a latent vector and of a cube."""
        owns = [[self.varying.index(name) for name in block.names] for block in self.blocks]
        return [
            (b, own, [*own, len(self.varying) + i]) for i, (b, own) in enumerate(zip(self.blocks, owns, strict=True))
        ]

    def _assembled(self, parts: list[Array], n: int) -> Array:
        columns = np.hstack([*parts, np.tile(list(self.fixed.values()), (n, 1))])
        return columns[:, [[*self.varying, *self.fixed].index(name) for name in self.names]]


def _parts(stated: Any, names: tuple[str, ...], rng: np.random.Generator) -> list[tuple[tuple[str, ...], Any]]:
    """Names, and what is stated of them."""
    if hasattr(stated, "posterior") or (hasattr(stated, "sample") and not isinstance(stated, pd.DataFrame | pd.Series)):
        stated = getattr(stated, "posterior", stated).sample(POSTERIOR_DRAWS, seed=int(rng.integers(2**31)))
    if isinstance(stated, pd.DataFrame | str | os.PathLike):
        table = Table.of(stated, "inputs")
        used = [name for name in names if name in table.frame] or list(table.frame.columns)
        varying = tuple(name for name in used if table.cells(name).nunique() > 1)
        constants = [((name,), table.cells(name).iloc[0]) for name in used if name not in varying]
        return [*constants, *([(varying, table)] if varying else [])]
    if isinstance(stated, Mapping):
        return [(key if isinstance(key, tuple) else (key,), part) for key, part in stated.items()]
    if hasattr(stated, "cov"):
        return [(names, stated)]
    raise InputError(
        f"inputs is a {type(stated).__name__}; give name → (low, high), a distribution or a fixed value, as in "
        f'{{"{names[0]}": (0, 1)}}; or a posterior, a table of draws, or a stats.multivariate_normal.'
    )


def _block(
    names: tuple[str, ...], stated: Any, categories: Mapping[str, tuple[Any, ...]], rng: np.random.Generator
) -> Block | dict[str, float]:
    """The block, or the value of an input that is held fixed."""
    name, standard = names[0], Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    if isinstance(stated, Table):
        return _of_draws(names, replace(stated, categories=categories).matrix(names), categories, rng)
    if hasattr(stated, "cov") or len(names) > 1:
        return _of_normal(names, stated, categories)
    if name in categories:
        shares = stated if isinstance(stated, Mapping) else dict.fromkeys(np.atleast_1d(stated).tolist(), 1.0)
        codes = Table(pd.DataFrame({name: list(shares)}), "inputs", categories).numbers(name)
        weights = Table(pd.DataFrame({name: list(shares.values())}), "inputs").numbers(name)
        if not len(codes) or weights.min() < 0 or weights.sum() <= 0:
            raise InputError(f'The categories of "{name}" need shares that are not negative, and not all zero.')
        edges = weights.cumsum()[:-1] / weights.sum()
        return Block(names, (partial(_category, codes, edges),), standard) if len(edges) else {name: codes[0]}
    if isinstance(stated, numbers.Real) and np.isfinite(float(stated)):
        return {name: float(stated)}
    frozen = margin(f'The input "{name}"', stated)
    if frozen.dist.name == "norm":
        return _of_normal(names, stats.multivariate_normal([frozen.mean()], [[frozen.var()]]), categories)
    return Block(names, (partial(_quantile, frozen),), standard)


def _of_normal(names: tuple[str, ...], stated: Any, categories: Mapping[str, Any]) -> Block:
    if not hasattr(stated, "cov") or np.shape(stated.mean) != (len(names),) or set(names) & set(categories):
        raise InputError(f"{listed(names)} need a stats.multivariate_normal of {len(names)} numbers, in that order.")
    mean, covariance = np.array(stated.mean, float), np.array(stated.cov, float)
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd + (sd == 0), sd + (sd == 0))
    np.fill_diagonal(correlation, 1 + 1e-12)
    mixture = Mixture(np.ones(1), np.zeros((1, len(names))), np.linalg.cholesky(correlation)[None])
    return Block(names, tuple(partial(np.polyval, line) for line in np.c_[sd, mean]), mixture, (mean, covariance))


def _of_draws(names: tuple[str, ...], rows: Array, categories: Mapping[str, Any], rng: np.random.Generator) -> Block:
    """The margins are the draws' own, and the dependence is a mixture fitted to their normal scores."""
    if len(np.unique(rows, axis=0)) < (least := 10 * len(names)):
        raise InputError(f"inputs has too few distinct draws to stand for a distribution; give at least {least}.")
    ranks = np.lexsort((rng.random(rows.T.shape), rows.T)).argsort(1).T
    scores = special.ndtri((np.arange(len(rows)) + 0.5) / len(rows))
    maps = tuple(
        partial(_category, column, special.ndtr((scores[1:] + scores[:-1]) / 2))
        if name in categories
        else partial(np.interp, xp=scores, fp=column)
        for name, column in zip(names, np.sort(rows, axis=0).T, strict=True)
    )
    shuffled = rng.permutation(scores[ranks])
    first, second = best_mixtures(shuffled[::2], shuffled[1::2], rng)
    return Block(names, maps, first.blended(second, 0.5), rows=rows)


def _quantile(frozen: Any, latent: Array) -> Array:
    return frozen.ppf(special.ndtr(latent).clip(1e-12, 1 - 1e-12))


def _category(codes: Array, edges: Array, latent: Array) -> Array:
    return codes[np.searchsorted(edges, special.ndtr(latent))]
