"""The entities that a set of nodes stands for."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rislab.input.meshes.groups import Group, Source
from rislab.input.meshes.raw_mesh import Block, Indices, RawMesh, joined, sides_within
from rislab.input.meshes.shapes import EDGES, FACETS, VERTEX_COUNTS, places_of_nodes


def blocks_of_node_sets(raw: RawMesh, kind: str) -> tuple[list[Block], dict[str, bool]]:
    """Its points, what its further nodes halve, and the facets of the boundary that it spans.

    Elements that the file lists under the same name count too, if the set has all their vertices.
    Each name comes with whether its set has a gap: an edge of its nodes that is in neither.
    """
    blocks: list[Block] = []
    has_gaps: dict[str, bool] = {}
    if not raw.node_sets:
        return blocks, has_gaps
    cells = _distinct_cells(raw, kind)
    sets = [np.unique(nodes) for nodes in raw.node_sets.values()]
    members = _incidence(sets, len(raw.points))
    is_in_a_set = np.bincount(members.indices, minlength=len(raw.points)) > 0
    places = places_of_nodes(kind, cells.shape[1])
    halved = _Halved(cells, places, len(raw.points))

    shape, corners = FACETS[kind]
    outer, sides = _outer_facets(cells, corners, is_in_a_set)
    vertices = np.take_along_axis(outer, np.array(corners)[sides], axis=1)
    columns = [
        [*facet, *(VERTEX_COUNTS[kind] + k for k, p in enumerate(places) if {*p[1]} <= {*facet})]
        for facet in corners
    ]
    by_vertices = _spanned(vertices, members)
    by_all_nodes = _spanned(np.take_along_axis(outer, np.array(columns)[sides], axis=1), members)

    *_, edges = sides_within(cells, EDGES[kind], is_in_a_set)
    joining = _spanned(edges, members)

    namesakes = defaultdict(list)
    for block in raw.blocks:
        for group in block.groups:
            if group.is_set:
                namesakes[group.attribute].append(block)

    for k, (name, nodes) in enumerate(zip(raw.node_sets, sets, strict=True)):
        spanned = (Group.of_set(name, Source.SPANNED),)
        inner = halved.by(nodes, (Group.of_set(name, Source.HALVED),))
        listed = [
            Block(b.kind, b.nodes[:, : VERTEX_COUNTS[b.kind]], spanned) for b in namesakes[name]
        ]
        if not np.isin(joined(block.nodes.ravel() for block in listed), nodes).all():
            listed = []
        if not any(block.kind == shape for block in listed):
            # A set of vertices alone may have been written by hand, for a side of curved cells.
            listed.append(
                Block(shape, vertices[(by_all_nodes if inner else by_vertices)[k]], spanned)
            )
        blocks += Block("point", nodes[:, None], spanned), *inner, *listed
        covered = joined(block.nodes.ravel() for block in listed if block.kind != "point")
        has_gaps[name] = not np.isin(edges[joining[k]], covered).all()
    return blocks, has_gaps


def _distinct_cells(raw: RawMesh, kind: str) -> Indices:
    """With as many nodes as all have."""
    tables = [block.nodes for block in raw.blocks if block.kind == kind and len(block.nodes)]
    widths = {table.shape[1] for table in tables}
    width = widths.pop() if len(widths) == 1 else VERTEX_COUNTS[kind]
    cells = np.concatenate([table[:, :width] for table in tables])
    return cells[np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1]]


def _incidence(sets: list[Indices], count: int) -> sparse.csr_array:
    """A row for each set, and a column for each node."""
    ends, nodes = np.cumsum([0, *map(len, sets)]), joined(sets)
    return sparse.csr_array((np.ones(len(nodes), np.int32), nodes, ends), (len(sets), count))


def _outer_facets(
    cells: Indices, corners: list[list[int]], is_in_a_set: NDArray[np.bool_]
) -> tuple[Indices, Indices]:
    """Of those whose vertices are all in some set: the cell of each, and its side."""
    rows, sides, nodes = sides_within(cells, corners, is_in_a_set)
    facets = np.sort(nodes, axis=1)
    _, first, counts = np.unique(facets, axis=0, return_index=True, return_counts=True)
    return cells[rows[first[counts == 1]]], sides[first[counts == 1]]


def _spanned(entities: Indices, members: sparse.csr_array) -> list[Indices]:
    """For each set, the rows of the entities whose nodes are all in it."""
    count, width = entities.shape
    layout = np.ones(entities.size, np.int32), entities.ravel(), width * np.arange(count + 1)
    shared = (members @ sparse.csr_array(layout, (count, members.shape[1])).T).tocsr()
    rows = zip(
        *(np.split(a, shared.indptr[1:-1]) for a in (shared.indices, shared.data)), strict=True
    )
    return [indices[counts == width] for indices, counts in rows]


class _Halved:
    """The entity in whose middle each node lies, unless it is a vertex."""

    def __init__(self, cells: Indices, places: list[tuple[str, list[int]]], count: int) -> None:
        self._cells, self._places = cells, places
        self._cell, self._place = np.full((2, count), -1)
        for k in range(len(places)):
            nodes = cells[:, k - len(places)]
            self._cell[nodes], self._place[nodes] = np.arange(len(cells)), k

    def by(self, nodes: Indices, groups: tuple[Group, ...]) -> list[Block]:
        blocks = []
        for k in set(self._place[nodes].tolist()) - {-1}:
            kind, vertices = self._places[k]
            cells = self._cells[self._cell[nodes[self._place[nodes] == k]]]
            blocks.append(Block(kind, cells[:, vertices], groups))
        return blocks
