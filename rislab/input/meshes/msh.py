"""Gmsh's formats 2.2 and 4.1, as text and binary.

Gmsh's own library needs OpenGL and X11 even to load. The readers of DOLFINx and meshio refuse or
misread ordinary files: those without groups, with `SaveAll`, or with an entity in two groups.
"""

import codecs
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.meshes.faults import Fault, reading
from rislab.input.meshes.groups import Group, Named
from rislab.input.meshes.raw_mesh import Block, RawMesh, whole
from rislab.input.text import MESH_LIMIT, decode, read_bytes, wide_encoding

# For each kind, Gmsh's element types and their counts of nodes.
_TYPES_BY_KIND = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {
    number: (kind, count)
    for kind, types in _TYPES_BY_KIND.items()
    for number, count in types.items()
}


def is_gmsh(path: Path) -> bool:
    return path.suffix.lower() in (".msh", ".msh2", ".msh4")


def read_msh(path: Path) -> RawMesh:
    content = read_bytes(path, MESH_LIMIT)
    if wide_encoding(content):
        content = decode(content).encode()
    with reading(path, "a Gmsh mesh", "Save it again, whole, as MSH 4.1 or 2.2"):
        sections = _sections(content.removeprefix(codecs.BOM_UTF8))
        if "MeshFormat" not in sections:
            _refuse_namesakes(path, content)
            raise Fault("it has no $MeshFormat")
        first_line, _, endian_mark = sections["MeshFormat"].partition(b"\n")
        version, binary, word_size = first_line.decode().split()
        if version[0] != "2" and version != "4.1":
            raise Fault(f"its version is {version}")
        if "PartitionedEntities" in sections:
            raise Fault("it is partitioned, which rislab does itself")
        if word_size not in ("4", "8"):
            raise Fault(f"its word size is {word_size}")
        order = ("<" if endian_mark[:1] == b"\1" else ">") if int(binary) else None
        parametric = version[0] == "2" and "ParametricNodes" in sections
        for name in ("Elements",) if parametric else ("Nodes", "Elements"):
            if name not in sections:
                raise Fault(f"it has no ${name}")
        if version == "4.1":
            mesh = _read_4(sections, order, int(word_size))
        elif parametric:
            nodes = _parametric_nodes_2(sections["ParametricNodes"], order)
            mesh = RawMesh(*nodes, _blocks_2(sections["Elements"], order))
        else:
            nodes = _nodes_2(sections["Nodes"], order)
            mesh = RawMesh(*nodes, _blocks_2(sections["Elements"], order))
    names = decode(sections.get("PhysicalNames", b""))
    for dimension, number, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', names, re.MULTILINE):
        mesh.names.setdefault(name, []).append(Named(int(dimension), int(number)))
    return mesh


def _refuse_namesakes(path: Path, content: bytes) -> None:
    if re.match(rb"\s*+\d+[ \t]+\d+[ \t]+\d+[ \t]*\r?\n", content):
        raise InputError(
            f"{path} is FreeFem's kind of .msh, and not Gmsh's. Save it in Medit's format, which "
            'keeps its labels: savemesh(Th, "name.mesh").'
        )
    if re.match(rb"\s*+\(\s*+\d+[\s(]", content):
        raise InputError(
            f"{path} is ANSYS Fluent's kind of .msh, and not Gmsh's. Export the mesh as an Abaqus "
            "input file, .inp."
        )


