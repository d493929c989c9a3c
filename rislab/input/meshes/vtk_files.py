"""The files of VTK, by its own readers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from rislab.input.meshes.faults import Fault
from rislab.input.meshes.groups import Group
from rislab.input.meshes.raw_mesh import (
    Block,
    Elements,
    Indices,
    RawMesh,
    Vector,
    joined,
    partition,
)
from rislab.input.meshes.shapes import TENSOR_ORDER, VERTEX_COUNTS

_XML_READERS = {
    ".vtu": "UnstructuredGrid",
    ".pvtu": "PUnstructuredGrid",
    ".vtp": "PolyData",
    ".pvtp": "PPolyData",
    ".vts": "StructuredGrid",
    ".vtr": "RectilinearGrid",
    ".vti": "ImageData",
}
SUFFIXES = (*_XML_READERS, ".vtk", ".vtm", ".pvd")
# VTK's numbers: linear cells first, and Lagrange's and Bézier's last.
_TYPES = {
    "point": (1,),
    "interval": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quadrilateral": (9, 8, 23, 28, 30, 70, 77),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (12, 11, 25, 29, 33, 72, 79),
    "prism": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_EMPTY, _POLY_VERTEX, _POLY_LINE, _POLYGON, _PIXEL, _VOXEL, _BEZIER = 0, 2, 4, 7, 8, 11, 75


class Complaint(Exception):
    """In the words of VTK."""


class _Piece(NamedTuple):
    points: Vector
    numbers: Indices | None  # of its points, over all pieces
    tables: list[Block]
    attributes: dict[str, NDArray[Any]]  # in the order of the tables' rows
    can_curve: bool


def read_vtk(path: Path) -> RawMesh:
    named = list(_files(path, 0))
    pieces = [(name, piece) for name, file in named for piece in _pieces(file) if piece.tables]
    if not pieces:
        raise Fault("it holds no cells", "Generate the mesh before saving it")
    points, rows = _joined_points([piece for _, piece in pieces])
    raw, tables = RawMesh.by_rows(points), []
    for (name, piece), own in zip(pieces, rows, strict=True):
        groups = (Group.of_set(name),) if name else ()
        tables += [Block(table.kind, own[table.nodes], groups) for table in piece.tables]
        raw.can_curve &= piece.can_curve
    parts = [piece.attributes for _, piece in pieces]
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    attributes = {name: np.concatenate([part[name] for part in parts]) for name in shared}
    raw.blocks = tables + Elements(tables).by_attributes(attributes)
    return raw


def _files(path: Path, depth: int) -> Iterator[tuple[str, Path]]:
    """Those with cells, each with the name of its block. Of a series, the first time counts."""
    if not path.is_file():
        raise Fault(f"its piece {path.name} is missing", "Keep all pieces where they were written")
    if path.suffix.lower() not in (".vtm", ".pvd"):
        yield "", path
        return
    root = ElementTree.parse(path).getroot()
    entries = [(parent, each) for parent in root.iter() for each in parent if each.get("file")]
    for parent, entry in entries if depth < 2 else ():
        if entry.get("timestep") == entries[0][1].get("timestep"):
            name = entry.get("name") or parent.get("name", "")
            for inner, file in _files(path.parent / entry.attrib["file"], depth + 1):
                yield inner or name, file


@contextmanager
def _complaints() -> Iterator[None]:
    """VTK prints its errors, and goes on with what it has."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, former = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(former)
    if said := [line for line in window.GetOutput().splitlines() if line and ", line " not in line]:
        raise Complaint(re.sub(r"^\w+ \(0x\w+\): ", "", said[0]))


