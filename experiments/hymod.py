"""HYMOD on four years of real discharge, both from spotpy, with the noise inferred. Needs `.[peers]`.

python -m experiments.hymod [SEED [ERRORS]]
"""

import sys
import time
from typing import Any

import numpy as np

import seqdesign as sd
from experiments.keeping import FOLDER
from seqdesign.numerics.arrays import Array

PARAMETERS = {"cmax": (1, 500), "bexp": (0.1, 2), "alpha": (0.1, 0.99), "ks": (0.001, 0.1), "kq": (0.1, 0.99)}
ERRORS: dict[str, dict[str, Any]] = {
    "plain": {},
    "logs": {"noise": sd.LogNormal()},
    "box-cox": {"noise": sd.Normal(transform=0.2, correlation=True)},
    "discrepancy": {"noise": sd.LogNormal(), "discrepancy": True},
}


def main(seed: int, errors: str) -> None:
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    start, catchment = time.perf_counter(), spot_setup()

    def discharge(day: Array, **parameters: float) -> Array:
        return np.array(catchment.simulation([parameters[name] for name in PARAMETERS]))

    field = {"day": np.arange(len(catchment.evaluation())), "discharge": catchment.evaluation()}
    problem = sd.Problem(
        PARAMETERS, field=field, inputs=["day"], outputs=["discharge"], curve=["day"], **ERRORS[errors]
    )
    result = sd.Campaign(problem, discharge, seed=seed).run(150)
    print(result.summary())
    print(f"\n{sd.write_report(result, FOLDER / 'hymod.html')} is written, after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0, sys.argv[2] if sys.argv[2:] else "plain")
