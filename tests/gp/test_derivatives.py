import gpytorch
import pytest
import torch

from seqdesign.errors import InputError
from seqdesign.gp.derivatives import differentiated


@pytest.mark.parametrize("kernel", [gpytorch.kernels.RQKernel(), gpytorch.kernels.MaternKernel(nu=0.5)])
def test_a_family_without_a_formula_for_its_derivatives_is_refused(kernel):
    a = torch.zeros(1, 2, 1, dtype=torch.float64)
    with pytest.raises(InputError, match=type(kernel).__name__):
        differentiated(kernel, a, a, a + 1, a)
