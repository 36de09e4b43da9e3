"""A finite-element model against masked images. Its campaign.toml calibrates it.

The measurements are made up: `python -m simulators.plate` solves the model at `TRUTH`, and adds noise of 1 µm.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
TRUTH = {"modulus": 70.0, "poisson": 0.33, "softening": 0.35, "weld": 21.0}
