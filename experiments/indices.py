"""Sobol indices and means from Latin hypercubes, against the exact ones: the errors, and how often intervals hold them.

python -m experiments.indices [SEEDS] [FOLDER], where FOLDER holds the Oakley–O'Hagan coefficients.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import seqdesign as sd
from experiments.memory import peak
from simulators import screening


def trial(case: screening.Case, runs: int, seed: int) -> dict[str, float]:
    start = time.perf_counter()
    emulator = sd.Emulator.fit(*case.runs(runs, seed), seed=seed)
    found = sd.sensitivity(emulator, case.inputs, seed=seed)
    figures = {"seconds": time.perf_counter() - start}
    for kind, exact in ("first", case.first), ("total", case.total):
        interval = found.interval(kind)
        figures[f"{kind} error"] = np.abs(interval["estimate"] - exact).max()
        figures[f"{kind} covered"] = float(np.mean((interval["lower"] <= exact) & (exact <= interval["upper"])))
    output = sd.uncertainty(emulator, case.inputs)
    return figures | {"mean, in sds": abs(output.mean - case.mean) / output.variance_of_mean**0.5}


def million() -> str:
    emulator = sd.Emulator.fit(*screening.friedman().runs(100, 0), seed=0)
    x, before, start = np.random.default_rng(0).random((1_000_000, 7)), peak(), time.perf_counter()
    emulator.predict(x)
    return f"A million predictions: {time.perf_counter() - start:.0f} s; the peak grew by {peak() - before:.0f} MB."


if __name__ == "__main__":
    print(million())
    cases = {"Ishigami": (screening.ishigami(), 150), "Friedman": (screening.friedman(), 100)}
    if len(sys.argv) > 2:
        cases["Oakley–O'Hagan"] = screening.oakley(Path(sys.argv[2])), 250
    for name, (case, runs) in cases.items():
        table = pd.DataFrame([trial(case, runs, seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 20)])
        print(
            f"\n{name}, {runs} runs; peak {peak():.0f} MB\n{table.agg(['mean', 'max']).round(4).to_string()}",
            flush=True,
        )
