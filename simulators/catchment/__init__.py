"""A small urban catchment, simulated by EPA SWMM. Its campaign.toml calibrates it to two storms at two gauges.

The rain is made up. So are the measurements: SWMM's own flows at `TRUTH`, with noise of 5 and 10 l/s.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
TRUTH = {
    "paved_upper": 32.0,
    "paved_lower": 68.0,
    "width": 260.0,
    "storage": 1.6,
    "first_infiltration": 55.0,
    "last_infiltration": 7.0,
    "roughness": 0.015,
}
