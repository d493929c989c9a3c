"""Pressure and shear as fields, from the forces at the nodes."""

import numpy as np
from dolfinx import la

from rislab.fem.contact.surface import Surface
from rislab.system.ranks import Indices, Vector


class Tractions:
    """Each is a node's force over its share of the area, so its integral is the whole force.

    A vertex of a quadratic triangle has no share. It passes its force on to the middles of its
    edges, and shows their mean.
    """

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        index_map = surface.pressure.function_space.dofmap.index_map
        self._buffer, self._owned = la.vector(index_map), index_map.size_local
        areas, masses = (self._total(e * surface.covers) for e in (surface.areas, surface.masses))
        has_share = (masses > 0) & (areas > masses / 2)
        self._areas, lacks_share = np.where(has_share, areas, np.inf), (masses > 0) & ~has_share
        self._has_vertices = surface.u.function_space.mesh.comm.allreduce(lacks_share.sum()) > 0
        edges = surface.edges()
        self._vertices, self._middles = edges[lacks_share[edges[:, 0]] & has_share[edges[:, 1]]].T
        self._counts = np.maximum(self._sums(self._vertices, 1.0), 1.0)

    def _total(self, shares: Vector) -> Vector:
        """For each local node. The `shares` of ghosts may be left out."""
        values = self._buffer.array
        values[:], values[: len(shares)] = 0.0, shares
        self._buffer.scatter_reverse(la.InsertMode.add)
        values[: self._owned] = self._surface.with_images(values[: self._owned])
        self._buffer.scatter_forward()
        return np.array(values)

    def _sums(self, nodes: Indices, shares: Vector | float) -> Vector:
        sums = np.zeros(len(self._buffer.array))
        np.add.at(sums, nodes, shares)
        return self._total(sums)

    def _per_area(self, forces: Vector) -> Vector:
        forces = self._total(forces)
        if not self._has_vertices:
            return forces / self._areas
        passed = self._sums(self._middles, (forces / self._counts)[self._vertices])
        tractions = (forces + passed) / self._areas
        return tractions + self._sums(self._vertices, tractions[self._middles]) / self._counts

    def show(self, forces: Vector) -> None:
        """For each owned node: the normal force, and then the components of the friction."""
        pressure, *shear = map(self._per_area, forces.T)
        self._surface.pressure.x.array[:] = pressure
        self._surface.shear.x.array[:] = np.transpose(shear).ravel()
