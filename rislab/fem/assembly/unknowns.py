"""One distributed vector for several fields.

Fields of one element form a group, which is one blocked space: node after node, all components of
each. So one pass over the cells assembles a whole group. On each rank the groups follow each other.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.system.noise import scrambled
from rislab.system.ranks import Indices, Vector


def scalar_element(field: fem.Function) -> Any:
    element = field.ufl_element()
    return element.sub_elements[0] if field.ufl_shape and element.sub_elements else element


def lives_on_cells(element: Any) -> bool:
    return bool(element.is_quadrature or element.discontinuous)


def is_real(element: Any) -> bool:
    """Whether it has one value for the whole mesh."""
    return bool(element.family_name == "real")


def is_p1(element: Any) -> bool:
    return not lives_on_cells(element) and element.degree == 1


def own_name(field: fem.Function, default: str) -> str:
    """DOLFINx calls a function "f" unless the user has named it."""
    return str(field.name) if field.name != "f" and field.name.isprintable() else default


def width_of(field: fem.Function) -> int:
    return math.prod(field.ufl_shape)


def geometry_nodes(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """For each local node of a P1 space, its row in the mesh's geometry."""
    cells = space.dofmap.list
    index_map = space.dofmap.index_map
    nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes[cells] = space.mesh.geometry.dofmaps[0][:, : cells.shape[1]]
    return nodes


class Group:
    def __init__(self, fields: list[fem.Function], offset: int) -> None:
        """`offset` is the place of its first unknown on this rank."""
        self.fields, self.offset = fields, offset
        self.element, first = scalar_element(fields[0]), fields[0].function_space
        self.mesh, self.dofmap = first.mesh, first.dofmap
        starts = list(itertools.accumulate(map(width_of, fields), initial=0))
        self.columns = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
        self.width, self.nodes = starts[-1], first.dofmap.index_map.size_local
        self.part = slice(offset, offset + self.nodes * self.width)
        self.space = first if len(fields) == 1 else self.blocked_space((self.width,))

    def blocked_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        """A space with values of that shape, which numbers its nodes as the fields do."""
        element = basix.ufl.blocked_element(self.element, shape) if shape else self.element
        space = fem.functionspace(self.mesh, element)
        lists = (each.function_space.dofmap.list for each in self.fields)
        alike = all(np.array_equal(each, space.dofmap.list) for each in lists)
        if not all(self.mesh.comm.allgather(alike)):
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
            for field, columns in zip(self.fields, self.columns, strict=True)
        ]

    def table[T: np.generic](self, x: NDArray[T]) -> NDArray[T]:
        """A view of its part of `x`, with a row for each node."""
        return x[self.part].reshape(self.nodes, self.width)

    @cached_property
    def points(self) -> Vector:
        """Of the owned nodes."""
        if is_p1(self.element):
            return self.mesh.geometry.x[geometry_nodes(self.space)[: self.nodes]]
        return self.space.tabulate_dof_coordinates()[: self.nodes]

    def keys(self, numbers: Indices) -> Indices:
        """For each owned unknown, a number from the `numbers` of the geometry's nodes."""
        geometry, components = self.mesh.geometry, np.arange(self.width)
        if is_real(self.element):
            return np.tile(components, self.nodes)
        if is_p1(self.element):
            inputs = numbers[geometry_nodes(self.space)[: self.nodes]]
            keys: Indices = (inputs.astype(np.int64)[:, None] * self.width + components).ravel()
            return keys
        # A node is known by the vertices round it, each with its weight there.
        linear = basix.ufl.element("Lagrange", self.mesh.basix_cell(), 1)
        weights = linear.tabulate(0, self.space.element.interpolation_points)[0]
        weights = np.rint(weights * 720_720).astype(np.uint64)
        vertices = scrambled(numbers[geometry.dofmaps[0][:, : linear.dim]])
        marks = vertices @ weights.T
        if lives_on_cells(self.element):  # its points may lie on the boundary of their cell
            marks += scrambled(vertices.sum(axis=1))[:, None]
        of_nodes = np.zeros(self.nodes + self.dofmap.index_map.num_ghosts, dtype=np.uint64)
        of_nodes[self.dofmap.list] = marks
        mixed = scrambled(scrambled(of_nodes[: self.nodes, None]) + components.astype(np.uint64))
        return (mixed >> np.uint64(2)).astype(np.int64).ravel()


