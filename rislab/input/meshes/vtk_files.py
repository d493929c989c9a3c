"""The files of VTK, by its own readers."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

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
    read = zip(named, _read([file for _, file in named]), strict=True)
    every = ((name, _piece(**arrays)) for (name, _), own in read for arrays in own)
    pieces = [(name, piece) for name, piece in every if piece.tables]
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


def _read(paths: list[Path]) -> list[list[dict[str, Any]]]:
    """The arrays of each piece of each file."""
    files = [(_XML_READERS.get(path.suffix.lower(), ""), str(path)) for path in paths]
    command = [sys.executable, "-P", str(Path(__file__).with_name("vtk_process.py"))]
    done = subprocess.run(command, input=pickle.dumps(files), capture_output=True, check=False)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise Complaint(said if done.returncode == 1 else "VTK gave up on it")
    return pickle.loads(done.stdout)


def _piece(
    points: Vector,
    numbers: Indices | None,
    offsets: Indices,
    nodes: Indices,
    types: Indices,
    on_cells: dict[str, NDArray[Any]],
) -> _Piece:
    if len(nodes) and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise Fault("one of its cells has an undefined node")
    is_ghost = on_cells.get("vtkGhostType", np.zeros(len(types))).astype(np.int64) & 0b100001 > 0
    types[is_ghost] = _EMPTY

    tables, sources = [], []
    for code, rows in partition(types + 256 * np.diff(offsets)):
        count, number = divmod(code, 256)
        if number not in (_EMPTY, _POLY_VERTEX):
            tables.append(table := _block(number, nodes[offsets[rows, None] + np.arange(count)]))
            sources.append(np.repeat(rows, len(table.nodes) // len(rows)))
    own = (name for name in on_cells if not name.startswith("vtk"))
    attributes = {name: on_cells[name][joined(sources)] for name in own}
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


def _places(points: Vector) -> Indices:
    """A number for each, which those share that differ by rounding, as between ranks."""
    is_single = np.array_equal(points, points.astype(np.float32))
    gap = (2e-7 if is_single else 1e-12) * np.abs(points).max()
    pairs = KDTree(points).query_pairs(gap, output_type="ndarray").T
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(points),) * 2)
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _joined_points(pieces: list[_Piece]) -> tuple[Vector, list[Indices]]:
    """Pieces share the nodes that have one place and, if all state numbers, one number."""
    if len(pieces) == 1:
        return pieces[0].points, [np.arange(len(pieces[0].points))]
    points = np.concatenate([piece.points for piece in pieces])
    keys = _places(points)
    ends = np.cumsum([len(piece.points) for piece in pieces])[:-1]
    if all(piece.numbers is not None for piece in pieces):
        keys = np.column_stack([joined(p.numbers for p in pieces if p.numbers is not None), keys])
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
