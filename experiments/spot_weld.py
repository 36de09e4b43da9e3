"""The spot weld of Bayarri et al. (Technometrics, 2007), from its 120 welds and 35 finite-element runs.

python -m experiments.spot_weld FOLDER

FOLDER holds spotweldfield.csv and spotweldmodel.csv: the tables of those names in the R package SAVE, whose licence
keeps them out of this repository.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import seqdesign as sd
from experiments.bands import CORRECTED, MODEL, band, save


def calibrated(folder: Path) -> tuple[sd.Calibration, pd.DataFrame]:
    field = sd.read_table(folder / "spotweldfield.csv")
    inputs = ["load", "current", "thickness"]
    problem = sd.Problem(
        {"tuning": (0.8, 8)},
        field=field,
        inputs=inputs,
        outputs=["diameter"],
        discrepancy=True,
        categories=["thickness"],
    )
    return sd.calibrate(problem, runs=folder / "spotweldmodel.csv", seed=0), field


def figures(calibration: sd.Calibration, field: pd.DataFrame) -> dict[str, float]:
    predicted = calibration.predict(field, of="measurement")
    return {
        "noise": calibration.noise["diameter"],
        "coverage": field.diameter.between(predicted["lower"], predicted["upper"]).mean(),
        "corrected tolerance": calibration.tolerance(field).tolerance.mean(),
        "pure-model tolerance": calibration.tolerance(field, around="model").tolerance.mean(),
    }


def draw(calibration: sd.Calibration, field: pd.DataFrame) -> None:
    assert calibration.emulator is not None
    currents, figure = np.linspace(20, 30, 20), Figure((11, 6), layout="constrained")
    top, bottom = figure.subplots(2, 4, sharex=True, sharey=True)
    for above, below, ((thickness, load), welds) in zip(top, bottom, field.groupby(["thickness", "load"]), strict=True):
        x = pd.DataFrame([(load, current, thickness) for current in currents], columns=["load", "current", "thickness"])
        emulated = calibration.emulator.predict(x.assign(tuning=3.0))
        band(
            above,
            currents,
            pd.Series(emulated.mean),
            pd.Series(1.645 * emulated.variance**0.5),
            "grey",
            "emulator at tuning = 3",
        )
        for around, colour, label in ("model", MODEL, "pure model"), ("corrected", CORRECTED, "bias-corrected"):
            bounds = calibration.tolerance(x, around=around)
            band(below, currents, bounds["prediction"], bounds["tolerance"], colour, label)
        below.plot(welds.current, welds.diameter, "k.", markersize=3, label="measured")
        above.set_title(f"load {load:g}, thickness {thickness:g}")
    handles = top[0].get_legend_handles_labels()[0] + bottom[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("current")
    figure.supylabel("weld diameter, with 90% bands")
    save(figure, "spot_weld.png")


if __name__ == "__main__":
    start = time.perf_counter()
    outcome = calibrated(Path(sys.argv[1]))
    print(f"Calibrated in {time.perf_counter() - start:.1f} s.\n{outcome[0].summary()}\n")
    print(pd.Series(figures(*outcome)).round(3).to_string())
    draw(*outcome)
