import numpy as np

from seqdesign.design.restarts import stalled


def test_a_descent_that_stalls_is_spent_with_its_start_and_the_next_is_judged_afresh():
    first, flat, falling = [900, 100, 400, 800], [99, 98, 97], [300, 200, 120, 110]
    spent = stalled(np.array(first + flat + falling, float), len(first), 3)
    assert np.flatnonzero(spent).tolist() == [1, 4, 5, 6]
    assert not stalled(np.array([*first, 80, 60, 40, 20], float), len(first), 3).any()
