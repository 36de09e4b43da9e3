"""Campaigns without field data: the runs that they take, and the true error when they say that they have converged.

python -m experiments.accuracy [SEEDS]
"""

import sys

import numpy as np
import pandas as pd

import seqdesign as sd
from simulators import screening


def trial(case: screening.Case, accuracy: float, seed: int) -> dict[str, float]:
    def simulator(**arguments: float) -> float:
        return case.function(np.array([list(arguments.values())]))[0]

    problem = sd.Problem(case.inputs, outputs=["y"])
    result = sd.Campaign(problem, simulator, accuracy=accuracy, batch_size=2, seed=seed).run(250)
    assert result.emulator is not None
    hypercube, (x, y) = sd.Emulator.fit(*case.runs(len(result.runs), seed), seed=seed), case.runs(4000, 10_000)
    errors = [np.sqrt(np.mean((one.predict(x).mean - y) ** 2)) / y.std() for one in (result.emulator, hypercube)]
    return {"runs": len(result.runs), "converged": result.converged, "error": errors[0], "hypercube's": errors[1]}


if __name__ == "__main__":
    for name, case in ("Ishigami", screening.ishigami()), ("Friedman", screening.friedman()):
        table = pd.DataFrame([trial(case, 0.02, seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 5)])
        print(f"{name}, to an accuracy of 0.02\n{table.round(4)}\n", flush=True)
