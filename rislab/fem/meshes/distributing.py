"""Reading a mesh on one rank, and spreading it over all with its groups."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.folds import describe_folds
from rislab.fem.meshes.memory import check_size
from rislab.fem.ranks import MpiRanks
from rislab.input.meshes.cleaning import CleanMesh
from rislab.input.meshes.formats import read_clean
from rislab.input.meshes.groups import Catalogue, Group
from rislab.input.meshes.msh import is_gmsh
from rislab.input.meshes.shapes import DIMENSIONS

type PathLike = str | os.PathLike[str]


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: PathLike | None = None,
    curved: bool = False,
) -> Domain:
    """Read a mesh file on rank 0, and distribute it.

    `tags` is a second XDMF file on the same points, with further groups. With `curved`, cells of
    second order keep their shape.
    """
    second = None if tags is None else Path(tags)
    return distribute(lambda: read_clean(Path(path), second, curved), comm, is_gmsh(Path(path)))


def distribute(make: Callable[[], CleanMesh], comm: MPI.Comm, by_gmsh: bool = False) -> Domain:
    """Only rank 0 calls `make`. Curved cells have their nodes in VTK's order, or in Gmsh's."""
    ranks, source, outline, degree = MpiRanks(comm), None, None, 1
    with ranks.together():
        if comm.rank == 0:
            source = make()
            outline = (
                source.kind,
                source.points.shape,
                _outline(source),
                source.names,
                source.node_sets,
                source.doubts,
            )
            degree = 1 if source.curved_cells is None else 2
    kind, (node_count, axes), layout, names, node_sets, doubts = comm.bcast(outline)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    dimension = DIMENSIONS[kind]
    check_size(node_count, dimension, comm)

    def entities(each: int) -> tuple[Any, Any]:
        if source is not None:
            return np.ascontiguousarray(source.entities[each].vertices), source.entities[
                each
            ].labels
        return np.empty((0, layout[each][0]), dtype=np.int64), np.empty(0, dtype=np.int32)

    element = basix.ufl.element("Lagrange", kind, comm.bcast(degree), shape=(axes,))
    cells = entities(dimension)[0]
    if element.degree == 2:
        count = element.dim // axes
        reorder = dolfinx.cpp.io.perm_gmsh if by_gmsh else dolfinx.cpp.io.perm_vtk
        cells = np.empty((0, count), dtype=np.int64)
        if source is not None and source.curved_cells is not None:
            cells = source.curved_cells
        cells = np.ascontiguousarray(cells[:, reorder(dolfinx.mesh.to_type(kind), count)])
    points = np.empty((0, axes)) if source is None else source.points
    mesh = partitioned(comm, cells, ufl.Mesh(element), points)

    if element.degree == 2 and (fold := describe_folds(mesh)):
        warnings.warn(fold, stacklevel=3)
    labels = {}
    for each in sorted(layout):
        mesh.topology.create_connectivity(each, dimension)
        vertices, values = dolfinx.io.distribute_entity_data(mesh, each, *entities(each))
        adjacency = dolfinx.graph.adjacencylist(vertices)
        labels[each] = dolfinx.mesh.meshtags_from_entities(mesh, each, adjacency, values)
    # A group counts only with the entities that are part of the mesh.
    groups_of_label = {}
    for each, (_, groups) in layout.items():
        present = set().union(*ranks.gather(set(np.unique(labels[each].values).tolist())))
        groups_of_label[each] = [g if label in present else () for label, g in enumerate(groups)]
    catalogues = [
        Catalogue(k, groups_of_label.get(k, []), names, node_sets) for k in range(dimension + 1)
    ]
    return Domain(mesh, labels, catalogues)


def partitioner(links: int | None = 2) -> Callable[..., Any]:
    """With the ghosts that integrals over inner facets need. `links` is the most cells at one."""
    # DOLFINx prefers ParMETIS, which fails on a rank whose cells have no neighbours.
    graph = [dolfinx.graph.partitioner_scotch()] if dolfinx.has_ptscotch else []
    return dolfinx.mesh.create_cell_partitioner(*graph, dolfinx.mesh.GhostMode.shared_facet, links)


def partitioned(comm: MPI.Comm, cells: Any, element: ufl.Mesh, points: Any) -> dolfinx.mesh.Mesh:
    # Any number of bars may meet at a joint, or of sheets at an edge.
    dimension = element.topological_dimension
    links: Any = None if dimension < max(points.shape[1], 2) else 2
    mesh = dolfinx.mesh.create_mesh(comm, cells, element, points, partitioner(links), links)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh


def _outline(mesh: CleanMesh) -> dict[int, tuple[int, list[tuple[Group, ...]]]]:
    return {
        dimension: (entities.vertices.shape[1], entities.groups_of_label)
        for dimension, entities in sorted(mesh.entities.items())
    }
