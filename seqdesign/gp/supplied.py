"""A GPyTorch kernel of the user's own."""

from __future__ import annotations

import copy

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from seqdesign.gp.kernel import Kernel
from seqdesign.gp.nugget import Nugget
from seqdesign.gp.parameters import holding


class Supplied(Kernel):
    """It acts on the unit coordinates as they are. Its own priors and constraints hold, and it is fitted on a copy."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, nugget: Nugget) -> None:
        super().__init__(nugget)
        self.name = type(kernel).__name__
        self._register()  # with the nugget alone, since the user's priors know of no leading axis
        prior_names, kernel = self._prior_names, copy.deepcopy(kernel).double()
        self._given = (kernel,)  # as no submodule, whose parameters would count twice
        self.frozen = {f"own.{name}" for name, value in kernel.named_parameters() if not value.requires_grad}
        self.own = holding(kernel, {name: value.detach()[None] for name, value in kernel.named_parameters()})
        self._register()
        self._prior_names = prior_names

    def member(self, j: int) -> gpytorch.kernels.Kernel:
        """The user's kernel with row j of the hyperparameters."""
        own = (name for name in self._shapes if name.startswith("own."))
        return holding(self.own, {name.removeprefix("own."): self._named(name)[j] for name in own})

    def fitted(self) -> gpytorch.kernels.Kernel:
        """The first of them, as a kernel that is the user's to keep."""
        kernel = copy.deepcopy(self._given[0])
        kernel.load_state_dict(self.member(0).state_dict())
        return kernel

    def features(self, u: Tensor) -> Tensor:
        return u.expand(len(self), -1, -1)

    def between(self, a: Tensor, b: Tensor, da: Tensor | None = None, db: Tensor | None = None) -> Tensor:
        return torch.stack([to_dense(self.member(j)(a[j], b[j])) for j in range(len(self))])

    def diagonal(self, u: Tensor) -> Tensor:
        return torch.stack([to_dense(self.member(j)(u, diag=True)) for j in range(len(self))])

    def log_prior(self) -> Tensor:
        def of(kernel: gpytorch.kernels.Kernel) -> Tensor:
            terms = (prior.log_prob(read(module)).sum() for _, module, prior, read, _ in kernel.named_priors())
            return sum(terms, torch.zeros((), dtype=torch.float64))

        return super().log_prior() + torch.stack([of(self.member(j)) for j in range(len(self))])
