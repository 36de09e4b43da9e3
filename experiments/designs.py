"""How close each criterion gets to the exact posterior on a fixed budget.

python -m experiments.designs [seeds]
"""

import sys
from types import ModuleType

import numpy as np

import seqdesign as sd
from seqdesign.analysis.divergence import gaussian_kl
from simulators import damblin, flu

STUDIES = [
    (damblin, 30, ["information", "ei-tradeoff", "ei-variance", "ei-grid", "space-filling"]),
    (flu, 40, ["information", "ei-variance", "space-filling"]),
]


def draws(calibration: sd.Calibration) -> np.ndarray:
    return calibration.posterior.sample(4000, seed=0).to_numpy()


def campaign(example: ModuleType, criterion: str, budget: int, seed: int) -> sd.Result:
    batch = budget if criterion == "space-filling" else 1  # its runs do not depend on the emulator
    made = sd.Campaign(example.problem, example.simulator, criterion=criterion, batch_size=batch, seed=seed)
    return made.run(budget, stop_early=False)


def main(seeds: int) -> None:
    print("| Example | Runs | Criterion | Median gsKL | Under 0.1 |\n| --- | --- | --- | --- | --- |")
    for example, budget, criteria in STUDIES:
        exact = draws(sd.calibrate(example.problem, example.simulator, seed=0))
        for criterion in criteria:
            found = np.array(
                [gaussian_kl(draws(campaign(example, criterion, budget, seed)), exact) for seed in range(seeds)]
            )
            cells = example.__name__.split(".")[-1], budget, f"`{criterion}`", f"{np.median(found):.2g}"
            print("|", *(f"{cell} |" for cell in cells), f"{(found < 0.1).sum()} of {seeds} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
