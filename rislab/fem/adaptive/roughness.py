"""How far a field is from smooth, cell by cell: what a finer mesh would change in it."""

import dolfinx
import numpy as np
from dolfinx import fem, la

from rislab.fem.adaptive.transfer import extension
from rislab.fem.assembly.unknowns import lives_on_cells, scalar_element
from rislab.fem.meshes.pieces import corners, owned_cells
from rislab.system.ranks import Vector


class Roughness:
    """Each cell is compared with the mean of those round its vertices. It is zero where linear."""

    def __init__(self, function: fem.Function) -> None:
        """For values on the nodes of this function."""
        mesh: dolfinx.mesh.Mesh = function.function_space.mesh
        count, axes = owned_cells(mesh), mesh.topology.dim
        self._dofmap = function.function_space.dofmap
        self._nodes = self._dofmap.list[:count]
        self._vertices = mesh.geometry.dofmaps[0][:count, : axes + 1]
        self._values, self._sums = (
            la.vector(each) for each in (self._dofmap.index_map, mesh.geometry.index_map())
        )
        self._is_continuous = not lives_on_cells(scalar_element(function))
        self._to_vertices = extension(function, np.eye(axes + 1)[:, 1:]).T
        points = corners(mesh)
        self._points = np.ascontiguousarray(points.T)
        edges = points[:, 1:] - points[:, :1]
        self._to_gradient = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)

    def at_vertices(self, values: Vector) -> Vector:
        """For each owned cell, from a value for each owned node."""
        self._values.array[: len(values)] = values
        self._values.scatter_forward()
        return self._values.array[self._nodes] @ self._to_vertices

    def __call__(self, at_vertices: Vector) -> Vector:
        """A cell with a NaN has none, and does not count for its neighbours."""
        known = np.isfinite(at_vertices).all(axis=1, keepdims=True)
        values = np.where(known, at_vertices, 0.0)
        counts = np.maximum(self._total(known.astype(float)), 1.0)
        if not self._is_continuous:
            return (np.abs(self._total(values) / counts - values) * known).max(axis=1)
        slopes = np.einsum("ce,cex->xc", values[:, 1:] - values[:, :1], self._to_gradient)
        gaps = np.array([(self._total(each) / counts - each).T for each in slopes[:, :, None]])
        heights = np.einsum("xvc,xpc->pvc", gaps, self._points)  # NumPy is slow along short rows
        return np.ptp(heights, axis=0).max(axis=0) * known[:, 0]

    def _total(self, shares: Vector) -> Vector:
        """Over the cells round each vertex of each cell."""
        sums, vertices = self._sums, self._vertices
        weights = np.broadcast_to(shares, vertices.shape).ravel()
        sums.array[:] = np.bincount(vertices.ravel(), weights, len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[vertices]
