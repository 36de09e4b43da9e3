"""Every other criterion on each case, at its budget. The default's figures come from experiments.suite.

python -m experiments.designs [SEEDS]
"""

import sys

import pandas as pd

import seqdesign as sd
from experiments.keeping import FOLDER, WORKERS, exact
from simulators import suite


def final(name: str, seeds: int) -> pd.DataFrame:
    """For a curve the three rules of expected improvement coincide. A grid needs room for a step beyond its first."""
    case = suite.CASES[name]
    grid = case.budget >= case.runs_a_likelihood * (len(case.parameters) + 2)
    criteria = [
        "ei-variance",
        *["ei-tradeoff"] * (not case.curve),
        *["ei-grid"] * (grid and not case.curve),
        "space-filling",
    ]
    stated = {"reference": exact(name), "workers": WORKERS, "directory": FOLDER / "designs"}
    found = sd.compare(case.problem(), case.formula, criteria, budget=case.budget, seeds=seeds, checkpoints=1, **stated)  # type: ignore[arg-type]
    return found.final.assign(case=name)


if __name__ == "__main__":
    table = pd.concat(
        final(name, int(sys.argv[1]) if sys.argv[1:] else 5)
        for name in suite.CASES
        if name not in ("damblin", "g_sobol")
    )
    print(table.pivot_table("gaussian_kl", "case", "criterion", "median", sort=False).to_string(float_format="%.2g"))
