"""Gravity, from the time a wiffle ball takes to fall.

The 63 drops, in metres and seconds, are D. Bingham's and J. Loeppky's; see data/README.md. The formula has no air in
it, so it finds a g well below 9.81.
"""

from pathlib import Path

import seqdesign as sd

DROPS = Path(__file__).parent / "data" / "ball.csv"


def simulator(height: float, g: float) -> float:
    return (2 * height / g) ** 0.5


problem = sd.Problem(
    {"g": (6, 14)},
    field=DROPS,
    inputs=["height"],
    outputs=["time"],
    noise=0.08,
)
