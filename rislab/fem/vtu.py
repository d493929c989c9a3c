"""Frames as VTK XML files: a piece from each rank, and a file that joins them.

DOLFINx's own writer encodes the mesh as text for each frame, which costs more than a step.
"""

import math
import zlib
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem, plot
from numpy.typing import NDArray

from rislab.fem.assembly.unknowns import (
    Unknowns,
    geometry_nodes,
    lives_on_cells,
    own_name,
    scalar_element,
    width_of,
)
from rislab.fem.statement.statement import Statement
from rislab.output.files import unused, writing
from rislab.system.energy import Point
from rislab.system.ranks import Ranks, Vector

# VTK's number for each cell, and its order of the vertices.
_CELLS = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
_TRIQUADRATIC_HEXAHEDRON = 29  # Lagrange's has an order that depends on the file's version
_TYPES = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)


class _Array(NamedTuple):
    attributes: str
    content: bytes


def _encode(name: str, values: NDArray[Any], level: int = 0) -> _Array:
    raw = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, level) if raw else b""
    sizes = [1, len(raw), 0, len(packed)] if raw else [0, 0, 0]
    attributes = f'type="{_TYPES[values.dtype.name]}" Name={quoteattr(name)}'
    if values.ndim == 2:
        attributes += f' NumberOfComponents="{values.shape[1]}"'
    return _Array(attributes, np.array(sizes, dtype="<u8").tobytes() + packed)


class _Grid:
    """The cells on which a frame is drawn: quadratic if the mesh or a field is more than linear."""

    def __init__(self, unknowns: Unknowns) -> None:
        mesh, topology = unknowns.mesh, unknowns.mesh.topology
        self.cell_count = count = topology.index_map(topology.dim).size_local
        nodal = [group.element for group in unknowns.groups if not lives_on_cells(group.element)]
        self.degree = min(max([mesh.geometry.cmaps[0].degree, *(each.degree for each in nodal)]), 2)
        self._space = space = fem.functionspace(mesh, ("Lagrange", self.degree))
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
        self.points = _encode("Points", points, level=1)
        arrays = {
            "connectivity": cells.ravel().astype(np.int32),
            "offsets": np.arange(1, count + 1, dtype=np.int32) * cells.shape[1],
            "types": kinds.astype(np.uint8),
        }
        self.cells = [_encode(name, values, level=1) for name, values in arrays.items()]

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
        if element.degree == self.degree:
            values[self._space.dofmap.list] = table[nodes]
        elif element.degree == 1:
            basis = element.tabulate(0, self._space.element.interpolation_points)[0]
            values[self._space.dofmap.list] = basis @ table[nodes]
        else:  # its nodes are ordered by the orientation of their edges, which DOLFINx knows
            shape = field.ufl_shape or None
            drawn = fem.Function(fem.functionspace(self._space.mesh, ("Lagrange", 2, shape)))
            drawn.interpolate(field)
            return self.values(drawn)
        return values


