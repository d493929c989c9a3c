"""Splitting cells until they have the sizes that are wanted, and where each new one came from."""

from collections.abc import Callable
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from rislab.errors import InputError
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.exchange import fetch
from rislab.fem.meshes.pieces import (
    NO_LABEL,
    Piece,
    corners,
    entities_of_cells,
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
    name = mesh.topology.cell_name()
    if name not in ("triangle", "tetrahedron") or mesh.geometry.cmaps[0].degree > 1:
        kind = "curved" if mesh.geometry.cmaps[0].degree > 1 else name
        raise InputError(
            f"A mesh of {kind} cells cannot be refined during a run. Give one of straight "
            "triangles or tetrahedra, or leave out the cell size."
        )


def cell_sizes(points: Vector) -> Vector:
    """Of simplices: the side of a square or cube that is cut into cells of that volume."""
    edges = points[:, 1:] - points[:, :1]
    return np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))) ** (0.5 / edges.shape[1])


def refined(
    domain: Domain, wanted: Callable[[Vector, Vector], Vector], max_nodes: float
) -> tuple[Domain, Ancestry]:
    """`wanted` maps the centres and the sizes of cells to the greatest sizes that they may have."""
    mesh, comm = domain.mesh, domain.mesh.comm
    points = old_points = corners(mesh)
    ancestors, passes = np.arange(len(points)), 0
    while True:
        sizes = cell_sizes(points)
        excess = sizes / wanted(points.mean(axis=1), sizes) / SIZE_ROUNDING
        if not comm.allreduce(np.count_nonzero(excess > 1)):
            break
        mesh, parents = _split(mesh, points, excess)
        if (count := mesh.topology.index_map(0).size_global) > max_nodes:
            raise TooManyNodes(count)
        points, ancestors, passes = corners(mesh), ancestors[parents], passes + 1

    within = np.round(_barycentric(points, old_points[ancestors]) * 2.0**passes) / 2.0**passes
    shapes = basix.topology(mesh.basix_cell())
    labels = {
        dimension: _inherited(each[ancestors], within > 0, shapes[dimension])
        for dimension, each in labels_of(domain).items()
    }
    finer = Piece.of(mesh, labels).distributed(domain)
    sources = finer.mesh.topology.original_cell_index
    first = domain.mesh.topology.index_map(mesh.topology.dim).local_range[0]
    return finer, Ancestry(fetch(comm, first + ancestors, sources), fetch(comm, within, sources))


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
