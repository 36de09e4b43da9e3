"""Ten times the usual size: the time of a step, which is an update and a choice, and the memory along a campaign.

python -m experiments.scale [NAME ...]
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil
from scipy.stats import qmc

import seqdesign as sd
from experiments.keeping import each
from experiments.memory import peak
from seqdesign.analysis.divergence import gaussian_kl
from seqdesign.numerics.arrays import Array
from simulators import rational, suite
from simulators.case import Case, made_up


def many_inputs(n: int) -> Case:
    x1, x2 = qmc.LatinHypercube(2, rng=0).random(n).T
    truth = {"u1": (0.2, (0, 1)), "u2": (0.1, (0, 1))}
    return made_up(rational.simulator, truth, 0.25, {"x1": x1, "x2": x2}, 100, curve=False)


def long_curve(n: int) -> Case:
    truth = {"b1": (700, (500, 900)), "b2": (5, (1, 15)), "b3": (0.75, (0.3, 2)), "b4": (1.3, (0.2, 4))}
    return made_up(suite.onions, truth, 100, {"x": np.linspace(1, 15, n)}, 60, curve=True)


def many_parameters(p: int) -> Case:
    x = np.linspace(0, 1, 100)
    shapes = np.exp(-(((x[:, None] * (p - 1) - np.arange(p)) / 1.2) ** 2))

    def bumps(x: Array, **heights: float) -> Array:
        return np.exp(shapes @ list(heights.values()))

    truth = {f"h{j}": (0.3 * np.sin(j), (-0.5, 0.5)) for j in range(p)}
    return made_up(bumps, truth, 0.05, {"x": x}, 6 * p, curve=True)


# Each size is followed by a smaller one, to show how the time grows.
STUDIES: dict[str, tuple[Callable[[], Case], int]] = {
    "600 runs, curve": (lambda: suite.CASES["rat43"], 600),
    "300 runs, curve": (lambda: suite.CASES["rat43"], 300),
    "600 runs, point": (lambda: suite.CASES["chwirut2"], 600),
    "300 runs, point": (lambda: suite.CASES["chwirut2"], 300),
    "1,000 inputs": (lambda: many_inputs(1000), 100),
    "500 inputs": (lambda: many_inputs(500), 100),
    "10,000 values": (lambda: long_curve(10_000), 60),
    "5,000 values": (lambda: long_curve(5000), 60),
    "20 parameters": (lambda: many_parameters(20), 120),
    "10 parameters": (lambda: many_parameters(10), 60),
}


def study(name: str) -> dict[str, Any]:
    """Twenty steps are timed, evenly through the campaign. The runs between them are asked for together."""
    make, budget = STUDIES[name]
    case, steps, memory = make(), [], []
    campaign, made = sd.Campaign(case.problem(), seed=0), 0
    for until in np.linspace(0, budget, 21)[1:].astype(int):
        start = time.perf_counter()
        runs = campaign.ask()
        steps.append(time.perf_counter() - start)
        memory.append(psutil.Process().memory_info().rss / 2**20)
        for run in runs + (campaign.ask(until - made - 1) if until > made + 1 else []):
            campaign.tell(run.id, case.formula(**run.arguments))
            made += 1
    start = time.perf_counter()
    draws = campaign.result().posterior.sample(4000, seed=0).to_numpy()
    figures = {
        "late step, s": np.median(steps[-5:]),
        "longest, s": max(steps),
        "result, s": time.perf_counter() - start,
    }
    figures |= {"halfway, MB": memory[9], "end, MB": memory[-1]}
    figures["peak, MB"] = peak()
    return {"study": name, **figures, "gsKL": gaussian_kl(draws, case.exact().to_numpy())}


if __name__ == "__main__":
    print(
        each("scale", study, [(name,) for name in sys.argv[1:] or STUDIES], fresh=True).round(3).to_string(index=False)
    )
