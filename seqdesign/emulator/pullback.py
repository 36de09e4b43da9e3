"""The correlation between some sites, with the way back from a gradient in it to one in the kernel's settings.

Fitting asks for this thousands of times on small matrices, where autograd's bookkeeping costs several times the
arithmetic. So for values it is written out, and autograd serves derivatives and the power-exponential kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from seqdesign.emulator.kernel import BUMPS, LEAST_BEND, POWER, Kernel
from seqdesign.numerics.arrays import Array

Pullback = Callable[[Array], Array]  # symmetric (J, n, n) → (J, settings), with zero for the nugget


def with_pullback(kernel: Kernel, u: Tensor, along: Tensor | None) -> tuple[Array, Pullback]:
    """The correlation (J, n, n) without its nugget. The caller may change it only along the diagonal."""
    if along is None and POWER not in kernel.families:
        return _written_out(kernel, u.numpy())
    return by_autograd(kernel, u, along)


def by_autograd(kernel: Kernel, u: Tensor, along: Tensor | None) -> tuple[Array, Pullback]:
    with torch.inference_mode(False), torch.enable_grad():
        settings = kernel.settings.clone().requires_grad_()
        correlation = replace(kernel, settings=settings).among(u.clone(), None if along is None else along.clone())

    def pullback(slope: Array) -> Array:
        with torch.inference_mode(False):
            return torch.autograd.grad(correlation, settings, torch.from_numpy(slope))[0].numpy()

    return correlation.detach().numpy().copy(), pullback


def _written_out(kernel: Kernel, u: Array) -> tuple[Array, Pullback]:
    settings, dimension = kernel.settings.numpy(), kernel.dimension
    features, by_bend = _features(kernel, u)
    correlation, factors = None, []
    for family, own, weighted in _factors(kernel):
        value, rate = _radial(family, features[..., own])
        share = None
        if weighted:  # the factor is 1 − w + w · value, and `share` is the second term's part of it
            w = np.exp(settings[:, 2 * dimension + own.start, None, None])
            share = w * value
            value = share + (1 - w)
            share /= value
            rate = share if rate is None else np.multiply(rate, share, out=rate)
        correlation = value if correlation is None else correlation * value
        factors.append((own, rate, value if weighted else None))
    assert correlation is not None

    def pullback(slope: Array) -> Array:
        pull, gradient, on_features = slope * correlation, np.zeros_like(settings), np.empty_like(features)
        for own, rate, value in factors:
            weights, part = pull if rate is None else pull * rate, features[..., own]
            on_features[..., own] = 2 * (weights @ part - weights.sum(-1, keepdims=True) * part)
            if value is not None:
                gradient[:, 2 * dimension + own.start] = (pull - pull / value).sum((1, 2))
        gradient[:, :dimension] = -(on_features * features).sum(1)
        gradient[:, dimension : 2 * dimension] = (on_features * by_bend).sum(1)
        return gradient

    return correlation, pullback


def _features(kernel: Kernel, u: Array) -> tuple[Array, Array | float]:
    """The features (J, n, D) about their mean, and their derivative in the bends."""
    settings, dimension = kernel.settings.numpy()[:, None], kernel.dimension
    stretch = np.exp(-settings[..., :dimension])
    if not kernel.bent:
        return (u - u.mean(0)) * stretch, 0.0
    c = settings[..., dimension : 2 * dimension]
    c, inside = np.where(np.abs(c) < LEAST_BEND, LEAST_BEND, c), u.clip(0, 1)
    a = np.expm1(c)
    base = 1 + a * inside
    beyond = (u - inside) / base
    warped = (np.log1p(a * inside) + beyond * a) / c
    return (warped - warped.mean(1, keepdims=True)) * stretch, ((a + 1) * (inside + beyond) / base - warped) * (
        stretch / c
    )


def _factors(kernel: Kernel) -> Iterator[tuple[str, slice, bool]]:
    """Each stationary factor's family and coordinates, and whether it has an ANOVA weight."""
    for family, start, end in (
        (kernel.families[0], 0, kernel.split),
        (kernel.families[1], kernel.split, kernel.dimension),
    ):
        if family in BUMPS:
            yield from ((BUMPS[family], slice(i, i + 1), True) for i in range(start, end))
        elif end > start:
            yield family, slice(start, end), False


def _radial(family: str, features: Array) -> tuple[Array, Array | None]:
    """k and ρ = −2 ∂ log k / ∂r², each (J, n, n). For the RBF, ρ is one, and is left out."""
    if features.shape[-1] == 1:
        squares = np.square(features - features.mT)
    else:
        squares = features @ features.mT
        norms = squares.diagonal(axis1=1, axis2=2).copy()
        squares *= -2
        squares += norms[:, None]
        squares += norms[..., None]
    if family == "rbf":
        squares *= -0.5
        return np.exp(squares.clip(-200, 0, out=squares), out=squares), None
    squares *= 5 if family == "matern52" else 3
    s = np.sqrt(squares.clip(0, 4e4, out=squares))
    decay = np.exp(-s)
    s += 1
    if family == "matern32":
        return np.multiply(decay, s, out=decay), np.divide(3, s, out=s)
    squares *= 1 / 3
    squares += s
    s *= 5 / 3
    return np.multiply(decay, squares, out=decay), np.divide(s, squares, out=s)
