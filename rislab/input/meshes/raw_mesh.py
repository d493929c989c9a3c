"""A mesh as a file lists it, and its cleaning and checking."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.meshes.groups import Group, Named

type Vector = NDArray[np.float64]
type Indices = NDArray[np.int64]

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
VERTEX_COUNTS = dict(zip(DIMENSIONS, (1, 2, 3, 4, 4, 8, 6, 5), strict=True))
_SECOND_ORDER = dict(zip(DIMENSIONS, (1, 3, 6, 9, 10, 27), strict=False))
# Files go round a face, and DOLFINx counts as in a tensor product.
_TENSOR_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
MESHIO_KINDS = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
# The kind and the vertices of a cell's facets, in the order in which Exodus numbers them.
FACETS = {
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    ),
}


class Block(NamedTuple):
    """Elements of one kind in the same groups. Their vertices come first among their nodes."""

    kind: str
    nodes: Indices
    groups: tuple[Group, ...]


@dataclass
class RawMesh:
    node_numbers: Indices
    points: Vector
    blocks: list[Block]
    names: dict[str, list[Named]] = field(default_factory=dict)
    left_out: list[tuple[int, int]] = field(default_factory=list)
    """The dimension and number of each geometrical entity that is listed with no elements."""
    node_sets: dict[str, Indices] = field(default_factory=dict)


def whole(values: NDArray[Any]) -> Indices:
    """Counts and numbers, which text gives as floats."""
    if not np.all((np.abs(values) < 2**53) & (values == np.round(values))):
        raise ValueError("it has a count or a node's number that is no whole number")
    return values.astype(np.int64)


def grouping(attributes: dict[str, NDArray[Any]]) -> dict[str, Indices]:
    """Those that sort the cells into groups, by a whole number on each."""
    found = {
        name: values.ravel().astype(np.int64)
        for name, values in attributes.items()
        if name != "gmsh:geometrical"
        and values.size == len(values)
        and np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    }
    # Beside real groups, a number of its own for each of many cells is an index.
    real = {
        name: tags for name, tags in found.items() if not 100 < len(tags) == len(np.unique(tags))
    }
    return real or found


class Entities(NamedTuple):
    """The entities of one dimension. A label stands for one combination of groups."""

    vertices: Indices
    labels: NDArray[np.int32]
    groups_of_label: list[tuple[Group, ...]]


@dataclass
class CleanMesh:
    kind: str
    points: Vector
    entities: dict[int, Entities]
    doubt: str | None  # a reason to think that the mesh is not the one that was meant
    curved_cells: Indices | None


def clean(raw: RawMesh, path: Path, curved: bool = False) -> CleanMesh:
    """Keep each entity once, and only the nodes and axes in use: vertices, unless `curved`."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dimension = max((DIMENSIONS[block.kind] for block in blocks), default=0)
    if dimension == 0:
        raise InputError(f"{path} holds no cells. Generate the mesh before saving it.")
    kinds = sorted({block.kind for block in blocks if DIMENSIONS[block.kind] == dimension})
    if len(kinds) > 1 or kinds[0] in ("prism", "pyramid"):
        raise InputError(
            f"{path} has {'mixed' if len(kinds) > 1 else 'unsupported'} cell types "
            f"({' and '.join(kinds)}). Mesh with one of interval, triangle, quadrilateral, "
            "tetrahedron and hexahedron: recombine everywhere or nowhere."
        )

    blocks += _of_node_sets(raw.node_sets, [b for b in blocks if b.kind == kinds[0]])
    entities = {}
    for each in {DIMENSIONS[block.kind] for block in blocks}:
        # A face of another shape than the cells' is no part of this mesh.
        faces = {"tetrahedron": "triangle", "hexahedron": "quadrilateral"}.get(kinds[0], kinds[0])
        members = [
            b for b in blocks if DIMENSIONS[b.kind] == each and (each != 2 or b.kind == faces)
        ]
        if members:
            entities[each] = _merged(members)

    nodes = _curved_cells(blocks, kinds[0], path) if curved else None
    used = np.unique(entities[dimension].vertices if nodes is None else nodes)
    _, found, rows = np.intersect1d(used, raw.node_numbers, return_indices=True)
    if len(found) < len(used):
        missing = np.delete(used, found)[0]
        raise InputError(f"{path} has a cell with the undefined node {missing}. Save it again.")
    for each, (vertices, labels, groups) in entities.items():
        attached = np.isin(vertices, used).all(axis=1)
        entities[each] = Entities(
            np.searchsorted(used, vertices[attached]), labels[attached], groups
        )

    points = _without_constant_axes(raw.points[rows], dimension, path)
    _check_cells(points, entities[dimension].vertices, dimension, used, path)
    doubt = _doubt(raw, points, dimension, path)
    nodes = None if nodes is None else np.searchsorted(used, nodes)
    return CleanMesh(kinds[0], points, entities, doubt, nodes)


