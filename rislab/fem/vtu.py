"""Frames as VTK XML files: a piece from each rank, and a file that joins them.

DOLFINx's own writer encodes the mesh as text for each frame, which costs more than a step.
"""

import zlib
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from rislab.fem.assembly.unknowns import Unknowns, geometry_nodes
from rislab.output.files import unused, writing
from rislab.system.model import Point
from rislab.system.team import Team, Vector

# VTK's number for each cell, and its order of the vertices.
_CELLS = {
    "interval": (3, [0, 1]),
    "triangle": (5, [0, 1, 2]),
    "quadrilateral": (9, [0, 1, 3, 2]),
    "tetrahedron": (10, [0, 1, 2, 3]),
    "hexahedron": (12, [0, 1, 3, 2, 4, 5, 7, 6]),
}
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


def _by_node(field: fem.Function) -> Vector:
    values: Vector = field.x.array.copy()
    if not field.ufl_shape:
        return values
    table = values.reshape(-1, field.function_space.dofmap.index_map_bs)
    # ParaView warps by vectors of three components only.
    return np.pad(table, [(0, 0), (0, max(3 - table.shape[1], 0))])


class VtuWriter:
    def __init__(self, unknowns: Unknowns, team: Team) -> None:
        self._unknowns, self._team = unknowns, team
        self._space = space = unknowns.fields[0].function_space
        topology = space.mesh.topology
        self._cell_count = topology.index_map(topology.dim).size_local

    @cached_property
    def _mesh(self) -> tuple[_Array, list[_Array]]:
        space, count = self._space, self._cell_count
        kind, order = _CELLS[space.mesh.topology.cell_name()]
        cells = {
            "connectivity": space.dofmap.list[:count, order].ravel().astype(np.int32),
            "offsets": np.arange(1, count + 1, dtype=np.int32) * len(order),
            "types": np.full(count, kind, dtype=np.uint8),
        }
        points = _encode("Points", space.mesh.geometry.x[geometry_nodes(space)], level=1)
        return points, [_encode(name, values, level=1) for name, values in cells.items()]

    def _point_data(
        self, point: Point, moved: Vector, mode: Vector | None
    ) -> dict[str, NDArray[Any]]:
        state, *further = self._unknowns.fields
        self._unknowns.write(moved)
        active = (state.x.array != 0).astype(np.uint8)
        self._unknowns.write(0 * moved if mode is None else mode)
        shape = state.x.array / (self._team.max(np.abs(state.x.array).max(initial=0.0)) or 1.0)
        self._unknowns.write(point.x)
        data = {"z": state.x.array.copy(), "active": active}
        for field in further:
            name = field.name if field.name != "f" and field.name.isprintable() else "u"
            data[unused(name or "_", data)] = _by_node(field)
        data[unused("mode", data)] = shape
        return data

    def write(
        self, folder: Path, stem: str, point: Point, moved: Vector, mode: Vector | None
    ) -> str:
        team = self._team
        current = self._unknowns.read()
        data = self._point_data(point, moved, mode)
        self._unknowns.write(current)
        arrays = [_encode(name, values) for name, values in data.items()]
        time = (
            '<FieldData><DataArray type="Float64" Name="t" NumberOfTuples="1" format="ascii">'
            f"{point.t!r}</DataArray></FieldData>\n"
        )
        pieces = [f"{stem}-{rank}.vtu" for rank in range(team.size)]
        name = pieces[0] if team.size == 1 else f"{stem}.pvtu"
        with writing(folder, team):
            folder.mkdir(exist_ok=True)
            (folder / pieces[team.rank]).write_bytes(self._piece(time, arrays, len(data["z"])))
            if team.rank == 0 and team.size > 1:
                (folder / name).write_bytes(self._joint(time, arrays, pieces))
        return name

    def _piece(self, time: str, arrays: list[_Array], point_count: int) -> bytes:
        points, cells = self._mesh
        text = _HEAD.format("UnstructuredGrid") + f"<UnstructuredGrid>\n{time}"
        text += f'<Piece NumberOfPoints="{point_count}" NumberOfCells="{self._cell_count}">\n'
        contents, offset = [], 0
        for tag, members in (("Points", [points]), ("Cells", cells), ("PointData", arrays)):
            text += '<PointData Scalars="z">\n' if members is arrays else f"<{tag}>\n"
            for array in members:
                text += f'<DataArray {array.attributes} format="appended" offset="{offset}"/>\n'
                contents.append(array.content)
                offset += len(array.content)
            text += f"</{tag}>\n"
        text += '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        return b"".join([text.encode(), *contents, b"\n</AppendedData>\n</VTKFile>\n"])

    def _joint(self, time: str, arrays: list[_Array], pieces: list[str]) -> bytes:
        lines = [
            _HEAD.format("PUnstructuredGrid") + f'<PUnstructuredGrid GhostLevel="0">\n{time}'
            f"<PPoints><PDataArray {self._mesh[0].attributes}/></PPoints>",
            '<PPointData Scalars="z">',
            *(f"<PDataArray {array.attributes}/>" for array in arrays),
            "</PPointData>",
            *(f'<Piece Source="{piece}"/>' for piece in pieces),
            "</PUnstructuredGrid>\n</VTKFile>\n",
        ]
        return "\n".join(lines).encode()
