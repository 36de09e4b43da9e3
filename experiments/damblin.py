"""The studies of Damblin et al.: their designs on the toy, and the spread of KL over repeats on it and on g-Sobol.

python -m experiments.damblin [SEEDS] [damblin | g_sobol]
"""

import sys

import numpy as np

import seqdesign as sd
from experiments.bands import save
from experiments.keeping import FOLDER, WORKERS, exact
from seqdesign.report.style import GREY, INK, RED, legend, panels
from simulators import suite

# g-Sobol's first grid alone would take 240 runs. Its campaigns are updated every few runs, to save time.
STUDIES = {
    "damblin": (["information", "ei-tradeoff", "ei-variance", "ei-grid", "space-filling"], 1),
    "g_sobol": (["ei-tradeoff", "ei-variance", "space-filling"], 6),
}


def designs() -> None:
    case, criteria = suite.CASES["damblin"], STUDIES["damblin"][0]
    figure, all_axes = panels(len(criteria), 5, (2.0, 2.3), sharey=True)
    for axes, criterion in zip(all_axes, criteria, strict=True):
        result = sd.Campaign(case.problem(), case.formula, criterion=criterion, seed=0).run(
            case.budget, stop_early=False
        )
        chosen = np.array([entry.origin == "chosen" for entry in result._record.entries])
        x, t = result.runs[["x", "t"]].to_numpy().T
        axes.axhline(exact("damblin")["t"].median(), color=GREY, linewidth=0.8, label="posterior")
        axes.plot(x[~chosen], t[~chosen], ".", color=INK, label="first design")
        axes.plot(x[chosen], t[chosen], "*", color=RED, label="chosen")
        axes.set(xlabel="x", title=criterion)
    all_axes[0].set_ylabel("t")
    legend(figure)
    save(figure, "damblin_designs.png")


def study(name: str, seeds: int) -> None:
    case, (criteria, batch) = suite.CASES[name], STUDIES[name]
    found = sd.compare(
        case.problem(),
        case.formula,
        criteria,
        budget=case.budget,
        seeds=seeds,
        checkpoints=1,
        batch_size=batch,
        reference=exact(name),
        workers=WORKERS,
        directory=FOLDER / "damblin",
    )
    print(name, found.summary(), sep="\n", flush=True)
    save(sd.plots.comparison_spread(found), f"{name}_kl.png")


if __name__ == "__main__":
    for one in sys.argv[2:] or STUDIES:
        study(one, int(sys.argv[1]) if sys.argv[1:] else 30)
    designs()
