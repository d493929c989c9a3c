"""The points and cells of a frame, and the values of a field on them."""

import numpy as np
from dolfinx import fem, plot

from rislab.fem.assembly.unknowns import (
    Unknowns,
    geometry_nodes,
    is_real,
    lives_on_cells,
    scalar_element,
    width_of,
)
from rislab.system.ranks import Vector

# VTK's number for each cell, and its order of the vertices.
_CELLS = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_TRIQUADRATIC_HEXAHEDRON = 29  # Lagrange's has an order that depends on the file's version


class Grid:
    """The cells on which a frame is drawn: quadratic if the mesh or a field is more than linear."""

    def __init__(self, unknowns: Unknowns) -> None:
        mesh, topology = unknowns.mesh, unknowns.mesh.topology
        self.cell_count = count = topology.index_map(topology.dim).size_local
        nodal = [group.element for group in unknowns.groups if not lives_on_cells(group.element)]
        self.degree = min(max([mesh.geometry.cmaps[0].degree, *(each.degree for each in nodal)]), 2)
        self.space = space = fem.functionspace(mesh, ("Lagrange", self.degree))
        if self.degree == 1:
            kind, order = _CELLS[topology.cell_name()]
            cells, kinds = space.dofmap.list[:count, order], np.full(count, kind)
            points = mesh.geometry.x[geometry_nodes(space)]
        else:
            listed, kinds, points = plot.vtk_mesh(space)
            cells = listed.reshape(count, space.dofmap.list.shape[1] + 1)[:, 1:]
            if topology.cell_name() == "hexahedron":
                kinds = np.full(count, _TRIQUADRATIC_HEXAHEDRON)
        self.point_count = len(points)
        self.points = points
        self.cells = {
            "connectivity": cells.ravel().astype(np.int32),
            "offsets": np.arange(1, count + 1, dtype=np.int32) * cells.shape[1],
            "types": kinds.astype(np.uint8),
        }

    def values(self, field: fem.Function) -> Vector:
        """A row for each point or, of a field on cells, its mean in each cell."""
        element, nodes = scalar_element(field), field.function_space.dofmap.list
        table: Vector = field.x.array.reshape(-1, width_of(field))
        if lives_on_cells(element):
            weights = element.custom_quadrature()[1] if element.is_quadrature else None
            if not self.cell_count:  # NumPy's average would divide by zero
                return table[:0]
            return np.average(table[nodes[: self.cell_count]], axis=1, weights=weights)
        values = np.empty((self.point_count, table.shape[1]))
        if is_real(element):
            values[:] = table[:1]
        elif element.degree == self.degree:
            values[self.space.dofmap.list] = table[nodes]
        elif element.degree == 1:
            basis = element.tabulate(0, self.space.element.interpolation_points)[0]
            values[self.space.dofmap.list] = basis @ table[nodes]
        else:  # its nodes are ordered by the orientation of their edges, which DOLFINx knows
            shape = field.ufl_shape or None
            drawn = fem.Function(fem.functionspace(self.space.mesh, ("Lagrange", 2, shape)))
            drawn.interpolate(field)
            return self.values(drawn)
        return values
