"""Exodus files, whole or in the pieces of a parallel run.

VTK's readers refuse files that leave out a count which the tables themselves show.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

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
from rislab.input.meshes.shapes import FACETS, VERTEX_COUNTS, VERTICAL_EDGES_FIRST
from rislab.input.text import decode

SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
_PIECE = re.compile(r"(.+)\.(\d+)\.(\d+)")  # as in mesh.e.16.03
# Only the first three letters of a type count.
_KINDS = {
    **dict.fromkeys(("SPH", "CIR", "POI", "NOD", "PAR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "ROD", "EDG", "LIN", "STR"), "interval"),
    **{"TRI": "triangle", "QUA": "quadrilateral", "TET": "tetrahedron", "HEX": "hexahedron"},
    **{"WED": "prism", "PYR": "pyramid"},
}
_SHELLS = {2: "interval", 3: "triangle", 6: "triangle", 7: "triangle"}  # or else quadrilaterals
_HEXAHEDRA = {20: VERTICAL_EDGES_FIRST, 27: [*VERTICAL_EDGES_FIRST, 23, 24, 25, 26, 21, 22, 20]}


def is_exodus(path: Path) -> bool:
    piece = _PIECE.fullmatch(path.name)
    return Path(piece[1] if piece else path.name).suffix.lower() in SUFFIXES


def read_exodus(path: Path) -> RawMesh:
    if not (piece := _PIECE.fullmatch(path.name)):
        return _read(path)[0]
    name, count, digits = piece[1], int(piece[2]), len(piece[3])
    pieces = []
    for k in range(count):
        if not (each := path.with_name(f"{name}.{piece[2]}.{k:0{digits}}")).is_file():
            raise Fault(f"its piece {each.name} is missing", "Keep all pieces in one folder")
        pieces.append(_read(each))
    return _joined(pieces)


def _joined(pieces: list[tuple[RawMesh, Indices | None]]) -> RawMesh:
    maps = [numbers for _, numbers in pieces if numbers is not None]
    if len(maps) < len(pieces):
        raise Fault("its pieces have no global numbers of the nodes", "Join them with epu")
    numbers, first = np.unique(joined(maps), return_index=True)
    raw = RawMesh.by_rows(np.concatenate([piece.points for piece, _ in pieces])[first])
    raw.written_numbers = numbers
    for (piece, _), own in zip(pieces, maps, strict=True):
        rows = np.searchsorted(numbers, own)
        raw.blocks += (block._replace(nodes=rows[block.nodes]) for block in piece.blocks)
        for name, nodes in piece.node_sets.items():
            raw.node_sets[name] = np.append(raw.node_sets.get(name, nodes[:0]), rows[nodes])
    return raw


def _read(path: Path) -> tuple[RawMesh, Indices | None]:
    """With the global numbers of its nodes, if it has them."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        tables = file.variables
        raw = RawMesh.by_rows(_points(tables))
        count, blocks, skips = len(raw.points), [], []
        for groups, place in _sets(tables, "eb", "block", "connect"):
            table = tables[f"connect{place}"]
            name = next(table.getncattr(a) for a in table.ncattrs() if a.lower() == "elem_type")
            blocks.append(_block(name.upper(), _rows(table, count, "node"), groups))
            # Shells, and triangles in space, count their two faces before their edges.
            is_shell = "SHELL" in name.upper() or (
                raw.points.shape[1] == 3 and name.upper()[:3] == "TRI"
            )
            skips.append(2 * is_shell)
        raw.blocks += blocks
        elements = Elements(blocks)
        for groups, place in _sets(tables, "ss", "side set", "elem_ss"):
            rows = _rows(tables[f"elem_ss{place}"], len(elements), "element")
            for side, members in partition(tables[f"side_ss{place}"][:]):
                for k, block in elements.split(rows[members]):
                    raw.blocks += _side(block, side, skips[k], groups)
        for groups, place in _sets(tables, "ns", "node set", "node_ns"):
            nodes = _rows(tables[f"node_ns{place}"], count, "node")
            for name in dict.fromkeys([groups[1].attribute, f"node set {groups[0].number}"]):
                raw.node_sets[name] = np.append(raw.node_sets.get(name, nodes[:0]), nodes)
        numbers = tables["node_num_map"][:].astype(np.int64) if "node_num_map" in tables else None
    raw.written_numbers = np.arange(1, count + 1) if numbers is None else numbers
    return raw, numbers


def _points(tables: dict[str, Any]) -> Vector:
    axes = [tables[name][:] for name in ("coordx", "coordy", "coordz") if name in tables]
    if not axes and "coord" not in tables:
        raise Fault("it has no coordinates", "Give the file that holds the mesh")
    return np.transpose(axes or tables["coord"][:]).astype(float)


def _sets(
    tables: dict[str, Any], prefix: str, what: str, content: str
) -> Iterator[tuple[tuple[Group, Group], int]]:
    """By number and by name, with the place of each. One without a name is as "block 7"."""
    numbers, names = (
        tables[key][:] if key in tables else None for key in (f"{prefix}_prop1", f"{prefix}_names")
    )
    for place in sorted(
        int(key[len(content) :]) for key in tables if re.fullmatch(rf"{content}\d+", key)
    ):
        number = place if numbers is None else int(numbers[place - 1])
        name = b"" if names is None else names[place - 1].tobytes().partition(b"\0")[0]
        spelt = decode(name).strip() or f"{what} {number}"
        yield (Group(number, "exodus"), Group.of_set(spelt)), place


def _rows(table: Any, count: int, what: str) -> Indices:
    rows: Indices = table[:].astype(np.int64) - 1
    if rows.size and not 0 <= rows.min() <= rows.max() < count:
        raise Fault(f"it is cut short, or its table {table.name} names an undefined {what}")
    return rows


def _block(name: str, nodes: Indices, groups: tuple[Group, ...]) -> Block:
    count = nodes.shape[-1]
    kind = _SHELLS.get(count, "quadrilateral") if name[:3] == "SHE" else _KINDS.get(name[:3])
    if kind is None or nodes.ndim != 2 or count < VERTEX_COUNTS[kind]:
        raise Fault(
            f"its elements {name.strip()} of {count} nodes have no known shape", "Mesh without them"
        )
    if kind == "hexahedron" and count in _HEXAHEDRA:
        nodes = nodes[:, _HEXAHEDRA[count]]
    return Block(kind, nodes, groups)


def _side(block: Block, side: int, faces: int, groups: tuple[Group, ...]) -> list[Block]:
    """The first sides are the element's own `faces`, if it has any."""
    if block.kind not in FACETS:  # such cells are refused later, for what they are
        return []
    if 1 <= side <= faces:
        return [block._replace(groups=groups)]
    kind, corners = FACETS[block.kind]
    if not 1 <= side - faces <= len(corners):
        raise Fault(f"its {groups[1].attribute!r} names the side {side}, which no {block.kind} has")
    return [Block(kind, block.nodes[:, corners[side - faces - 1]], groups)]
