"""One distributed vector for several P1 fields: node after node, all components of each."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.fem.assembly.packing import Packer
from rislab.system.team import Vector

type Indices = NDArray[np.int64]


def geometry_nodes(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """For each local node of a P1 space, its row in the mesh's geometry."""
    cells = space.dofmap.list
    index_map = space.dofmap.index_map
    nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes[cells] = space.mesh.geometry.dofmaps[0][:, : cells.shape[1]]
    return nodes


class Unknowns:
    """The fields as one blocked space, so that one pass over the cells assembles them all."""

    def __init__(self, fields: Sequence[fem.Function]) -> None:
        self.fields = list(fields)
        first = fields[0].function_space
        self.mesh, self.comm = first.mesh, first.mesh.comm
        widths = [math.prod(field.ufl_shape) for field in fields]
        starts = itertools.accumulate(widths, initial=0)
        self._columns = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
        self.width = sum(widths)
        self.space = first if len(fields) == 1 else self.blocked_space(self.width)

        index_map = first.dofmap.index_map
        self.nodes = index_map.size_local
        self.size = self.nodes * self.width
        self.global_size = index_map.size_global * self.width
        self.first = index_map.local_range[0] * self.width
        self._views = [
            field.x.array.reshape(-1, width)[: self.nodes]
            for field, width in zip(fields, widths, strict=True)
        ]
        self._ghosted = [field.x for field in fields] if self.comm.size > 1 else []

    def blocked_space(self, width: int) -> fem.FunctionSpace:
        """A P1 space of `width` components that numbers its nodes as the fields do."""
        space = fem.functionspace(self.mesh, ("Lagrange", 1, (width,)))
        alike = (
            np.array_equal(f.function_space.dofmap.list, space.dofmap.list) for f in self.fields
        )
        if not all(self.comm.allgather(all(alike))):
            raise InputError(
                "A field's space is collapsed from a mixed one, and numbers its nodes in its own "
                "way. Make each space with fem.functionspace."
            )
        return space

    def split(self, argument: Any) -> list[Any]:
        """The first components of a test or trial function, in the shapes of the fields."""
        if argument.ufl_function_space() is self.fields[0].function_space:
            return [argument]
        components = np.empty(self.width, dtype=object)
        for i in range(self.width):
            components[i] = argument[i]
        return [
            ufl.as_tensor(components[columns].reshape(field.ufl_shape).tolist())
            for field, columns in zip(self.fields, self._columns, strict=True)
        ]

    def by_node[T: np.generic](self, x: NDArray[T]) -> NDArray[T]:
        """A view with a row for each node. Column 0 is the first field."""
        return x.reshape(self.nodes, self.width)

    def of_first_field(self, values: Vector, others: float = 0.0) -> Vector:
        x = np.full(self.size, others)
        x[:: self.width] = values
        return x

    def mask(self, field: int, dofs: Indices) -> NDArray[np.bool_]:
        """Marks some of a field's owned unknowns in the whole vector."""
        columns = self._columns[field]
        nodes, components = np.divmod(dofs, columns.stop - columns.start)
        mask = np.zeros(self.size, dtype=bool)
        mask[nodes * self.width + columns.start + components] = True
        return mask

    def read(self) -> Vector:
        return np.hstack(self._views).ravel()

    def write(self, x: Vector) -> None:
        table = self.by_node(x)
        for view, columns in zip(self._views, self._columns, strict=True):
            view[:] = table[:, columns]
        for vector in self._ghosted:
            vector.scatter_forward()

    def keys(self) -> Indices:
        """Numbers from the mesh's input numbering, the same on any partition."""
        nodes = geometry_nodes(self.space)[: self.nodes]
        inputs = self.mesh.geometry.input_global_indices[nodes].astype(np.int64)
        keys: Indices = (inputs[:, None] * self.width + np.arange(self.width)).ravel()
        return keys


class LinearForm:
    """A sum of compiled linear forms, with its own buffer."""

    def __init__(self, parts: list[fem.Form], space: fem.FunctionSpace) -> None:
        self._parts = [(form, Packer(form)) for form in parts]
        self._buffer = fem.create_vector(space)
        self._values = self._buffer.array
        self._owned = self._values.reshape(-1, space.dofmap.index_map_bs)[
            : space.dofmap.index_map.size_local
        ]
        self._is_parallel = space.mesh.comm.size > 1

    def assemble(self) -> Vector:
        """A row for each owned node. The next call overwrites it."""
        self._values.fill(0.0)
        for form, packer in self._parts:
            fem.assemble_vector(self._values, form, None, packer.pack())
        if self._is_parallel:
            self._buffer.scatter_reverse(la.InsertMode.add)
        owned: Vector = self._owned
        return owned
