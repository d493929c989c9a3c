"""The kinds of cell. Vertices and further nodes are in VTK's order, which goes round a face."""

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
SECOND_ORDER = dict(zip(DIMENSIONS, (1, 3, 6, 9, 10, 27), strict=False))
"""The counts of nodes of complete cells."""
TENSOR_ORDER = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
"""DOLFINx's order of the vertices. Applied twice, it gives VTK's again."""

_RING = [[0, 1], [1, 2], [2, 3], [3, 0]]
EDGES = {
    "interval": [[0, 1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": _RING,
    "tetrahedron": [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]],
    "hexahedron": [*_RING, *([a + 4, b + 4] for a, b in _RING), *([a, a + 4] for a in range(4))],
}
"""In the order of their midside nodes."""

FACETS = {
    "interval": ("point", [[0], [1]]),
    "triangle": ("interval", EDGES["triangle"]),
    "quadrilateral": ("interval", _RING),
    "tetrahedron": ("triangle", [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
    ),
}
"""Their kind and their vertices, in the order in which Exodus numbers them."""

VERTICAL_EDGES_FIRST = [*range(12), *range(16, 20), *range(12, 16)]
"""Takes the 20 nodes of a hexahedron from the order of Exodus and Nastran."""


def places_of_nodes(kind: str, count: int) -> list[tuple[str, list[int]]]:
    """For each node after the vertices of a cell of second order: the entity that it halves."""
    vertices = list(range(VERTEX_COUNTS[kind]))
    places = [("interval", edge) for edge in EDGES[kind]]
    if kind == "hexahedron":
        places += [("quadrilateral", FACETS[kind][1][k]) for k in (3, 1, 0, 2, 4, 5)]
    if kind in TENSOR_ORDER:
        places.append((kind, vertices))
    if count in (len(vertices) + len(EDGES[kind]), SECOND_ORDER[kind]):
        return places[: count - len(vertices)]
    return []
