"""A finite-element model against a masked image. The measurements are synthetic: `python -m simulators.plate`."""

from pathlib import Path

FOLDER = Path(__file__).parent
TRUTH = {"modulus": 70.0, "poisson": 0.33, "softening": 0.35, "weld": 21.0}
