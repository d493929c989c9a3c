"""Checking a mesh as a file lists it, and keeping each of its entities once."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.input.meshes.groups import Group, Named, Source
from rislab.input.meshes.msh import is_gmsh
from rislab.input.meshes.node_sets import blocks_of_node_sets
from rislab.input.meshes.raw_mesh import Block, Indices, RawMesh, Vector, partition, sides_within
from rislab.input.meshes.shapes import (
    DIMENSIONS,
    EDGES,
    FACETS,
    SECOND_ORDER,
    TENSOR_ORDER,
    VERTEX_COUNTS,
    places_of_nodes,
)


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
    names: dict[str, list[Named]]
    node_sets: dict[str, bool]  # as in a `Catalogue`
    doubts: list[str]  # reasons to think that the mesh is not the one that was meant
    curved_cells: Indices | None


def clean(raw: RawMesh, path: Path, curved: bool = False) -> CleanMesh:
    """Keep each entity once, and only the nodes and axes in use: vertices, unless `curved`."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    kind = _kind_of_cells(blocks, path)
    dimension = DIMENSIONS[kind]
    if curved and not raw.can_curve:
        raise InputError(
            f"The nodes of curved cells have no known order in {path}. Save it as .msh, .xdmf, "
            ".vtu or .inp, with Lagrange elements of second order, or leave out curved."
        )
    nodes = _curved_cells(blocks, kind, path) if curved else None
    cells = [block.nodes[:, : VERTEX_COUNTS[kind]] for block in blocks if block.kind == kind]
    used = np.unique(np.concatenate(cells) if nodes is None else nodes)
    _, found, rows = np.intersect1d(used, raw.node_numbers, return_indices=True)
    if len(found) < len(used):
        raise InputError(
            f"{path} has a cell with the undefined node {np.delete(used, found)[0]}. Export the "
            "whole mesh, with its nodes."
        )

    of_nodes, has_gaps = blocks_of_node_sets(raw, kind)
    blocks += (block for block in of_nodes if len(block.nodes))
    entities, strays = _entities(blocks, kind, used)
    points = _without_constant_axes(raw.points[rows], dimension, path)
    numbers = used if raw.written_numbers is None else raw.written_numbers[used]
    _check_cells(points, entities[dimension].vertices, dimension, numbers, path)

    doubts = [f"{path} {note}" for note in raw.notes]
    if strays:
        doubts.append(
            f"{path} has {strays:,} elements of a lower dimension, such as bars or shells, that "
            f"are no edges or faces of its {kind} cells. They are left out."
        )
    doubts += filter(None, [_doubt(raw, points, dimension, path)])
    nodes = None if nodes is None else np.searchsorted(used, nodes)
    return CleanMesh(kind, points, entities, raw.names, has_gaps, doubts, nodes)


def _kind_of_cells(blocks: list[Block], path: Path) -> str:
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
    return kinds[0]


def _entities(blocks: list[Block], kind: str, used: Indices) -> tuple[dict[int, Entities], int]:
    """By dimension, on the rows of the `used` nodes. And how many are no part of the mesh."""
    entities: dict[int, Entities] = {}
    strays = 0
    for each in sorted({block.kind for block in blocks}, key=DIMENSIONS.__getitem__, reverse=True):
        vertices, labels, groups = _merged([block for block in blocks if block.kind == each])
        kept = np.isin(vertices, used).all(axis=1)
        vertices = np.searchsorted(used, vertices) * kept[:, None]
        if each not in (kind, "point"):
            cells = entities[DIMENSIONS[kind]].vertices[:, TENSOR_ORDER.get(kind, slice(None))]
            corners = {"interval": EDGES[kind]} | dict([FACETS[kind]])
            kept &= each in corners and _are_among(vertices, cells, corners[each])
            is_listed = np.array([{g.source for g in of} != {Source.SPANNED} for of in groups])
            strays += int(np.count_nonzero(~kept & is_listed[labels]))
        if kept.any():
            entities[DIMENSIONS[each]] = Entities(vertices[kept], labels[kept], groups)
    return entities, strays


def _are_among(vertices: Indices, cells: Indices, corners: list[list[int]]) -> NDArray[np.bool_]:
    """Whether each of these entities has the `corners` of some cell."""
    is_met = np.bincount(vertices.ravel(), minlength=cells.max() + 1) > 0
    *_, near = sides_within(cells, corners, is_met)
    both = np.sort(np.concatenate([vertices, near]), axis=1)
    numbers = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    return np.isin(numbers[: len(vertices)], numbers[len(vertices) :])


def _curved_cells(blocks: list[Block], kind: str, path: Path) -> Indices | None:
    """All nodes of each cell, in the order of the file. None if the cells are straight."""
    members = [block.nodes for block in blocks if block.kind == kind]
    counts = {each.shape[1] for each in members}
    if counts == {VERTEX_COUNTS[kind]}:
        return None
    if counts != {SECOND_ORDER[kind]}:
        raise InputError(
            f"{path} has {kind} cells of {sorted(counts)} nodes, and curved ones need "
            f"{SECOND_ORDER[kind]}. Save it with complete second-order elements, "
            "or leave out curved."
        )
    nodes = np.concatenate(members)
    nodes = nodes[np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1]]
    halved: dict[str, list[Indices]] = {"point": [nodes[:, : VERTEX_COUNTS[kind]].reshape(-1, 1)]}
    for shape, vertices in places_of_nodes(kind, nodes.shape[1]):
        halved.setdefault(shape, []).append(np.sort(nodes[:, vertices], axis=1))
    needed = sum(len(np.unique(np.concatenate(each), axis=0)) for each in halved.values())
    if len(np.unique(nodes)) != needed:
        raise InputError(
            f"{path} has curved cells that share an edge but not its midside node, or the other "
            "way round. Merge those nodes, or leave out curved."
        )
    return nodes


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
            f"{path} is a curved mesh of dimension {dimension}. If it should be filled, mesh the "
            f"inside{f', and give it {remedy}' if is_gmsh(path) else '.'}"
        )
    return None


def _merged(blocks: list[Block]) -> Entities:
    kind = blocks[0].kind
    order = TENSOR_ORDER.get(kind, list(range(VERTEX_COUNTS[kind])))
    vertices = np.concatenate([block.nodes[:, order] for block in blocks])
    _, first, entity = np.unique(
        np.sort(vertices, axis=1), axis=0, return_index=True, return_inverse=True
    )
    labels = np.zeros(len(first), dtype=np.int32)
    label_of: dict[tuple[Group, ...], int] = {(): 0}
    known = list(label_of)
    ends = np.cumsum([len(block.nodes) for block in blocks])
    for block, members in zip(blocks, np.split(entity.ravel(), ends[:-1]), strict=True):
        for label, places in partition(labels[members]) if block.groups else ():
            joined = tuple(sorted({*known[label], *block.groups}))
            if joined not in label_of:
                label_of[joined] = len(known)
                known.append(joined)
            labels[members[places]] = label_of[joined]
    return Entities(vertices[first], labels, known)


def _without_constant_axes(points: Vector, dimension: int, path: Path) -> Vector:
    if not np.all(np.abs(points) < 1e50):
        raise InputError(
            f"{path} has coordinates that are huge or not finite. Correct those nodes."
        )
    if points.shape[1] < dimension:
        raise InputError(f"{path} has too few coordinates for its cells. Save all three.")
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
            f"first has the nodes {numbers[cell].tolist()}, near ({place}). Mesh that part again, "
            "without collapsed cells, and without interface elements of no thickness."
        )
