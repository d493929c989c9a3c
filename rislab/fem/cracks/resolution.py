"""Whether the cells that a crack runs through are fine enough for its length scale."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from rislab import crack_scales
from rislab.fem.assembly.unknowns import is_p1
from rislab.fem.ranks import MpiRanks
from rislab.system.ranks import Vector

_COARSEST = 0.6  # of ell: the usual half, with room for cells that are a little askew
_BROKEN, _STEEP = 1 / 2, 1 / 4  # the damage in a crack, and its fall over a cell that is too coarse


def in_cells(value: Any, mesh: Any) -> Vector:
    """A number or a UFL expression, at the centre of each local cell."""
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    if isinstance(value, Real):
        return np.full(len(cells), float(value))
    used = [f for f in ufl.algorithms.extract_coefficients(value) if f.ufl_element().is_quadrature]
    points = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    points = used[0].function_space.element.interpolation_points if used else points
    values = fem.Expression(value, points, comm=mesh.comm).eval(mesh, cells)
    return values.reshape(len(cells), len(points)).mean(axis=1)


class CrackWatch:
    """Warns once."""

    def __init__(self, states: Sequence[fem.Function], energy: ufl.Form, ranks: MpiRanks) -> None:
        self._ranks, self.has_warned = ranks, [False]
        self._watched = []
        for alpha in (each for each in states if is_p1(each.ufl_element())):
            if scales := crack_scales.in_use(alpha, energy):
                mesh = alpha.function_space.mesh
                ell = np.max([in_cells(each.ell, mesh) for each in scales], axis=0)
                self._watched.append((alpha, alpha.x.array.copy(), ell))

    @property
    def is_on(self) -> bool:
        return bool(self._watched) and not self.has_warned[0]

    def check(self) -> None:
        """For what the states hold."""
        for alpha, initial, ell in self._watched:
            values, nodes = alpha.x.array, alpha.function_space.dofmap.list
            cells = ((values > _BROKEN) & (values > initial))[nodes].any(axis=1)
            cells[cells] = np.ptp(values[nodes[cells]], axis=1) > _STEEP
            geometry = alpha.function_space.mesh.geometry
            points = geometry.x[geometry.dofmaps[0][cells, : nodes.shape[1]]]
            widths = _widths(points, values[nodes[cells]]) / ell[cells]
            widest = self._ranks.max(widths.max(initial=0.0))
            # The crack may cross a square or a cube along its diagonal.
            if widest > _COARSEST * math.sqrt(alpha.function_space.mesh.topology.dim):
                self.has_warned[0] = True
                warnings.warn(
                    f"A crack runs through cells that are too coarse for its length scale: one is "
                    f"{widest:.2g} times as wide as ell. It is then too tough, and its path "
                    "follows the mesh. Use well-shaped cells of ell/4 to ell/2 there. For an "
                    "AdaptiveProblem, that is its cell size.",
                    stacklevel=1,
                )


def _widths(points: Vector, values: Vector) -> Vector:
    """Of each cell, along the gradient of its values."""
    offsets = points - points.mean(axis=1, keepdims=True)
    gradients = np.linalg.pinv(offsets, rcond=1e-9) @ values[:, :, None]
    heights = (
        offsets @ gradients / np.fmax(np.linalg.norm(gradients, axis=1, keepdims=True), 1e-300)
    )
    return np.ptp(heights[:, :, 0], axis=1)
