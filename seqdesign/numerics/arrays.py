"""Names for the two kinds of NumPy array that the package passes around."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]  # always float64, but NumPy's own annotations do not promise it
Index = NDArray[np.intp]