def _of_node_sets(sets: dict[str, Indices], blocks: list[Block]) -> list[Block]:
    """The points of each set, and the facets of the boundary that have all their vertices in it."""
    found, kind = [], blocks[0].kind
    if sets and kind in FACETS:
        shape, corners = FACETS[kind]
        cells = np.concatenate([block.nodes[:, : VERTEX_COUNTS[kind]] for block in blocks])
        cells = cells[np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1]]
        facets = cells[:, corners].reshape(-1, len(corners[0]))
        _, first, counts = np.unique(
            np.sort(facets, axis=1), axis=0, return_index=True, return_counts=True
        )
        outer = facets[first[counts == 1]]
    for name, nodes in sets.items():
        groups = (Group.of_set(name, of_nodes=True),)
        found.append(Block("point", nodes[:, None], groups))
        if kind in FACETS:
            found.append(Block(shape, outer[np.isin(outer, nodes).all(axis=1)], groups))
    return [block for block in found if len(block.nodes)]


def _curved_cells(blocks: list[Block], kind: str, path: Path) -> Indices | None:
    """All nodes of each cell, in the order of the file. None if the cells are straight."""
    members = [block.nodes for block in blocks if block.kind == kind]
    counts = {each.shape[1] for each in members}
    if counts == {VERTEX_COUNTS[kind]}:
        return None
    if counts != {_SECOND_ORDER[kind]}:
        raise InputError(
            f"{path} has {kind} cells of {sorted(counts)} nodes, and curved ones need "
            f"{_SECOND_ORDER[kind]}. Save it with complete second-order elements, "
            "or leave out curved."
        )
    nodes = np.concatenate(members)
    return nodes[np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1]]


def _doubt(raw: RawMesh, points: Vector, dimension: int, path: Path) -> str | None:
    remedy = "a physical group too: Gmsh saves only elements that have one."
    highest = max((each for each, _ in raw.left_out), default=0)
    if highest >= dimension:
        numbers = [number for each, number in raw.left_out if each == highest]
        return (
            f"{path} has no elements in its {('curve', 'surface', 'volume')[highest - 1]} "
            f"{', '.join(map(str, numbers))}. If that belongs to the body, mesh it and give it "
            f"{remedy}"
        )
    spread = np.linalg.svd(points - points[0], compute_uv=False)
    if np.count_nonzero(spread > 1e-8 * spread[0]) > dimension:
        return (
            f"{path} is a curved mesh of dimension {dimension}. If it should be filled, give the "
            f"inside {remedy}"
        )
    return None


def _merged(blocks: list[Block]) -> Entities:
    kind = blocks[0].kind
    order = _TENSOR_ORDER.get(kind, list(range(VERTEX_COUNTS[kind])))
    vertices = np.concatenate([block.nodes[:, order] for block in blocks])
    _, first, entity = np.unique(
        np.sort(vertices, axis=1), axis=0, return_index=True, return_inverse=True
    )
    labels = np.zeros(len(first), dtype=np.int32)
    label_of: dict[tuple[Group, ...], int] = {(): 0}
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, members in zip(blocks, np.split(entity.ravel(), ends[:-1]), strict=True):
        before, known = labels[members], list(label_of)
        for label in np.unique(before):
            joined = tuple(sorted({*known[label], *block.groups}))
            labels[members[before == label]] = label_of.setdefault(joined, len(label_of))
    return Entities(vertices[first], labels, list(label_of))


def _without_constant_axes(points: Vector, dimension: int, path: Path) -> Vector:
    if not np.all(np.abs(points) < 1e50):
        raise InputError(f"{path} has coordinates that are huge or not finite. Save it again.")
    if points.shape[1] < dimension:
        raise InputError(f"{path} has too few coordinates for its cells. Save it again.")
    extent = np.ptp(points, axis=0)
    axes = points.shape[1]
    while axes > dimension and extent[axes - 1] <= 1e-10 * extent.max():
        axes -= 1
    return np.ascontiguousarray(points[:, :axes])


def _check_cells(points: Vector, cells: Indices, dim: int, numbers: Indices, path: Path) -> None:
    """The edges at each corner must span a volume, and all turn the same way."""
    simplex = cells.shape[1] == dim + 1
    bad = np.zeros(len(cells), dtype=bool)
    for corner in [0] if simplex else range(cells.shape[1]):
        bits = [1 << axis for axis in range(dim)]
        pairs = (
            [(0, i + 1) for i in range(dim)]
            if simplex
            else [(corner & ~b, corner | b) for b in bits]
        )
        edges = np.zeros((dim, len(cells), 3))
        for edge, (tail, head) in zip(edges, pairs, strict=True):
            edge[:, : points.shape[1]] = points[cells[:, head]] - points[cells[:, tail]]
        volume = edges[0] if dim == 1 else np.cross(edges[0], edges[1])
        if dim == 3:
            volume = np.sum(volume * edges[2], axis=1, keepdims=True)
        if corner == 0:
            reference = volume
        longest = np.linalg.norm(edges, axis=2).max(axis=0)
        bad |= np.linalg.norm(volume, axis=1) <= 1e-12 * longest**dim
        bad |= np.sum(volume * reference, axis=1) <= 0
    if bad.any():
        cell = cells[bad.argmax()]
        place = ", ".join(f"{x:.6g}" for x in points[cell].mean(axis=0))
        raise InputError(
            f"{path} has degenerate cells, flat or folded ({np.count_nonzero(bad)} of them). The "
            f"first has the nodes {numbers[cell].tolist()}, near ({place}). Mesh that part again."
        )