def _pieces(path: Path) -> Iterator[_Piece]:
    from vtkmodules import vtkIOLegacy, vtkIOXML
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if kind := _XML_READERS.get(path.suffix.lower()):
        reader = getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    else:
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    with _complaints():
        reader.SetFileName(str(path))
        reader.UpdateInformation()
    is_unstructured = kind and kind.endswith(("UnstructuredGrid", "PolyData"))
    count = reader.GetNumberOfPieces() if is_unstructured else 1
    for k in range(count):
        with _complaints():
            reader.UpdatePiece(k, count, 0)
        if (grid := reader.GetOutputDataObject(0)) is None:
            raise Fault("it holds no data set")
        if grid.GetNumberOfCells():
            if not grid.IsA("vtkUnstructuredGrid"):
                (converter := vtkAppendFilter()).AddInputData(grid)
                converter.Update()
                grid = converter.GetOutput()
            yield _piece(grid)


def _piece(grid: Any) -> _Piece:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkVersion

    def arrays(data: Any) -> dict[str, NDArray[Any]]:
        found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {each.GetName() or "": np.array(vtk_to_numpy(each)) for each in found}

    points = np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=float)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).astype(np.int64)
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise Fault("one of its cells has an undefined node")
    is_new = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    types = vtk_to_numpy(grid.GetCellTypes() if is_new else grid.GetCellTypesArray()).astype(
        np.int64
    )
    on_cells, on_points = arrays(grid.GetCellData()), arrays(grid.GetPointData())
    is_ghost = on_cells.get("vtkGhostType", np.zeros(len(types))).astype(np.int64) & 0b100001 > 0
    types[is_ghost] = _EMPTY

    tables, sources = [], []
    for code, rows in partition(types + 256 * np.diff(offsets)):
        count, number = divmod(code, 256)
        if number not in (_EMPTY, _POLY_VERTEX):
            tables.append(table := _block(number, nodes[offsets[rows, None] + np.arange(count)]))
            sources.append(np.repeat(rows, len(table.nodes) // len(rows)))
    scalars = {name: each for name, each in on_cells.items() if not name.startswith("vtk")}
    attributes = {
        name: each[joined(sources)] for name, each in scalars.items() if each.size == len(each)
    }
    stated = grid.GetPointData().GetGlobalIds()
    names = ("vtkOriginalPointIds", "GlobalNodeId", stated and stated.GetName())
    numbers = next((on_points[name].astype(np.int64) for name in names if name in on_points), None)
    return _Piece(points, numbers, tables, attributes, not np.any(types >= _BEZIER))


def _block(number: int, nodes: Indices) -> Block:
    if number == _POLY_LINE:
        return Block("interval", np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2))
    polygons = {3: "triangle", 4: "quadrilateral"}
    kind = polygons.get(nodes.shape[1]) if number == _POLYGON else _KINDS.get(number)
    if kind is None or nodes.shape[1] < VERTEX_COUNTS[kind]:
        raise Fault(
            f"its cells of {nodes.shape[1]} nodes and VTK's type {number} are not supported",
            "Split them, as ParaView's filters Triangulate and Tetrahedralize do",
        )
    return Block(kind, nodes[:, TENSOR_ORDER[kind]] if number in (_PIXEL, _VOXEL) else nodes)


def _joined_points(pieces: list[_Piece]) -> tuple[Vector, list[Indices]]:
    """Pieces share the nodes that have one place and, if all state numbers, one number."""
    if len(pieces) == 1:
        return pieces[0].points, [np.arange(len(pieces[0].points))]
    points = keys = np.concatenate([piece.points for piece in pieces]) + 0.0
    ends = np.cumsum([len(piece.points) for piece in pieces])[:-1]
    if all(piece.numbers is not None for piece in pieces):
        keys = np.column_stack([joined(p.numbers for p in pieces if p.numbers is not None), points])
    _, first, rows = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    by_piece = np.split(rows.ravel(), ends)
    holders = np.bincount(joined(map(np.unique, by_piece)))
    for own in by_piece:  # the two faces of a slit stay apart
        twins = np.flatnonzero(np.bincount(own)[own] > 1)
        if np.any(holders[own[twins]] > 1):
            raise Fault(
                "its pieces meet at a slit, and have no global numbers to tell its faces apart",
                "Save the mesh in one piece",
            )
        first = np.append(first, first[own[twins]])
        own[twins] = len(first) - len(twins) + np.arange(len(twins))
    return points[first], by_piece
