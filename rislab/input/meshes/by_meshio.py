"""The formats that only meshio reads. It may drop cells in silence, so they are counted."""

import io
import re
import signal
import threading
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from rislab.input.meshes.faults import Fault
from rislab.input.meshes.groups import Group
from rislab.input.meshes.raw_mesh import Block, Elements, RawMesh, joined
from rislab.input.meshes.shapes import DIMENSIONS, VERTEX_COUNTS
from rislab.input.text import MESH_LIMIT, decode, read_bytes

_LEAST_SECONDS, _LEAST_RATE = 5, 50_000  # of the processor; in bytes a second
_KINDS = {
    "vertex": "point",
    "line": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
} | {"wedge": "prism"}


def _stated(pattern: bytes) -> Callable[[bytes], int]:
    return lambda content: sum(map(int, re.findall(pattern, content, re.MULTILINE | re.IGNORECASE)))


def _listed(pattern: bytes) -> Callable[[bytes], int]:
    return lambda content: len(re.findall(pattern, content, re.MULTILINE | re.IGNORECASE))


_MEDIT = rb"^[ \t]*(?:Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexa(?:h|)edra)"
_TECPLOT = _stated(rb"\b(?:E|ELEMENTS)\s*=\s*(\d+)")
# The cells that a file of each suffix says that it has. Zero means that it does not say.
_COUNTS = {
    ".mesh": _stated(_MEDIT + rb"\s+(\d+)"),
    ".off": _stated(rb"\A\s*OFF\s+(?:#.*\s+)*\d+[ \t]+(\d+)"),
    ".ply": _stated(rb"^element face (\d+)"),
    ".su2": _stated(rb"^\s*(?:NELEM|MARKER_ELEMS)\s*=\s*(\d+)"),
    ".avs": _stated(rb"\A(?:\s*#.*\n)*\s*\d+[ \t]+(\d+)"),
    ".xml": _stated(rb'<cells\s+size\s*=\s*"(\d+)"'),
    ".vol": _stated(rb"^(?:surface|volume)elements\w*\s+(\d+)"),
    ".vtu": _stated(rb'<Piece\b[^>]*NumberOfCells="\s*(\d+)'),
    ".vtk": _stated(rb"^CELL_TYPES\s+(\d+)"),
    ".dat": _TECPLOT,
    ".tec": _TECPLOT,
    ".obj": _listed(rb"^f[ \t]"),
    ".stl": _listed(rb"^\s*facet\s+normal"),
    ".f3grid": _listed(rb"^Z[ \t]"),
}


def knows(path: Path) -> bool:
    import meshio

    return path.name.lower().endswith(tuple(meshio.extension_to_filetypes))


def read_by_meshio(path: Path) -> RawMesh:
    suffix = path.suffix.lower()
    content = read_bytes(path, MESH_LIMIT) if suffix in _COUNTS else b""
    if suffix == ".mesh" and re.search(_MEDIT + rb"[PQ]\d", content, re.MULTILINE):
        raise Fault("its cells are of a higher order", "Save linear ones, or a .msh file")
    printed = io.StringIO()  # meshio prints its errors, and then exits
    try:
        with (
            redirect_stdout(printed),
            redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
        ):
            mesh = _read_obj(content) if suffix == ".obj" else _read_in_time(path)
    except SystemExit as error:
        raise ValueError(printed.getvalue()) from error
    points = np.array(mesh.points, dtype=float).reshape(len(mesh.points), -1)
    elements = Elements([_block(each) for each in mesh.cells if len(each)])
    if count := _COUNTS.get(suffix):
        if (stated := count(content)) > len(elements):
            raise Fault(
                f"it states {stated:,} cells, and meshio finds only {len(elements):,}",
                "Save it in one piece and with linear cells, or as .msh, .inp or .vtu",
            )
    raw = RawMesh.by_rows(points, elements.tables)
    raw.can_curve = suffix in (".vtu", ".vtk") and not any(
        each.type == "VTK_LAGRANGE_HEXAHEDRON" for each in mesh.cells
    )
    attributes = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    raw.blocks += elements.by_attributes(attributes)
    starts = np.cumsum([0, *map(len, mesh.cells)])
    for name, parts in mesh.cell_sets.items():
        own = (np.array([] if part is None else part, dtype=np.int64) for part in parts)
        rows = joined(start + part for start, part in zip(starts, own, strict=False))
        raw.blocks += elements.in_groups(rows, Group.of_set(name))
    raw.node_sets = {name: np.array(each, dtype=np.int64) for name, each in mesh.point_sets.items()}
    return raw


def _read_obj(content: bytes) -> Any:
    """meshio would want as many normals and places of a texture as there are vertices."""
    import meshio

    shape = re.sub(rb"(?m)^[ \t]*v[nt][ \t].*", b"", content)
    return meshio.read(io.StringIO(decode(shape)), "obj")


def _read_in_time(path: Path) -> Any:
    """Several of meshio's readers go on for ever at the end of a file that was cut short."""
    import meshio

    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        return meshio.read(path)

    def give_up(*_: object) -> None:
        raise Fault("it seems cut short, for its reader does not come to an end")

    handler = signal.signal(signal.SIGVTALRM, give_up)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, _LEAST_SECONDS + path.stat().st_size / _LEAST_RATE)
        return meshio.read(path)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, signal.SIG_DFL if handler is None else handler)


def _block(cells: Any) -> Block:
    plain = re.sub(r"\d+$|^VTK_LAGRANGE_", "", cells.type).lower()
    if (kind := _KINDS.get(plain, plain)) not in DIMENSIONS:
        raise Fault(f"its cells of the type {cells.type} are not supported", "Mesh without them")
    nodes = np.array(cells.data, dtype=np.int64)
    if nodes.ndim != 2 or nodes.shape[1] < VERTEX_COUNTS[kind]:
        raise Fault(f"its {kind} cells have too few nodes")
    return Block(kind, nodes)