def _sections(content: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := re.compile(rb"\$(\w+)[ \t]*\r?\n").search(content, position):
        name = start[1].decode()
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise Fault(f"it ends inside ${name}")
        if name in sections and name in ("Nodes", "Elements"):
            raise Fault(f"it has ${name} twice")
        sections[name], position = content[start.end() : end], end + 1
    return sections


def _element_type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise Fault(f"its element type {number} is unknown")
    return _TYPES[number]


class _Cursor:
    """Takes numbers from a section, which is binary if it has a byte order."""

    def __init__(self, content: bytes, order: str | None, word_size: int = 8) -> None:
        self._content, self._order, self._position = content, order, 0
        self._size_code = f"u{word_size}"
        if order is None:
            self._numbers = np.array(content.split(), dtype=float)

    def _take(self, code: str, count: int) -> NDArray[Any]:
        if count < 0:
            raise Fault("it has a negative count")
        if self._order is None:
            values = self._numbers[self._position : self._position + count]
            self._position += count
        else:
            values = np.frombuffer(self._content, self._order + code, count, self._position)
            self._position += values.nbytes
        if len(values) != count:
            raise Fault("a section ends too early")
        return values

    def reals(self, count: int) -> NDArray[np.float64]:
        return self._take("f8", count).astype(float)

    def ints(self, count: int) -> list[int]:
        return whole(self._take("i4", count)).tolist()

    def sizes(self, count: int) -> NDArray[np.int64]:
        return whole(self._take(self._size_code, count))

    def size(self) -> int:
        return int(self.sizes(1)[0])


def _read_4(sections: dict[str, bytes], order: str | None, word_size: int) -> RawMesh:
    groups: dict[tuple[int, int], tuple[Group, ...]] = {}
    if "Entities" in sections:
        cursor = _Cursor(sections["Entities"], order, word_size)
        for dimension, count in enumerate(cursor.sizes(4)):
            for _ in range(count):
                (entity,) = cursor.ints(1)
                cursor.reals(6 if dimension else 3)
                # The sign of a group tells an orientation.
                groups[dimension, entity] = tuple(Group(abs(n)) for n in cursor.ints(cursor.size()))
                if dimension:
                    cursor.ints(cursor.size())

    cursor = _Cursor(sections["Nodes"], order, word_size)
    numbers, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(cursor.sizes(4)[0]):
        dimension, _, parametric = cursor.ints(3)
        count, width = cursor.size(), 3 + parametric * dimension
        numbers.append(cursor.sizes(count))
        points.append(cursor.reals(count * width).reshape(count, width)[:, :3])

    cursor = _Cursor(sections["Elements"], order, word_size)
    blocks, left_out = [], set(groups)
    for _ in range(cursor.sizes(4)[0]):
        dimension, entity, element_type = cursor.ints(3)
        count, (kind, width) = cursor.size(), _element_type(element_type)
        nodes = cursor.sizes(count * (width + 1)).reshape(count, width + 1)[:, 1:]
        blocks.append(Block(kind, nodes, groups.get((dimension, entity), ())))
        if count:
            left_out.discard((dimension, entity))
    return RawMesh(np.concatenate(numbers), np.concatenate(points), blocks, {}, sorted(left_out))


def _nodes_2(content: bytes, order: str | None) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    count, _, body = content.lstrip().partition(b"\n")
    if order is None:
        table = np.array(body.split(), dtype=float).reshape(int(count), 4)
        return whole(table[:, 0]), table[:, 1:]
    records = np.frombuffer(body, f"{order}i4, (3,){order}f8", int(count))
    return records["f0"].astype(np.int64), records["f1"].astype(float)


def _parametric_nodes_2(
    content: bytes, order: str | None
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """After its place, each has the dimension and the number of its entity, and its place there."""
    count, _, body = content.lstrip().partition(b"\n")
    cursor, numbers, points = _Cursor(body, order), [], []
    for _ in range(int(count)):
        numbers += cursor.ints(1)
        points.append(cursor.reals(3))
        dimension, _ = cursor.ints(2)
        cursor.reals(dimension % 3)
    return np.array(numbers, dtype=np.int64), np.reshape(points, (-1, 3))


def _blocks_2(content: bytes, order: str | None) -> list[Block]:
    total, _, body = content.lstrip().partition(b"\n")
    if order is None:
        words = list(map(int, body.split()))
    else:
        words = np.frombuffer(body, f"{order}i4", len(body) // 4).tolist()
    elements: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    position = left_in_run = 0
    for _ in range(int(total)):
        # Text has a header for each element, binary one for each run of elements.
        if order is None:
            _, element_type, tag_count = words[position : position + 3]
            position += 3
        else:
            if left_in_run == 0:
                element_type, left_in_run, tag_count = words[position : position + 3]
                position += 3
            left_in_run, position = left_in_run - 1, position + 1
        group = abs(words[position]) if tag_count else 0
        start = position + tag_count
        position = start + _element_type(element_type)[1]
        elements[element_type, group].append(words[start:position])
    if position != len(words):
        raise Fault("the count of its elements is wrong")
    return [
        Block(
            _TYPES[element_type][0],
            np.array(nodes, dtype=np.int64),
            (Group(group),) if group else (),
        )
        for (element_type, group), nodes in elements.items()
    ]
