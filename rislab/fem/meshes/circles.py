"""The circles on which several edges of a plane mesh of second order lie.

The parabolas of an octagon have a fifth too little curvature at their ends, which lowers the stress
there by several per cent. Five points on a circle leave no doubt that it was meant.
"""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from rislab.fem.meshes.curves import Curve
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.pieces import NO_LABEL, entities_of_cells, geometry_of_cells, owned_cells
from rislab.system.ranks import Vector

_SAME_CIRCLE = 1e-4  # of the radius: above what a file's seven digits leave open
_STRAIGHT = 1e-6  # an angle that such digits may make


def circles_of(mesh: Mesh) -> list[Curve]:
    is_plane_and_curved = (mesh.geometry.dim, mesh.geometry.cmaps[0].degree) == (2, 2)
    return [circles] if is_plane_and_curved and len((circles := _Circles(mesh)).table) else []


class _Circles(Curve):
    def __init__(self, mesh: Mesh) -> None:
        super().__init__(None, self._onto_nearest)
        edges = entities_of_cells(mesh, 1)[: owned_cells(mesh)]
        numbers = mesh.topology.index_map(1).local_to_global(edges.ravel())
        circles = _circles(mesh).reshape(-1, 3)
        is_curved = np.isfinite(circles[:, 2])
        numbers, circles = (
            np.concatenate(mesh.comm.allgather(each[is_curved])) for each in (numbers, circles)
        )
        circles = circles[np.unique(numbers, return_index=True)[1]]
        alike = KDTree(circles).query_ball_point(circles, _SAME_CIRCLE * circles[:, 2])
        groups = sorted({tuple(each) for each in alike if len(each) > 1})
        self.table = np.array([circles[list(each)].mean(axis=0) for each in groups]).reshape(-1, 3)
        """A row for each: its centre and its radius."""

    def on_cells(self, domain: Domain) -> NDArray[np.int32]:
        own = _circles(domain.mesh)
        gaps = KDTree(self.table).query(np.nan_to_num(own))[0]
        return np.where(gaps < 2 * _SAME_CIRCLE * own[:, :, 2], 0, NO_LABEL).astype(np.int32)

    def _onto_nearest(self, x: Vector) -> Vector:
        nearest, least = x[:2].copy(), np.full(x.shape[1], np.inf)
        for *centre, radius in self.table:
            rays = x[:2] - np.reshape(centre, (2, 1))
            lengths = np.hypot(*rays)
            chosen = np.abs(lengths - radius) < least
            least[chosen] = np.abs(lengths - radius)[chosen]
            nearest[:, chosen] = (x[:2] + rays * (radius / np.fmax(lengths, 1e-300) - 1))[:, chosen]
        return nearest


def _circles(mesh: Mesh) -> Vector:
    """The centre and the radius of each edge of each owned cell. NaN where it is straight."""
    nodes = geometry_of_cells(mesh) @ [1, 1j]
    middle = nodes[:, 3:]
    first, second = nodes[:, [1, 0, 0]] - middle, nodes[:, [2, 2, 1]] - middle
    turn = (first.conj() * second).imag
    turn[np.abs(turn) <= _STRAIGHT * np.abs(first * second)] = np.nan
    ray = (np.abs(first) ** 2 * second - np.abs(second) ** 2 * first) * -0.5j * (1 / turn)
    return np.stack([(middle + ray).real, (middle + ray).imag, np.abs(ray)], axis=2)