def _for_paraview(values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """It warps by vectors of three components only, and knows tensors of nine."""
    if not shape:
        return values[:, 0]
    padding = [(0, max(3 - size, 0)) for size in shape]
    padded = np.pad(values.reshape(-1, *shape), [(0, 0), *padding])
    return padded.reshape(len(values), math.prod(padded.shape[1:]))


class VtuWriter:
    def __init__(self, statement: Statement, ranks: Ranks) -> None:
        self._statement, self._unknowns, self._ranks = statement, statement.unknowns, ranks

    @cached_property
    def _grid(self) -> _Grid:
        return _Grid(self._unknowns)

    def _data(
        self, point: Point, moved: Vector, mode: Vector | None, accumulated: list[Vector]
    ) -> dict[str, list[_Array]]:
        """The arrays under each of VTK's two tags."""
        unknowns, grid, count = self._unknowns, self._grid, len(self._statement.states)
        first, states, equilibrium = (
            unknowns.fields[0],
            unknowns.fields[:count],
            unknowns.fields[count:],
        )
        unknowns.write(np.abs(moved))
        active = grid.values(first).any(axis=1).astype(np.uint8)
        unknowns.write(0 * moved if mode is None else mode)
        shape = grid.values(first)
        shape /= self._ranks.max(np.abs(shape).max(initial=0.0)) or 1.0
        unknowns.write(point.x)

        names: set[str] = set()
        data: dict[str, list[_Array]] = {"PointData": [], "CellData": []}

        def add(name: str, field: fem.Function, values: NDArray[Any] | None = None) -> None:
            name = unused(name or "_", names)
            names.add(name)
            if values is None or values.ndim == 2:
                values = _for_paraview(
                    grid.values(field) if values is None else values, field.ufl_shape
                )
            tag = "CellData" if lives_on_cells(scalar_element(field)) else "PointData"
            data[tag].append(_encode(name, values))

        add("z", first)
        add("active", first, active)
        for field in equilibrium:
            add(own_name(field, "u"), field)
        for number, field in enumerate(states):
            if number or own_name(field, "z") != "z":
                add(own_name(field, f"z{number + 1}"), field)
        for field, values in zip(self._statement.accumulated, accumulated, strict=True):
            there = fem.Function(field.function_space)
            there.x.array[: len(values)] = values
            there.x.scatter_forward()
            add(own_name(field, "accumulated"), there)
        add("mode", first, shape)
        return data

    def write(
        self,
        folder: Path,
        stem: str,
        point: Point,
        moved: Vector,
        mode: Vector | None,
        accumulated: list[Vector],
    ) -> str:
        ranks = self._ranks
        current = self._unknowns.read()
        data = self._data(point, moved, mode, accumulated)
        self._unknowns.write(current)
        time = (
            '<FieldData><DataArray type="Float64" Name="t" NumberOfTuples="1" format="ascii">'
            f"{point.t!r}</DataArray></FieldData>\n"
        )
        pieces = [f"{stem}-{rank}.vtu" for rank in range(ranks.size)]
        name = pieces[0] if ranks.size == 1 else f"{stem}.pvtu"
        with writing(folder, ranks):
            folder.mkdir(exist_ok=True)
            (folder / pieces[ranks.rank]).write_bytes(self._piece(time, data))
            if ranks.rank == 0 and ranks.size > 1:
                (folder / name).write_bytes(self._joint(time, data, pieces))
        return name

    def _opening(self, tag: str) -> str:
        """Of an element, which names `z` as the array to show if it holds that."""
        on_cells = lives_on_cells(scalar_element(self._unknowns.fields[0]))
        return (
            f'{tag} Scalars="z">' if tag == ("CellData" if on_cells else "PointData") else f"{tag}>"
        )

    def _piece(self, time: str, data: dict[str, list[_Array]]) -> bytes:
        grid = self._grid
        text = _HEAD.format("UnstructuredGrid") + f"<UnstructuredGrid>\n{time}"
        text += f'<Piece NumberOfPoints="{grid.point_count}" NumberOfCells="{grid.cell_count}">\n'
        contents, offset = [], 0
        for tag, members in {"Points": [grid.points], "Cells": grid.cells, **data}.items():
            text += f"<{self._opening(tag)}\n"
            for array in members:
                text += f'<DataArray {array.attributes} format="appended" offset="{offset}"/>\n'
                contents.append(array.content)
                offset += len(array.content)
            text += f"</{tag}>\n"
        text += '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        return b"".join([text.encode(), *contents, b"\n</AppendedData>\n</VTKFile>\n"])

    def _joint(self, time: str, data: dict[str, list[_Array]], pieces: list[str]) -> bytes:
        lines = [_HEAD.format("PUnstructuredGrid") + f'<PUnstructuredGrid GhostLevel="0">\n{time}']
        for tag, members in {"Points": [self._grid.points], **data}.items():
            arrays = (f"<PDataArray {array.attributes}/>" for array in members)
            lines += [f"<P{self._opening(tag)}", *arrays, f"</P{tag}>"]
        lines += [f'<Piece Source="{piece}"/>' for piece in pieces]
        return "\n".join([*lines, "</PUnstructuredGrid>\n</VTKFile>\n"]).encode()
