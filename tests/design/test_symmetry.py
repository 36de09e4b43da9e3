import numpy as np
import pytest

import seqdesign as sd
from seqdesign.design.symmetry import likely_symmetries

T = np.linspace(0, 3, 15)


def ranked(emulate, priors, simulator, best, runs=30):
    problem = sd.Problem(
        priors, field={"t": T, "y": simulator(T, *best)}, inputs="t", curve="t", outputs="y", noise=0.1
    )
    best = np.array(best, float)
    return [one(best[None])[0] for one in likely_symmetries(emulate(problem, simulator, runs), best)]


@pytest.mark.parametrize(
    ("priors", "simulator", "best", "image"),
    [
        (
            {"a": (0, 2), "k": (0.2, 4), "b": (0, 2), "m": (0.2, 4)},
            lambda t, a, k, b, m: a * np.cos(k * t) + b * np.cos(m * t),
            [1.5, 3, 0.5, 1],
            [0.5, 1, 1.5, 3],
        ),
        (
            {"a": (-2, 2), "k": (-1.5, 1.5), "c": (3, 4)},
            lambda t, a, k, c: a * np.sin(k * t) + c / 4,
            [1.5, 1, 3.2],
            [-1.5, -1, 3.2],
        ),
        (
            {"w": (0, 1), "k": (1.2, 4), "m": (1.2, 4)},
            lambda t, w, k, m: w * np.cos(k * t) + (1 - w) * np.cos(m * t),
            [0.3, 3, 1.5],
            [0.7, 1.5, 3],
        ),
    ],
    ids=["two blocks", "two signs", "a mixture's weight"],
)
def test_the_runs_suggest_the_true_symmetry_first(priors, simulator, best, image, emulate):
    assert ranked(emulate, priors, simulator, best)[0] == pytest.approx(image)


def test_many_like_priors_suggest_little_if_the_runs_speak_against_it(emulate):
    """There are 36 single swaps alone, and the search would try six."""

    def series(t, *given, **named):
        return sum(one * np.cos(i * t) for i, one in enumerate([*given, *named.values()]))

    priors = {f"c{i}": (1, 3) for i in range(9)}
    assert len(ranked(emulate, priors, series, np.linspace(1.1, 2.9, 9), 60)) < 6
