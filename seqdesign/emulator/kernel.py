"""Correlation functions: GPyTorch's stationary kernels, on inputs that are warped and stretched one by one.

A *site* is a point at which either the value or one partial derivative is taken. A row of `along` (N, D) says which: it
is zero for a value, and has a single one for a derivative.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor

from seqdesign.emulator.anova import AnovaProduct

FAMILIES = ("rbf", "matern52", "matern32")
POWER = "power-exponential"
ANOVA = "anova"
SHAPED = (POWER, ANOVA)  # these have one more setting for each coordinate
# The family of an ANOVA kernel's terms. The rough form serves only x, beside the smooth one in θ.
ROUGH_ANOVA = "rough anova"
BUMPS = {ANOVA: "rbf", ROUGH_ANOVA: "matern32"}
LEAST_BEND = 1e-5


@functools.cache
def stationary(family: str) -> gpytorch.kernels.Kernel:
    """GPyTorch's kernel of that family, in float64, with its own length fixed at one."""
    nu = {"matern52": 2.5, "matern32": 1.5}.get(family)
    with torch.inference_mode(False):
        kernel = (gpytorch.kernels.RBFKernel() if nu is None else gpytorch.kernels.MaternKernel(nu=nu)).double()
        kernel.lengthscale = torch.ones(1, 1, dtype=torch.float64)  # a bare 1.0 would pass through float32
    return kernel.requires_grad_(False)


def _clear_of_zero(bend: Tensor) -> Tensor:
    return bend + torch.where(bend.abs() < LEAST_BEND, LEAST_BEND - bend, 0.0).detach()


