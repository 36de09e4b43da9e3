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
    """Afterwards the runs are gone over in the order that they ended, for the first few that solve the problem."""
    ended: dict[int, float] = {}

    def note(batch: Any) -> dict[str, Any]:
        ended.update(dict.fromkeys(batch.runs["run_id"], time.perf_counter() - start))
        return {}

    campaign, start = sd.Campaign(flu.problem, slow, workers=workers, seed=seed, trackers=[note]), time.perf_counter()
    result = campaign.run(120)
    figures = {"seconds": time.perf_counter() - start, "runs": len(result.runs)}
    for n in range(14, len(ended) + 2, 2):
        first = list(ended)[:n]
        draws = sd.calibrate(flu.problem, runs=result.runs.iloc[first], seed=seed).posterior.sample(4000, seed=0)
        if scored("flu", draws)["solved"]:
            figures |= {"seconds to solve": ended[first[-1]], "runs to solve": len(first)}
            break
    return {"workers": workers, **figures, "solved": scored("flu", result.posterior.sample(4000, seed=0))["solved"]}


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    table = each("workers", trial, [(workers, seed) for workers in (1, 8) for seed in seeds])
    means = table.assign(**{"seconds a run": table["seconds"] / table["runs"]}).groupby("workers").mean()
    print(
        table.round(1).to_string(index=False),
        means.round(2).to_string(),
        (means.loc[8] / means.loc[1]).round(3),
        sep="\n\n",
    )
