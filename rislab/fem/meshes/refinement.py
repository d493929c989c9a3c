"""Splitting cells until they have the sizes that are wanted, and where each new one came from."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy.spatial import KDTree

from rislab.errors import InputError
from rislab.fem.meshes.curves import Curve, onto_curves
from rislab.fem.meshes.distributing import partitioned
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.exchange import fetch
from rislab.fem.meshes.folds import describe_folds
from rislab.fem.meshes.pieces import (
    NO_LABEL,
    Piece,
    corners,
    entities_of_cells,
    geometry_of_cells,
    labels_of,
    owned_cells,
)
from rislab.system.ranks import Indices, Mask, Vector

SIZE_ROUNDING = 1 + 1e-9
_ON_A_FACE = 1e-8  # in barycentric coordinates: above rounding, and below 25 halvings


class TooManyNodes(Exception):
    def __init__(self, count: int) -> None:
        self.count = count


class Ancestry(NamedTuple):
    """For each local cell: the global number of the old cell that holds it, and where."""

    cells: Indices
    corners: Vector  # in barycentric coordinates, which are exact


def check_refinable(mesh: dolfinx.mesh.Mesh) -> None:
    name, order = mesh.topology.cell_name(), mesh.geometry.cmaps[0].degree
    if name not in ("triangle", "tetrahedron") or order > 2:
        raise InputError(
            f"A mesh of {name} cells of order {order} cannot be refined during a run. Give one of "
            "triangles or tetrahedra, of order 1 or 2, or leave out the cell size."
        )
    if order == 2 and (fold := describe_folds(mesh)):
        raise InputError(fold)


def cell_sizes(points: Vector) -> Vector:
    """Of simplices: the side of a square or cube that is cut into cells of that volume."""
    edges = points[:, 1:] - points[:, :1]
    return np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))) ** (0.5 / edges.shape[1])


class Splitting:
    """A mesh on its way to finer cells. Each cell stays on the rank of its parent.

    DOLFINx splits straight cells only. So `mesh` has just the vertices, and `nodes` the geometry.
    """

    def __init__(self, domain: Domain, curves: Sequence[Curve] = ()) -> None:
        self._domain, self.mesh = domain, domain.mesh
        self.comm, self._dimension = domain.mesh.comm, domain.mesh.topology.dim
        self._element = domain.mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        first = domain.mesh.topology.index_map(self._dimension).local_range[0]
        self.ancestors = first + np.arange(owned_cells(domain.mesh))
        if self._element.degree > 1:
            self.mesh = _straightened(domain.mesh)
            self.ancestors = self.mesh.topology.original_cell_index[: owned_cells(self.mesh)]
        self.nodes = self.of_ancestors(geometry_of_cells(domain.mesh))
        self.within = np.tile(np.eye(self._dimension + 1), (len(self.nodes), 1, 1))
        self._curves = [(each, each.on_cells(domain)) for each in curves]
        self.passes = 0

    @property
    def corners(self) -> Vector:
        return self.nodes[:, : self._dimension + 1]

    def of_ancestors(self, rows: NDArray[Any]) -> NDArray[Any]:
        """From a row for each owned cell of the first mesh."""
        return fetch(self.comm, rows, self.ancestors)

    def curved_facets(self) -> Iterator[tuple[Curve, Mask]]:
        """For each curve, the facets of each cell that lie on it."""
        for curve, marks in self._curves:
            yield curve, self._inherited(marks, self._dimension - 1) != NO_LABEL

    def split(self, excess: Vector, max_nodes: float) -> tuple[Indices, Vector] | None:
        """One pass over the cells whose `excess` of size is above 1, if there are any.

        Returns each new cell's parent, and its corners in barycentric coordinates of that.
        """
        if not self.comm.allreduce(np.count_nonzero(excess > 1)):
            return None
        self.mesh, parents = _split(self.mesh, self.corners, excess)
        if (count := self.mesh.topology.index_map(0).size_global) > max_nodes:
            raise TooManyNodes(count)
        places = _halves(corners(self.mesh), self.corners[parents])
        self.ancestors, self.within = self.ancestors[parents], places @ self.within[parents]
        self.passes += 1
        if self._element.degree > 1 or self._curves:
            self._shape(self.nodes[parents], places)
        else:
            self.nodes = corners(self.mesh)
        return parents, places

    def _shape(self, of_parents: Vector, places: Vector) -> None:
        """Put the new nodes where their parents' geometry has them, and then onto the curves."""
        nodes = self._element.basix_element.points
        points = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ places
        weights = self._element.tabulate(0, points[:, :, 1:].reshape(-1, self._dimension))[0]
        mapped = weights.reshape(len(places), len(nodes), len(nodes)) @ of_parents
        self._space = space = fem.functionspace(self.mesh, self._element)
        self._points = onto_curves(space, mapped, self.curved_facets())
        self.nodes = self._points[space.dofmap.list]
        geometry = self.mesh.geometry
        geometry.x[geometry.dofmaps[0], : geometry.dim] = self.corners

    def _inherited(self, labels: NDArray[np.int32], dimension: int) -> NDArray[np.int32]:
        shapes = basix.topology(self.mesh.basix_cell())[dimension]
        return _inherited(self.of_ancestors(labels), self.within > 0, shapes)

    def finish(self) -> tuple[Domain, Ancestry]:
        """In even parts again, after one pass or more."""
        labels = {k: self._inherited(each, k) for k, each in labels_of(self._domain).items()}
        piece = Piece.of(self.mesh, labels)
        if self._element.degree > 1:
            cells, nodes = self._space.dofmap.list, self._space.dofmap.index_map
            numbers = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
            piece = Piece(numbers, self._points[: nodes.size_local], labels)
        finer = piece.distributed(self._domain)
        sources = finer.mesh.topology.original_cell_index
        rows = (fetch(self.comm, each, sources) for each in (self.ancestors, self.within))
        return finer, Ancestry(*rows)


