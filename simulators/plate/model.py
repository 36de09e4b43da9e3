"""A plate with a hole, pulled along its length, in plane stress. A weld across it is softer than the rest."""

from functools import cache
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy.spatial import Delaunay
from skfem.helpers import ddot, sym_grad, trace

HALF_LENGTH, HALF_WIDTH, RADIUS = 45.0, 20.0, 7.0  # in mm, with the hole at the origin
WELD_WIDTH = 4.0  # the standard deviation of the soft band's profile, in mm
STRESS = 0.1  # on the loaded end, in GPa

Pixels = NDArray[np.float64]


def displacements(
    x: Pixels, y: Pixels, modulus: float, poisson: float, softening: float, weld: float, spacing: float = 2.5
) -> dict[str, Pixels]:
    """The displacements in µm along and across the plate, at each pixel. They are NaN in the hole."""
    basis = _basis(spacing)

    @skfem.BilinearForm
    def stiffness(u: Any, v: Any, w: Any) -> Any:
        local = modulus * (1 - softening * np.exp(-(((w.x[0] - weld) / WELD_WIDTH) ** 2) / 2))
        strain, virtual = sym_grad(u), sym_grad(v)
        return (
            local / (1 + poisson) * (ddot(strain, virtual) + poisson / (1 - poisson) * trace(strain) * trace(virtual))
        )

    loaded = basis.boundary(lambda at: np.isclose(at[0], HALF_LENGTH))
    load = skfem.LinearForm(lambda v, w: STRESS * v[0]).assemble(loaded)
    clamped = basis.get_dofs(lambda at: np.isclose(at[0], -HALF_LENGTH))
    solution = skfem.solve(*skfem.condense(stiffness.assemble(basis), load, D=clamped))

    solid = np.hypot(x, y) > RADIUS
    images = np.full((2, *x.shape), np.nan)
    images[:, solid] = 1000 * basis.interpolator(solution)(np.array([x[solid], y[solid]]))
    return {"u": images[0], "v": images[1]}


@cache
def _basis(spacing: float) -> Any:
    """Quadratic triangles of about this size, on a square grid that gives way to two rings about the hole."""
    axes = [np.linspace(-half, half, round(2 * half / spacing) + 1) for half in (HALF_LENGTH, HALF_WIDTH)]
    grid = np.reshape(np.meshgrid(*axes), (2, -1))
    angles = np.linspace(0, 2 * np.pi, round(4 * np.pi * RADIUS / spacing), endpoint=False)
    rings = [radius * np.array([np.cos(angles), np.sin(angles)]) for radius in (RADIUS, RADIUS + spacing / 2)]
    points = np.hstack([grid[:, np.hypot(*grid) > RADIUS + spacing], *rings])
    triangles = Delaunay(points.T).simplices
    in_the_hole = (np.hypot(*points)[triangles] < 1.001 * RADIUS).all(1)
    mesh = skfem.MeshTri(np.ascontiguousarray(points), np.ascontiguousarray(triangles[~in_the_hole].T))
    return skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
