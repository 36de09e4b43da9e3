"""Paulo's example: 5 exp(−ut) from a Latin hypercube of 15 runs, without and with its derivative in u.

python -m experiments.derivatives
"""

import numpy as np
import pandas as pd
from scipy.stats import qmc

import seqdesign as sd
from experiments.bands import CORRECTED, MODEL, band, save
from seqdesign.report.style import Figure

LOW, HIGH = [0.5, 0.1], [2.0, 3.0]


def runs(n: int, seed: int) -> pd.DataFrame:
    u, t = qmc.scale(qmc.LatinHypercube(2, rng=seed).random(n), LOW, HIGH).T
    return pd.DataFrame({"u": u, "t": t, "y": 5 * np.exp(-u * t), "dy/du": -5 * t * np.exp(-u * t)})


def emulators(seed: int, kernel: str = "power-exponential") -> dict[str, sd.Emulator]:
    table = runs(15, seed)
    return {
        "values": sd.Emulator.fit(table[["u", "t", "y"]], "y", kernel=kernel, seed=seed),
        "with derivatives": sd.Emulator.fit(table, "y", kernel=kernel, seed=seed),
    }


def errors(seeds: int, kernel: str = "power-exponential") -> pd.DataFrame:
    """The root mean square error over the box, a row a design."""
    new = runs(2000, 2011)
    rows = [
        {
            name: np.sqrt(np.mean((one.predict(new).mean - new["y"]) ** 2))
            for name, one in emulators(seed, kernel).items()
        }
        for seed in range(seeds)
    ]
    return pd.DataFrame(rows).assign(ratio=lambda table: table["with derivatives"] / table["values"])


def draw() -> None:
    figure, u = Figure((10, 3.4), layout="constrained"), np.linspace(0.5, 2, 100)
    for axes, wrt, exact in zip(
        figure.subplots(1, 2), (None, "u"), (5 * np.exp(-3 * u), -15 * np.exp(-3 * u)), strict=True
    ):
        for (name, emulator), colour in zip(emulators(0, "rbf").items(), (MODEL, CORRECTED), strict=True):
            found = emulator.predict({"u": u, "t": 3.0}, derivative=wrt)
            band(axes, u, found.mean, 1.645 * found.variance**0.5, colour, name)
        axes.plot(u, exact, "k--", linewidth=1, label="exact")
        axes.set(xlabel="u, at t = 3", ylabel="dy/du" if wrt else "y")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save(figure, "derivatives.png")


if __name__ == "__main__":
    for family in "power-exponential", "rbf":
        print(f"{family}, 20 designs\n{errors(20, family).agg(['median', 'max']).round(4)}\n")
    draw()
