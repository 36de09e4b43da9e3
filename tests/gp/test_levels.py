import numpy as np
import torch

from seqdesign.gp.levels import Autoregression


def test_each_level_is_the_one_below_scaled_plus_an_independent_correction():
    kernel, odds, sizes = Autoregression(3), np.array([0.04, 0.5]), np.array([1.3, 0.8, 1.0])
    kernel.log_odds.data, kernel.log_size.data = torch.tensor(np.log([odds])), torch.tensor(np.log([sizes[:2]]))
    rows = [np.array([sizes[0], 0, 0])]  # each level, in terms of three independent processes
    for i, one in enumerate(odds, 1):
        rows.append(sizes[i] / np.sqrt(1 + one) * (rows[-1] / sizes[i - 1] + np.sqrt(one) * np.eye(3)[i]))
    loadings, levels = np.array(rows), [2, 0, 1, 2]
    u = torch.tensor(levels, dtype=torch.float64)[None, :, None] / 2
    np.testing.assert_allclose(kernel.forward(u, u)[0].detach(), (loadings @ loadings.T)[np.ix_(levels, levels)])
