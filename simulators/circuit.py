"""A diode clipper, simulated by ngspice: the saturation current and emission coefficient of its diode, and its load.

The measurements are made up: ngspice's own answer at 2.5 nA, 1.75 and 4.7 kΩ, with noise of 2 mV.
"""

from pathlib import Path

from scipy import stats

import seqdesign as sd

FOLDER = Path(__file__).parent / "clipper"
TRUTH = {"saturation": 2.5e-9, "emission": 1.75, "load": 4700.0}

problem = sd.Problem(
    {"saturation": stats.loguniform(1e-10, 1e-7), "emission": (1.0, 2.2), "load": (2000, 10_000)},
    field=FOLDER / "measured.csv",
    inputs=["supply"],
    outputs=["voltage"],
    noise=0.002,
    curve=["supply"],
)


def simulator() -> sd.Command:
    """It needs ngspice on the PATH."""
    return sd.Command(
        ["ngspice", "-b", "clipper.cir"],
        template=FOLDER / "clipper.cir",
        output="sweep.txt",
        columns=["supply", "voltage"],
    )
