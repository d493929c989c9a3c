"""A part of the mesh: some nodes with all their unknowns, and the cells that touch them."""

import numpy as np
from dolfinx import fem, la

from rislab.fem import private
from rislab.fem.assembly.unknowns import Group, Unknowns
from rislab.system.ranks import Indices, Mask, Vector


class Neighbours:
    """From unknowns to cells and back, alike on any partition."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, topology = unknowns, unknowns.mesh.topology
        count = topology.index_map(topology.dim).size_local
        self._parts = [
            (
                group,
                np.ascontiguousarray(group.dofmap.list[:count].T),
                la.vector(group.dofmap.index_map),
            )
            for group in unknowns.groups
        ]

    def cells(self, marks: Mask) -> Mask:
        """The owned cells that touch a marked unknown."""
        touched = []
        for group, nodes, flags in self._parts:
            flags.array[: group.nodes] = 0.0
            flags.array[np.flatnonzero(marks[group.part]) // group.width] = 1.0
            flags.scatter_forward()
            touched.append((flags.array > 0).take(nodes).any(axis=0))
        return np.any(touched, axis=0)

    def widened(self, marks: Mask) -> Mask:
        """With all unknowns of the cells that they touch."""
        cells, wider = np.flatnonzero(self.cells(marks)), np.zeros_like(marks)
        for group, nodes, flags in self._parts:
            flags.array[:] = 0.0
            flags.array[nodes[:, cells]] = 1.0
            flags.scatter_reverse(la.InsertMode.add)
            group.table(wider)[np.flatnonzero(flags.array[: group.nodes])] = True
        return wider


class Region(Unknowns):
    """The marked unknowns, as a distributed vector of their own."""

    def __init__(self, whole: Unknowns, marks: Mask, cells: Mask) -> None:
        self.fields, self.groups = whole.fields, whole.groups
        self.mesh, self.comm = whole.mesh, whole.comm
        self._whole, self._cells, self.marks = whole, cells, marks
        self.places = np.flatnonzero(marks)
        shares = self.comm.allgather(self.places + whole.first)
        self._members = np.concatenate(shares)
        self.size, self.global_size = len(self.places), len(self._members)
        self.first = sum(map(len, shares[: self.comm.rank]))
        self._sources = []
        for field in self.fields:
            indices = whole.indices(field).ravel()
            chosen = np.flatnonzero(marks[indices])
            self._sources.append((field.x, chosen, np.searchsorted(self.places, indices[chosen])))

    def global_indices(self, group: Group, nodes: Indices) -> Indices:
        """−1 for an unknown outside, which PETSc skips."""
        wanted = self._whole.global_indices(group, nodes)
        firsts = np.searchsorted(self._members, wanted[:, :1])
        inside = self._members.take(firsts, mode="clip") == wanted[:, :1]
        return np.where(inside, firsts + np.arange(group.width), -1)

    def write(self, x: Vector) -> None:
        for vector, chosen, sources in self._sources:
            vector.array[chosen] = x[sources]
            if self.comm.size > 1:
                vector.scatter_forward()

    def restricted(self, forms: list[fem.Form]) -> list[fem.Form]:
        """The integrals over cells, on those of the region."""
        parts = (private.on_cells(form, self._cells) for form in forms)
        return [part for part in parts if part is not None]
