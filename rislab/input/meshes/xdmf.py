"""XDMF meshes, as DOLFINx and meshio write them. Neither reads all that the other writes."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.meshes.faults import Fault, reading
from rislab.input.meshes.groups import Group, Named
from rislab.input.meshes.raw_mesh import Block, Indices, RawMesh, grouping, partition, whole
from rislab.input.meshes.shapes import VERTEX_COUNTS
from rislab.input.text import MESH_LIMIT, read_bytes

_KINDS = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
# The codes in a mixed topology, and their counts of nodes. With 0, the count follows the code.
_MIXED = {
    1: ("point", 0),
    2: ("interval", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read_xdmf(path: Path, tags: Path | None = None) -> RawMesh:
    """`tags` is a second file on the same points, as a rule with the tagged facets."""
    mesh = _read(path, path.name)
    if tags is not None:
        more = _read(tags, str(tags) if tags.name == path.name else tags.name)
        if not np.array_equal(more.points, mesh.points):
            raise InputError(f"{tags} has other points than {path}. Write both from one mesh.")
        mesh.blocks += more.blocks
        for name, numbers in more.names.items():
            mesh.names.setdefault(name, []).extend(numbers)
    return mesh


def _read(path: Path, file: str) -> RawMesh:
    """`file` is what its groups call it."""
    content = read_bytes(path, MESH_LIMIT)
    remedy = "Write it again with DOLFINx or meshio, and keep its .h5 file beside it"
    with reading(path, "an XDMF mesh", remedy):
        root = ElementTree.fromstring(content)
        geometries = root.findall(".//Geometry[DataItem]")
        if not geometries:
            raise Fault("it has no geometry")
        points = _data(geometries[0], path).astype(float)
        if any(not np.array_equal(_data(other, path), points) for other in geometries[1:]):
            raise Fault("it holds several meshes")
        points = points.reshape(
            -1, 2 if geometries[0].get("GeometryType") == "XY" else points.shape[-1]
        )
        mesh = RawMesh.by_rows(points)
        for grid in root.iterfind(".//Grid[Topology]"):
            _add_grid(mesh, grid, path, file)
    _add_names(mesh, root, file)
    return mesh


def _data(parent: Element, path: Path) -> NDArray[Any]:
    item = parent.findall("DataItem")[0]
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    if form == "XML":
        values = np.array(text.split(), dtype=float)
    elif form == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        if not (path.parent / name).is_file():
            raise Fault(f"its data file {name} is missing", "Keep that beside it")
        with h5py.File(path.parent / name, "r") as file:
            values = file[dataset][()]
    else:
        raise Fault(f"its data format {form} is neither HDF nor XML")
    return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])


def _add_grid(mesh: RawMesh, grid: Element, path: Path, file: str) -> None:
    topology = grid.findall("Topology")[0]
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    nodes = whole(_data(topology, path))
    if name == "mixed":
        parts = list(_unmixed(nodes.ravel().tolist()))
    else:
        kind = next((kind for start, kind in _KINDS.items() if name.startswith(start)), None)
        if kind is None:
            raise Fault(f"its topology {name!r} is unknown")
        count = int(topology.get("NumberOfElements", len(nodes)))
        parts = [(kind, np.arange(count), nodes.reshape(count, -1) if count else nodes)]

    attributes = _attributes(grid, path)
    for kind, rows, cells in parts:
        if len(rows) and cells.shape[1] < VERTEX_COUNTS[kind]:
            raise Fault(f"its {kind} cells have too few nodes")
        if not attributes:
            mesh.blocks.append(Block(kind, cells, ()))
        for attribute, tags in attributes.items():
            for tag, own in partition(tags[rows]):
                mesh.blocks.append(Block(kind, cells[own], (Group(tag, attribute, file),)))


def _unmixed(words: list[int]) -> Iterator[tuple[str, Indices, Indices]]:
    rows: dict[tuple[str, int], list[list[int]]] = {}
    position = row = 0
    while position < len(words):
        kind, count = _MIXED[words[position]]
        start = position + (1 if count else 2)
        position = start + (count or words[start - 1])
        if position <= start:
            raise Fault("one of its cells has no nodes")
        rows.setdefault((kind, position - start), []).append([row, *words[start:position]])
        row += 1
    for (kind, _), members in rows.items():
        table = np.array(members, dtype=np.int64)
        yield kind, table[:, 0], table[:, 1:]


def _attributes(grid: Element, path: Path) -> dict[str, Indices]:
    attributes = grid.findall("Attribute[@Center='Cell']")
    return grouping({each.get("Name", ""): _data(each, path) for each in attributes})


def _add_names(mesh: RawMesh, root: Element, file: str) -> None:
    """From `<Information Name="left" Value="number dimension"/>`, or meshio's map inside one."""
    for information in root.iter("Information"):
        entries = re.findall(r'<map key="(.*?)" dim="(\d)">\s*(\d+)', information.text or "")
        if match := re.fullmatch(r"(\d+) (\d)", information.get("Value", "").strip()):
            entries.append((information.get("Name", ""), match[2], match[1]))
        for name, dimension, number in entries:
            mesh.names.setdefault(name, []).append(Named(int(dimension), int(number), file))