def refined(
    domain: Domain,
    wanted: Callable[[Vector, Vector], Vector],
    max_nodes: float,
    limits: Vector | None = None,
    curves: Sequence[Curve] = (),
) -> tuple[Domain, Ancestry]:
    """`wanted` maps the centres and the sizes of cells to the greatest sizes that they may have.

    `limits` are such sizes too, for the parts of each cell of `domain`.
    """
    splitting = Splitting(domain, curves)
    while True:
        sizes = cell_sizes(splitting.corners)
        greatest = wanted(splitting.corners.mean(axis=1), sizes)
        if limits is not None:
            greatest = np.minimum(greatest, splitting.of_ancestors(limits))
        if not splitting.split(sizes / greatest / SIZE_ROUNDING, max_nodes):
            return splitting.finish()


def relabelled(mesh: dolfinx.mesh.Mesh, coarse: Domain) -> Domain:
    """A refinement of `coarse` with its groups, found by where the cells lie."""
    comm, points = mesh.comm, corners(mesh)
    old_points = np.concatenate(comm.allgather(corners(coarse.mesh)))
    tree, ancestors = KDTree(old_points.mean(axis=1)), np.full(len(points), -1)
    for place in range(1, len(old_points) + 1):  # the nearest first
        if not len(lost := np.flatnonzero(ancestors < 0)):
            break
        near = tree.query(points[lost].mean(axis=1), [place])[1][:, 0]
        within = _barycentric(points[lost], old_points[near])
        gaps = np.abs(within @ old_points[near] - points[lost]).max(axis=(1, 2))
        is_inside = (within.min(axis=(1, 2)) > -_ON_A_FACE) & (
            gaps < _ON_A_FACE * cell_sizes(old_points[near])
        )
        ancestors[lost[is_inside]] = near[is_inside]
    touches, shapes = (
        _barycentric(points, old_points[ancestors]) > _ON_A_FACE,
        basix.topology(mesh.basix_cell()),
    )
    labels = {
        dimension: _inherited(
            np.concatenate(comm.allgather(each))[ancestors], touches, shapes[dimension]
        )
        for dimension, each in labels_of(coarse).items()
    }
    return Piece.of(mesh, labels).distributed(coarse)


def _straightened(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    piece, axes = Piece.of(mesh, {}), mesh.geometry.dim
    element = ufl.Mesh(basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(axes,)))
    vertices = np.ascontiguousarray(piece.cells[:, : mesh.topology.dim + 1])
    return partitioned(mesh.comm, vertices, element, np.ascontiguousarray(piece.points))


def _halves(children: Vector, parents: Vector) -> Vector:
    """The corners of each child in barycentric coordinates of its parent: all are 0, ½ or 1."""
    unit = np.eye(parents.shape[1])
    options = (unit[:, None] + unit)[np.triu_indices(len(unit))] / 2
    points, origins = options @ (parents - parents[:, :1]), parents[:, :1]
    squares = np.einsum("cox,cox->co", points, points)[:, None]
    return options[(squares - 2 * (children - origins) @ points.transpose(0, 2, 1)).argmin(axis=2)]


def _split(
    mesh: dolfinx.mesh.Mesh, points: Vector, excess: Vector
) -> tuple[dolfinx.mesh.Mesh, Indices]:
    """One pass, in which each cell stays on the rank of its parent."""
    tails, heads = np.transpose(basix.topology(mesh.basix_cell())[1])
    lengths = np.linalg.norm(points[:, heads] - points[:, tails], axis=2)
    longest = lengths * SIZE_ROUNDING >= lengths.max(axis=1, keepdims=True)
    # A cell that must be halved in any case has all its edges split at once.
    halved = excess > 2 ** (1 - 1 / mesh.topology.dim)
    chosen = halved[:, None] | (longest & (excess > 1)[:, None])
    edges = np.unique(entities_of_cells(mesh, 1)[: len(points)][chosen])
    finer, parents, _ = dolfinx.mesh.refine(mesh, edges, partitioner=None)
    # DOLFINx lists the parents in the order from before it renumbers the cells.
    first = mesh.comm.exscan(len(parents)) or 0
    return finer, parents[finer.topology.original_cell_index[: owned_cells(finer)] - first]


def _barycentric(points: Vector, cells: Vector) -> Vector:
    edges = cells[:, 1:] - cells[:, :1]
    across = edges.transpose(0, 2, 1)
    local = (points - cells[:, :1]) @ across @ np.linalg.inv(edges @ across)
    return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)


def _inherited(
    labels: NDArray[np.int32], touches: Mask, shapes: list[list[int]]
) -> NDArray[np.int32]:
    """An entity lies in one of its ancestor's if its corners touch the vertices of that alone."""
    spans = touches[:, shapes].any(axis=2)
    result = np.full(labels.shape, NO_LABEL, dtype=np.int32)
    for k, vertices in enumerate(shapes):
        inside = (spans == np.isin(range(touches.shape[2]), vertices)).all(axis=2)
        result = np.where(inside, labels[:, k : k + 1], result)
    return result
