"""What the process asks of a kernel."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from seqdesign.gp.nugget import Nugget
from seqdesign.gp.parameters import holding
from seqdesign.gp.sites import Sites
from seqdesign.numerics.tensors import add_diagonal


class Kernel(gpytorch.kernels.Kernel):
    """J kernels of one form over D unit coordinates, each with its nugget. None is ever changed in place.

    Points are first sent to *features*, so that those of the observations are worked out once.
    """

    name: str
    frozen: Collection[str] = ()  # the parameters that are not to be fitted
    cost = 1.0  # about how many RBF correlations one of these takes as long as

    def __init__(self, nugget: Nugget) -> None:
        super().__init__()
        self.nugget = nugget

    def features(self, u: Tensor) -> Tensor:
        """(J, N, any) for u (N, D)."""
        raise NotImplementedError

    def directions(self, sites: Sites) -> Tensor | None:
        """How fast the features move at each site that is a derivative."""
        return None

    def between(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        """(J, ..., N, N′) between sites, given by their features and directions, without the nugget."""
        raise NotImplementedError

    def diagonal(self, u: Tensor) -> Tensor:
        """The prior variance (J, N) of the values at u (N, D)."""
        return u.new_ones(len(self), len(u))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        matrix = self.between(self.features(x1), self.features(x2))
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix

    def among(self, sites: Sites) -> Tensor:
        """(J, n, n), with the nugget, which is relative to each site's own variance."""
        features, directions = self.features(sites.u), self.directions(sites)
        matrix = self.between(features, features, directions, directions)
        return add_diagonal(matrix, self.nugget(sites.remoteness) * matrix.diagonal(dim1=-2, dim2=-1))

    def log_prior(self) -> Tensor:
        """(J,), over the priors that are registered on it."""
        terms = (prior.log_prob(read(module)).sum(-1) for module, prior, read in self._hyperpriors())
        return sum(terms, self.nugget.log_variance.new_zeros(len(self)))

    def __len__(self) -> int:
        return len(self.nugget.log_variance)

    @property
    def hyperparameters(self) -> Tensor:
        """Its parameters side by side: (J, hyperparameters)."""
        return torch.cat([self._named(name).reshape(len(self), -1) for name in self._shapes], 1)

    def columns(self, name: str) -> slice:
        """Where a parameter is among the hyperparameters."""
        sizes, place = [shape.numel() for shape in self._shapes.values()], list(self._shapes).index(name)
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))

    def with_hyperparameters(self, hyperparameters: Tensor) -> Self:
        """The same form with any number of other rows of hyperparameters."""
        parts = hyperparameters.split([shape.numel() for shape in self._shapes.values()], 1)
        named = zip(self._shapes.items(), parts, strict=True)
        return holding(self, {name: part.reshape(len(part), *shape) for (name, shape), part in named})

    def rows(self, which: Any) -> Self:
        return self.with_hyperparameters(self.hyperparameters[which])

    def _register(self) -> None:
        """Called once a form has all its parameters. Walking the modules each time would cost more than the algebra."""
        self._shapes = {name: value.shape[1:] for name, value in self.named_parameters()}
        self._prior_names = [name for name, *_ in self.named_priors()]

    def _named(self, name: str) -> Any:
        found = self
        for part in name.split(".") if name else ():
            found = getattr(found, part)
        return found

    def _hyperpriors(self) -> Iterator[tuple[Any, Any, Callable[[Any], Tensor]]]:
        for path, _, name in (name.rpartition(".") for name in self._prior_names):
            module = self._named(path)
            yield module, *module._priors[name][:2]
