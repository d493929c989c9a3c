"""UFL scalars, read at the nodes of a space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from rislab.errors import InputError
from rislab.fem.assembly import expressions
from rislab.fem.assembly.unknowns import lives_on_cells
from rislab.fem.meshes.pieces import owned_cells
from rislab.system.ranks import Vector

ENDLESS = 1e150
"""Stands in for infinity, which times zero would be NaN."""


class AtNodes:
    """On a P1 space, a value that jumps between cells is their mean by volume."""

    def __init__(self, scalars: Sequence[Any], space: fem.FunctionSpace, what: str) -> None:
        """`space` is scalar."""
        self._dofmap, mesh, points = space.dofmap, space.mesh, space.element.interpolation_points
        self._is_continuous = not lives_on_cells(space.ufl_element())
        self._count = self._dofmap.index_map.size_local + self._dofmap.index_map.num_ghosts
        self._columns = [k for k, each in enumerate(scalars) if ufl.domain.extract_domains(each)]
        numbers = [0.0 if k in self._columns else float(each) for k, each in enumerate(scalars)]
        self._numbers = np.tile(np.clip(numbers, -ENDLESS, ENDLESS), (self._count, 1))
        self.written = [scalars[k] for k in self._columns]
        """Those that are more than numbers."""
        if not self._columns:
            return
        stacked = expressions.checked(ufl.as_vector(self.written), what)
        expressions.check_mesh(stacked, mesh, what)
        rule = expressions.own_rule(stacked)
        if rule and not (rule[0].shape == points.shape and np.allclose(rule[0], points)):
            raise InputError(
                f"{what} uses a field on quadrature points, and needs it at other points. Give "
                "both the same quadrature element."
            )
        stacked = ufl.replace(stacked, {ufl.as_ufl(np.inf): ufl.as_ufl(ENDLESS)})
        self._at_points = expressions.AtPoints(stacked, points, mesh)
        self._cells = np.arange(
            owned_cells(mesh) if self._is_continuous else len(self._dofmap.list)
        )

    def read(self) -> Vector:
        """A row for each local node, ghosts too. The caller must not change it."""
        if not self._columns:
            return self._numbers
        table, (values, volumes) = self._numbers.copy(), self._at_points.on(self._cells)
        nodes, values = self._dofmap.list[self._cells], np.minimum(values, ENDLESS)
        if self._is_continuous:
            table[:, self._columns] = self._means(nodes, values, volumes[:, :, None])
        else:
            table[nodes[:, :, None], self._columns] = values
        return table

    def _means(self, nodes: Any, values: Vector, volumes: Vector) -> Vector:
        vector = la.vector(self._dofmap.index_map, values.shape[2] + 1)
        sums = vector.array.reshape(self._count, values.shape[2] + 1)
        np.add.at(sums, nodes, np.concatenate([volumes * values, volumes], axis=2))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return sums[:, :-1] / sums[:, -1:]
