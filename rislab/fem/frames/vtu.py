"""Frames as VTK XML files: a piece from each rank, and a file that joins them.

DOLFINx's own writer encodes the mesh as text for each frame, which costs more than a step.
"""

import base64
import math
import zlib
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from rislab.fem.assembly.unknowns import (
    lives_on_cells,
    own_name,
    scalar_element,
)
from rislab.fem.fields import Fields
from rislab.fem.frames.grid import Grid
from rislab.fem.frames.outputs import Outputs
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.output.files import unused, writing
from rislab.system.energy import Point
from rislab.system.ranks import Vector

_TYPES = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}
_SIZES = 32  # the bytes before the values of an array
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


def _for_paraview(values: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """It warps by vectors of three components only, and knows tensors of nine."""
    if not shape:
        return values[:, 0]
    padding = [(0, max(3 - size, 0)) for size in shape]
    padded = np.pad(values.reshape(-1, *shape), [(0, 0), *padding])
    return padded.reshape(len(values), math.prod(padded.shape[1:]))


def _field_data(numbers: dict[str, float]) -> str:
    """In binary, since VTK refuses a whole file over the text "nan"."""
    elements = []
    for name, value in numbers.items():
        attributes, content = _encode(name, np.array([value], dtype=float))
        text = b"".join(map(base64.b64encode, (content[:_SIZES], content[_SIZES:]))).decode()
        elements.append(
            f'<DataArray {attributes} NumberOfTuples="1" format="binary">{text}</DataArray>'
        )
    return f"<FieldData>{''.join(elements)}</FieldData>\n"


class VtuWriter:
    def __init__(self, statement: Statement, fields: Fields, ranks: MpiRanks) -> None:
        self._statement, self._unknowns, self._ranks = statement, statement.unknowns, ranks
        self._fields = fields

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self._unknowns)

    @cached_property
    def _mesh(self) -> dict[str, list[_Array]]:
        points, cells = self._grid.points, self._grid.cells
        return {
            "Points": [_encode("Points", points, level=1)],
            "Cells": [_encode(name, values, level=1) for name, values in cells.items()],
        }

    @cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self._statement.outputs, self._grid, self._ranks)

    def _data(self, moved: Vector, mode: Vector | None) -> dict[str, list[_Array]]:
        """The arrays under each of VTK's two tags."""
        unknowns, grid, count = self._unknowns, self._grid, len(self._statement.states)
        first, states, equilibrium = (
            unknowns.fields[0],
            unknowns.fields[:count],
            unknowns.fields[count:],
        )
        values, spread = unknowns.read(), self._fields.coordinates.spread
        unknowns.write(spread(np.abs(moved)))
        active = grid.values(first).any(axis=1).astype(np.uint8)
        unknowns.write(0 * moved if mode is None else spread(mode))
        shape = grid.values(first)
        shape /= self._ranks.max(np.abs(shape).max(initial=0.0)) or 1.0
        unknowns.write(values)

        names = set(self._statement.outputs)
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
        for field in self._statement.bearing:
            add(own_name(field, "accumulated"), field)
        add("mode", first, shape)
        for name, on_cells, values, layout in self._outputs.fields():
            tag = "CellData" if on_cells else "PointData"
            data[tag].append(_encode(name, _for_paraview(values, layout)))
        return data

    def write(
        self,
        folder: Path,
        stem: str,
        t: float,
        point: Point,
        moved: Vector,
        mode: Vector | None,
        accumulated: list[Vector],
    ) -> str:
        ranks = self._ranks
        with self._fields.showing(point, accumulated):
            data = self._data(moved, mode)
            numbers = _field_data({"t": t, **self._outputs.numbers()})
        pieces = [f"{stem}-{rank}.vtu" for rank in range(ranks.size)]
        name = pieces[0] if ranks.size == 1 else f"{stem}.pvtu"
        with writing(folder, ranks):
            folder.mkdir(exist_ok=True)
            (folder / pieces[ranks.rank]).write_bytes(self._piece(numbers, data))
            if ranks.rank == 0 and ranks.size > 1:
                (folder / name).write_bytes(self._joint(numbers, data, pieces))
        return name

    def _opening(self, tag: str) -> str:
        """Of an element, which names `z` as the array to show if it holds that."""
        on_cells = lives_on_cells(scalar_element(self._unknowns.fields[0]))
        return (
            f'{tag} Scalars="z">' if tag == ("CellData" if on_cells else "PointData") else f"{tag}>"
        )

    def _piece(self, numbers: str, data: dict[str, list[_Array]]) -> bytes:
        grid = self._grid
        text = _HEAD.format("UnstructuredGrid") + f"<UnstructuredGrid>\n{numbers}"
        text += f'<Piece NumberOfPoints="{grid.point_count}" NumberOfCells="{grid.cell_count}">\n'
        contents, offset = [], 0
        for tag, members in (self._mesh | data).items():
            text += f"<{self._opening(tag)}\n"
            for array in members:
                text += f'<DataArray {array.attributes} format="appended" offset="{offset}"/>\n'
                contents.append(array.content)
                offset += len(array.content)
            text += f"</{tag}>\n"
        text += '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        return b"".join([text.encode(), *contents, b"\n</AppendedData>\n</VTKFile>\n"])

    def _joint(self, numbers: str, data: dict[str, list[_Array]], pieces: list[str]) -> bytes:
        lines = [
            _HEAD.format("PUnstructuredGrid") + f'<PUnstructuredGrid GhostLevel="0">\n{numbers}'
        ]
        for tag, members in {"Points": self._mesh["Points"], **data}.items():
            arrays = (f"<PDataArray {array.attributes}/>" for array in members)
            lines += [f"<P{self._opening(tag)}", *arrays, f"</P{tag}>"]
        lines += [f'<Piece Source="{piece}"/>' for piece in pieces]
        return "\n".join([*lines, "</PUnstructuredGrid>\n</VTKFile>\n"]).encode()
