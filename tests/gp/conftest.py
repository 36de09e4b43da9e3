import numpy as np
import pytest

from seqdesign.gp.nugget import Nugget
from seqdesign.gp.separable import Hyperprior, Separable
from seqdesign.numerics.tensors import tensor


@pytest.fixture(scope="session")
def kernel_of():
    """A kernel with these rows of named parameters, and a warp if they hold its bends."""

    def build(families, split, log_length, log_nugget, bend=None, shape=None, metric=None):
        log_length = np.atleast_2d(log_length)
        ones = np.ones((2, log_length.shape[1]))
        prior = Hyperprior(ones, None if bend is None else ones)
        kernel = Separable(families, split, prior, Nugget(noisy=False), metric=metric is not None)
        named = {"log_length": log_length, "nugget.log_variance": log_nugget, "warp.bend": bend}
        if shape is not None:
            named |= {"x_kernel.log_shape": shape[:split] or None, "theta_kernel.log_shape": shape[split:]}
        hyperparameters = kernel.hyperparameters.repeat(len(log_length), 1)
        for name, value in named.items():
            if value is not None:
                hyperparameters[:, kernel.columns(name)] = tensor(value)
        kernel = kernel.with_hyperparameters(hyperparameters)
        return kernel if metric is None else kernel.with_metric(tensor(metric))

    return build