@dataclass(frozen=True)
class Kernel:
    """J correlation functions over D unit coordinates, each the product k(x, x′) k(θ, θ′).

    The first `split` coordinates are x and the rest θ; either factor has its own family. Two families are products
    over single coordinates, and serve both factors or neither. The power-exponential is exp(−½ Σ |δᵢ|^αᵢ). The ANOVA
    kernel is Π(1 − wᵢ + wᵢ exp(−½δᵢ²)): with a small wᵢ, an input may act sharply by itself and yet hardly interact.
    """

    families: tuple[str, str]
    split: int
    # (J, 2D + 1): D log lengths, D bends, and the log of the nugget. Before the nugget's, a power-exponential
    # kernel has D values of log(2 − α), and an ANOVA kernel D of log w.
    settings: Tensor
    bent: bool = True

    @property
    def dimension(self) -> int:
        return self.settings.shape[-1] // (3 if self.families[1] in SHAPED else 2)

    @property
    def nugget(self) -> Tensor:
        """(J,), relative to the process's variance."""
        return self.settings[:, -1].exp()

    @property
    def exponents(self) -> Tensor:
        """(J, D), of a power-exponential kernel."""
        return 2 - self.settings[:, 2 * self.dimension : -1].exp()

    @property
    def cost(self) -> float:
        """About how many RBF correlations one of these takes as long as."""
        return self.dimension * 0.4 + 0.6 if self.families[1] in SHAPED else 1.0

    def features(self, u: Tensor, start: int = 0) -> Tensor:
        """Where the stationary kernel sees u (N, coordinates from `start` on): (J, N, those coordinates).

        The warp is log(1 + (eᶜ − 1)u) / c on [0, 1], and its tangent beyond, for the bend c. It fixes 0 and 1. It is
        the identity at c = 0, and the log of the natural value at c = log(high / low).
        """
        a, stretch = (part[:, start : start + u.shape[-1]] for part in self._warps)
        across = u.mT.contiguous()  # torch is several times faster along a long last axis
        if self.bent:
            inside = across.clamp(0, 1)
            grown = a * inside
            across = (
                grown.log1p()
                if torch.equal(inside, across) and not u.requires_grad
                else (grown.log1p() + (across - inside) * a / (1 + grown))
            )
        return (across * stretch).mT

    @functools.cached_property
    def _warps(self) -> tuple[Tensor, Tensor]:
        """eᶜ − 1, and what multiplies the log: each (J, D, 1)."""
        lengths, bends = self.settings[:, : 2 * self.dimension, None].chunk(2, 1)
        c = _clear_of_zero(bends)
        return torch.expm1(c), torch.exp(-lengths) / (c if self.bent else 1)

    def directions(self, u: Tensor, along: Tensor | None) -> Tensor | None:
        """How fast the features (J, N, D) move as u (N, D) moves `along`."""
        if along is None:
            return None
        lengths, bends = self.settings[:, None, : 2 * self.dimension].chunk(2, -1)
        if not self.bent:
            return along * torch.exp(-lengths)
        c = _clear_of_zero(bends)
        return along * torch.exp(-lengths) * torch.expm1(c) / (c * (1 + torch.expm1(c) * u.clamp(0, 1)))

    def over_x(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        """The factor in x, between features (..., N, d) and (..., N′, d). Directions have all D columns."""
        if self.split == 0:
            return a.new_ones(*a.shape[:-1], b.shape[-2])
        return self._factor(self.families[0], a, b, da, db, slice(None, self.split))

    def over_theta(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        """The factor in θ, between features (..., N, p) and (..., N′, p)."""
        return self._factor(self.families[1], a, b, da, db, slice(self.split, None))

    def between(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        """The correlation (..., N, N′) between sites, given by their features and directions, without the nugget."""
        d = self.split
        if d == 0:
            return self.over_theta(a, b, da, db)
        return self.over_x(a[..., :d], b[..., :d], da, db) * self.over_theta(a[..., d:], b[..., d:], da, db)

    def among(self, u: Tensor, along: Tensor | None = None) -> Tensor:
        """The correlation (J, N, N) of the sites at u (N, D) with each other."""
        features, directions = self.features(u), self.directions(u, along)
        return self.between(features, features, directions, directions)

    def _factor(self, family: str, a: Tensor, b: Tensor, da: Tensor | None, db: Tensor | None, own: slice) -> Tensor:
        if family in FAMILIES and da is None and db is None:
            return _value(family, a, b, a)
        shapes = self.settings[:, 2 * self.dimension : -1][:, own].exp()[(slice(None), *[None] * (a.ndim - 1))]
        if da is None and db is None:
            return _value(family, a, b, shapes)
        da, db = (torch.zeros_like(at) if d is None else d[..., own] for at, d in ((a, da), (b, db)))
        if family not in BUMPS:
            return _value(family, a, b, shapes) * _differentiated(family, a, b, da, db)
        product = a.new_ones(())
        for ai, bi, dai, dbi, w in zip(*(part.split(1, -1) for part in (a, b, da, db, shapes)), strict=True):
            bump = _value(BUMPS[family], ai, bi, w) * _differentiated(BUMPS[family], ai, bi, dai, dbi)
            product = product * ((1 - w[..., 0]) * (dai == 0) * (dbi.mT == 0) + w[..., 0] * bump)
        return product


def _in_place(family: str, a: Tensor, b: Tensor) -> Tensor:
    """GPyTorch's kernel in a third of the time, for when no gradient is wanted."""
    centre, scale = b.mean(-2, keepdim=True), {"rbf": -0.5, "matern52": 5.0, "matern32": 3.0}[family]
    a, b = (a - centre).mT, (b - centre).mT
    left = torch.cat([a, a.square().sum(-2, keepdim=True), torch.ones_like(a[..., :1, :])], -2)
    right = torch.cat([-2 * b, torch.ones_like(b[..., :1, :]), b.square().sum(-2, keepdim=True)], -2)
    squares = left.mT @ (scale * right)
    if family == "rbf":
        return squares.clamp_(-200, 0).exp_()
    s = squares.clamp_(0, 4e4).sqrt()
    polynomial = torch.add(s, squares, alpha=1 / 3, out=squares) if family == "matern52" else squares.copy_(s)
    return torch.addcmul(s.neg_().exp_(), s, polynomial, out=polynomial)


def _value(family: str, a: Tensor, b: Tensor, shapes: Tensor) -> Tensor:
    if family == ANOVA:
        return AnovaProduct.apply(a, b, shapes)
    if family == ROUGH_ANOVA:
        parts = zip(a.split(1, -1), b.split(1, -1), shapes.unbind(-1), strict=True)
        return functools.reduce(torch.mul, (1 - w + w * _value(BUMPS[family], ai, bi, w) for ai, bi, w in parts))
    if family != POWER:
        return stationary(family).forward(a, b) if a.requires_grad or b.requires_grad else _in_place(family, a, b)
    terms = (
        (((a[..., i, None] - b[..., None, :, i]).square() + 1e-200).log() * (1 - shapes[..., i] / 2)).exp()
        for i in range(a.shape[-1])
    )
    return torch.exp(-functools.reduce(torch.add, terms) / 2)


def _differentiated(family: str, a: Tensor, b: Tensor, da: Tensor, db: Tensor) -> Tensor:
    """What multiplies k(a, b) when it is differentiated along da in a and along db in b; a zero direction leaves it be.

    With δ = a − b: ∂k/∂b = ρδk, and ∂²k/∂a∂bᵀ = (ρI − τδδᵀ)k. A power-exponential kernel is differentiable only where
    its exponent is two, and there it is the RBF.
    """
    gap_a = (a * da).sum(-1)[..., None] - da @ b.mT
    gap_b = a @ db.mT - (b * db).sum(-1)[..., None, :]
    rho: Tensor | float = 1.0
    tau: Tensor | float = 1.0
    if family.startswith("matern"):
        # By differences: the square root would magnify a matrix product's rounding, where two sites share a point.
        squares = functools.reduce(
            torch.add, ((a[..., i, None] - b[..., None, :, i]).square() for i in range(a.shape[-1]))
        )
        s = (squares.clamp_min(1e-20) * (5 if family == "matern52" else 3)).sqrt()
        if family == "matern52":
            rho, tau = 5 * (1 + s) / (3 + 3 * s + s**2), 25 / (3 + 3 * s + s**2)
        else:
            rho, tau = 3 / (1 + s), 9 / (s * (1 + s))
    still_a, still_b = (da == 0).all(-1)[..., None], (db == 0).all(-1)[..., None, :]
    return still_a * still_b + rho * (still_a * gap_b - still_b * gap_a + da @ db.mT) - tau * gap_a * gap_b
