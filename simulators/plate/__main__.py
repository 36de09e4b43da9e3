"""Makes the image of the displacements, on a finer mesh than the one that is calibrated."""

import numpy as np
import xarray

from simulators.plate import FOLDER, TRUTH
from simulators.plate.model import RADIUS, displacements

x, y = np.linspace(-39.5, 39.5, 80), np.linspace(17.5, -17.5, 36)  # a camera's first row is at the top
pixel_x, pixel_y = np.meshgrid(x, y)
# Image correlation fails near an edge, and where the light is reflected.
lost = (np.hypot(pixel_x, pixel_y) < RADIUS + 1.5) | (np.hypot((pixel_x + 25) / 2, pixel_y - 10) < 3)
rng = np.random.default_rng(0)
measured = {
    name: (("y", "x"), np.where(lost, np.nan, rng.normal(image, 1.0)).astype(np.float32), {"units": "um"})
    for name, image in displacements(pixel_x, pixel_y, **TRUTH, spacing=1.0).items()
}
coordinates = {"x": ("x", x, {"units": "mm"}), "y": ("y", y, {"units": "mm"})}
xarray.Dataset(measured, coordinates).to_netcdf(FOLDER / "displacements.nc", engine="scipy")
