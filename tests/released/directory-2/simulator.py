"""The simulator. It is called with the inputs and the parameters by name, and returns the output."""

import numpy as np


def cooling(minute: np.ndarray, rate: float, room: float) -> np.ndarray:
    return room + (90 - room) * np.exp(-rate * minute)
