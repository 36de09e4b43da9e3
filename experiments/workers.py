"""Eight workers against one, on the flu model made to sleep for 5 to 15 s a run. Each campaign stops by itself.

python -m experiments.workers [SEEDS]
"""

import sys
import time
from typing import Any

import numpy as np

import seqdesign as sd
from experiments.keeping import each, scored
from simulators import flu


def slow(**arguments: Any) -> np.ndarray:
    time.sleep(np.random.default_rng().uniform(5, 15))
    return flu.simulator(**arguments)


def trial(workers: int, seed: int) -> dict[str, Any]:
    campaign, start = sd.Campaign(flu.problem, slow, workers=workers, seed=seed), time.perf_counter()
    result = campaign.run(120)
    figures = {"seconds": time.perf_counter() - start, "runs": len(result.runs), "converged": result.converged}
    return {"workers": workers, **figures, **scored("flu", result.posterior.sample(4000, seed=0))}


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    table = each("workers", trial, [(workers, seed) for workers in (1, 8) for seed in seeds])
    one, eight = (table[table["workers"] == n][["seconds", "runs"]].mean() for n in (1, 8))
    print(table.round(4).to_string(index=False))
    print(f"{one.seconds / eight.seconds:.1f} times sooner, with {eight.runs / one.runs:.2f} times the runs.")