class Unknowns:
    def __init__(self, fields: Sequence[fem.Function]) -> None:
        self.fields = list(fields)
        self.mesh = fields[0].function_space.mesh
        self.comm = self.mesh.comm
        self.groups: list[Group] = []
        self.size = 0
        for element in dict.fromkeys(map(scalar_element, fields)):
            members = [field for field in fields if scalar_element(field) == element]
            self.groups.append(Group(members, self.size))
            self.size = self.groups[-1].part.stop
        self._firsts = np.cumsum([0, *self.comm.allgather(self.size)])
        self.first, self.global_size = int(self._firsts[self.comm.rank]), int(self._firsts[-1])
        self._views = [
            (group, columns, field.x.array.reshape(-1, width_of(field))[: group.nodes])
            for group in self.groups
            for field, columns in zip(group.fields, group.columns, strict=True)
        ]
        self._ghosted = [field.x for field in fields] if self.comm.size > 1 else []

    @property
    def row_density(self) -> int:
        """Of their matrix, roughly, over that of one scalar P1 field."""
        return sum(group.width * max(group.element.degree, 1) for group in self.groups)

    def place(self, field: fem.Function) -> tuple[Group, slice]:
        return next(
            (group, columns)
            for group in self.groups
            for member, columns in zip(group.fields, group.columns, strict=True)
            if member is field
        )

    def indices(self, field: fem.Function) -> Indices:
        """Where a field's owned values are, with a row for each node."""
        group, columns = self.place(field)
        return group.table(np.arange(self.size))[:, columns]

    def within(self, whole: "Unknowns") -> Indices:
        """Where each of these unknowns is among those of more fields."""
        places = np.empty(self.size, dtype=np.int64)
        for field in self.fields:
            places[self.indices(field)] = whole.indices(field)
        return places

    def units(self, states: int) -> list[slice | Indices]:
        """The unknowns of each state, and of each component of the fields after the `states`."""
        blocks: list[slice | Indices] = []
        for number, field in enumerate(self.fields):
            group, columns = self.place(field)
            if number < states and width_of(field) > 1:
                blocks.append(self.indices(field).ravel())
            else:
                firsts = range(group.offset + columns.start, group.offset + columns.stop)
                blocks += [slice(first, group.part.stop, group.width) for first in firsts]
        return blocks

    def global_indices(self, group: Group, nodes: Indices) -> Indices:
        """Of the unknowns at nodes of a group, given by their global numbers: a row for each."""
        own = group.dofmap.index_map.local_range[0], group.offset
        starts, offsets = np.transpose(self.comm.allgather(own))
        owner = np.searchsorted(starts, nodes, side="right") - 1
        firsts = self._firsts[owner] + offsets[owner] + (nodes - starts[owner]) * group.width
        return firsts[:, None] + np.arange(group.width)

    def read(self) -> Vector:
        x = np.empty(self.size)
        for group, columns, view in self._views:
            group.table(x)[:, columns] = view
        return x

    def write(self, x: Vector) -> None:
        for group, columns, view in self._views:
            view[:] = group.table(x)[:, columns]
        for vector in self._ghosted:
            vector.scatter_forward()

    def keys(self, numbers: Indices | None = None) -> Indices:
        """As `Group.keys`, by default from the mesh's input numbering."""
        numbers = self.mesh.geometry.input_global_indices if numbers is None else numbers
        keys = [group.keys(numbers) for group in self.groups]
        for number in range(1, len(keys)):
            salted = scrambled(scrambled(keys[number]) + np.uint64(number))
            keys[number] = (salted >> np.uint64(2)).astype(np.int64)
        return np.concatenate(keys)
