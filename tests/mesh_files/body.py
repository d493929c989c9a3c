"""A random block of cells with groups, and the check that a mesh is that block."""

import itertools
import math
from dataclasses import dataclass, field

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

# Vertices as corners of the unit cube. A cube is cut into these.
CUTS = {
    "interval": ["0 1"],
    "triangle": ["00 10 11", "00 11 01"],
    "quadrilateral": ["00 10 11 01"],
    "hexahedron": ["000 100 110 010 001 101 111 011"],
    "tetrahedron": [
        *("000 100 110 111", "000 101 100 111", "000 110 010 111"),
        *("000 010 011 111", "000 001 101 111", "000 011 001 111"),
    ],
}
# Orders of the vertices that give the same cell. Here and in the writers they count from 1.
TURNS = {
    "interval": ["21"],
    "triangle": ["231"],
    "quadrilateral": ["2341"],
    "tetrahedron": ["2314", "1342"],
    "hexahedron": ["23416785", "56218734"],
}
FACETS = {
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
FACET_KINDS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def picked(cell, digits):
    return tuple(cell[int(digit) - 1] for digit in digits)


@dataclass
class Body:
    kind: str
    points: list
    cells: list
    size: float
    regions: dict = field(default_factory=dict)  # the places of their cells
    sides: dict = field(default_factory=dict)  # for each facet: its cell's place, and its vertices
    _middles: dict = field(default_factory=dict)

    @property
    def dimension(self):
        return len(self.points[0])

    def nodes(self, cell, order):
        """`order` names each node by the vertices in whose middle it lies, as "1 2 12"."""
        return [self._middle(picked(cell, digits)) for digits in order.split()]

    def _middle(self, vertices):
        if len(vertices) > 1 and frozenset(vertices) not in self._middles:
            self._middles[frozenset(vertices)] = len(self.points)
            self.points.append(self.centre(vertices))
        return self._middles.get(frozenset(vertices), vertices[0])

    def centre(self, vertices):
        return np.mean([self.points[each] for each in vertices], axis=0)

    def in_space(self):
        return np.pad(self.points, [(0, 0), (0, 3 - self.dimension)])

    def nodes_on(self, side):
        """With those between its vertices that have been asked for."""
        facets = [set(vertices) for _, vertices in self.sides[side]]
        between = (node for key, node in self._middles.items() if any(key <= f for f in facets))
        return sorted(set().union(*facets, between))

    def face_number(self, place, vertices, faces):
        """From 1, in a format that lists its `faces` so."""
        listed = [set(picked(self.cells[place], digits)) for digits in faces.split()]
        return listed.index(set(vertices)) + 1


def draw(chance, kinds=tuple(CUTS)):
    """Two regions that part the cells, and two sides. Coordinates have few digits."""
    kind = chance.choice(kinds)
    dimension = len(CUTS[kind][0].split()[0])
    counts = [chance.randint(2, 3) for _ in range(dimension)]
    axes = [np.cumsum([chance.randint(2, 9) / 4 for _ in range(n + 1)]) - 3 for n in counts]
    places = list(itertools.product(*(range(n + 1) for n in counts)))
    chance.shuffle(places)
    points = [np.array([axis[k] for axis, k in zip(axes, each, strict=True)]) for each in places]
    cells = []
    for origin, cut in itertools.product(itertools.product(*map(range, counts)), CUTS[kind]):
        cell = [places.index(tuple(np.add(origin, list(map(int, c))))) for c in cut.split()]
        for _ in range(chance.randrange(6)):
            cell = picked(cell, chance.choice(TURNS[kind]))
        cells.append(tuple(cell))
    chance.shuffle(cells)
    body = Body(kind, points, cells, math.prod(np.ptp(axis) for axis in axes))
    split = chance.randrange(1, len(cells))
    body.regions = {"steel": range(split), "foam": range(split, len(cells))}
    for name, (axis, end) in {"left": (0, 0), "far": (-1, counts[-1])}.items():
        facets = ((k, picked(c, f)) for k, c in enumerate(cells) for f in FACETS[kind].split())
        body.sides[name] = [(k, f) for k, f in facets if all(places[v][axis] == end for v in f)]
    return body


def _sorted(points):
    points = np.reshape(points, (len(points), -1))
    return points[np.lexsort((points @ [[1], [math.pi], [math.e]][: points.shape[1]]).T)]


def _assert_same(found, expected):
    np.testing.assert_allclose(_sorted(found), _sorted(expected), atol=1e-5)


def assert_is(domain, body, keys):
    """`keys` maps the body's groups to the file's. A key in a list is that of a set of nodes."""
    mesh, top = domain.mesh, body.dimension
    assert (mesh.topology.cell_name(), mesh.geometry.dim) == (body.kind, top)

    def centres(dimension, entities):
        mesh.topology.create_connectivity(dimension, top)
        return dolfinx.mesh.compute_midpoints(mesh, dimension, entities)[:, :top]

    everything = np.arange(mesh.topology.index_map(top).size_local, dtype=np.int32)
    _assert_same(centres(top, everything), [body.centre(cell) for cell in body.cells])
    _assert_straight(mesh, body.size)
    vertices = {vertex for cell in body.cells for vertex in cell}
    assert mesh.topology.index_map(0).size_global == len(vertices)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    for name, key in keys.items():
        if name in body.regions:
            expected = [body.centre(body.cells[k]) for k in body.regions[name]]
            _assert_same(centres(top, domain.cells(key)), expected)
            continue
        for each in key if isinstance(key, list) else [key]:
            expected = [body.centre(facet) for _, facet in body.sides[name]]
            _assert_same(centres(top - 1, domain.facets(each)), expected)
            held = space.tabulate_dof_coordinates()[domain.dofs(space, each), :top]
            _assert_same(held, [body.points[k] for k in body.nodes_on(name) if k in vertices])


def _assert_straight(mesh, size):
    """Each cell is an affine image of the reference cell, also at its further nodes."""
    import basix

    cell = mesh.basix_cell()
    element = basix.create_element(
        basix.ElementFamily.P, cell, mesh.geometry.cmaps[0].degree, basix.LagrangeVariant.equispaced
    )
    reference, total = np.c_[element.points, np.ones(element.dim)], 0.0
    for nodes in mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]:
        mapping = np.linalg.lstsq(reference, nodes)[0]
        np.testing.assert_allclose(reference @ mapping, nodes, atol=1e-5)
        total += abs(np.linalg.det(mapping[:-1])) * basix.cell.volume(cell)
    assert total == pytest.approx(size, rel=1e-5)
