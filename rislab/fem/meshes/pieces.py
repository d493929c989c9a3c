"""A mesh with its groups as plain arrays, from which ranks of any count can build it again."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray

from rislab.fem.meshes.distributing import partitioned
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.exchange import fetch
from rislab.system.ranks import Indices, Mask, Vector

NO_LABEL = -1

type Labels = dict[int, NDArray[np.int32]]
"""By dimension: for each cell, the label of each of its entities."""


def owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def geometry_of_cells(mesh: dolfinx.mesh.Mesh) -> Vector:
    """The points of each owned cell. Its vertices come first."""
    geometry = mesh.geometry
    return geometry.x[geometry.dofmaps[0][: owned_cells(mesh)], : geometry.dim]


def corners(mesh: dolfinx.mesh.Mesh) -> Vector:
    """The vertices of each owned cell."""
    return geometry_of_cells(mesh)[:, : dolfinx.cpp.mesh.cell_num_vertices(mesh.topology.cell_type)]


def outer_facets(mesh: dolfinx.mesh.Mesh) -> Mask:
    """For each owned cell, which of its facets lie on the boundary."""
    topology = mesh.topology
    facets = entities_of_cells(mesh, topology.dim - 1)[: owned_cells(mesh)]
    topology.create_connectivity(topology.dim - 1, topology.dim)
    # A facet on the boundary has one cell, so the owner of that owns it.
    return np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology))


def entities_of_cells(mesh: dolfinx.mesh.Mesh, dimension: int) -> NDArray[np.int32]:
    """A row for each local cell, in the order of the reference cell."""
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(topology.dim, dimension)
    count = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dimension)
    return topology.connectivity(topology.dim, dimension).array.reshape(-1, count)


def labels_of(domain: Domain) -> Labels:
    labels = {}
    for dimension, tags in domain._labels.items():
        entities = entities_of_cells(domain.mesh, dimension)
        values = np.full(entities.max(initial=-1) + 1, NO_LABEL, dtype=np.int32)
        values[tags.indices] = tags.values
        labels[dimension] = values[entities[: owned_cells(domain.mesh)]]
    return labels


class Piece(NamedTuple):
    """One rank's share. Its cells and its points go on from those of the rank before."""

    cells: Indices
    points: Vector
    labels: Labels

    @classmethod
    def of(cls, mesh: dolfinx.mesh.Mesh, labels: Labels) -> Self:
        geometry, nodes = mesh.geometry, mesh.geometry.index_map()
        cells = geometry.dofmaps[0][: owned_cells(mesh)]
        numbers = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
        return cls(numbers, geometry.x[: nodes.size_local, : geometry.dim], labels)

    def arrays(self) -> dict[str, NDArray[Any]]:
        labels = {f"labels-{dimension}": each for dimension, each in self.labels.items()}
        return {"cells": self.cells, "points": self.points, **labels}

    def replaced_by(self, stored: Sequence[Mapping[str, NDArray[Any]]]) -> Self:
        """By the `arrays` of any number of consecutive pieces of a mesh like this one."""
        cells, points, *labels = (
            np.concatenate([own[:0], *(each[name] for each in stored)])
            for name, own in self.arrays().items()
        )
        return type(self)(cells, points, dict(zip(self.labels, labels, strict=True)))

    def distributed(self, like: Domain) -> Domain:
        """In even parts, with the names of another mesh of the same body."""
        comm, dimension = like.mesh.comm, like.mesh.topology.dim
        element = ufl.Mesh(like.mesh.ufl_domain().ufl_coordinate_element())
        mesh = partitioned(comm, self.cells, element, np.ascontiguousarray(self.points))
        tags = {}
        for each, labels in self.labels.items():
            entities = entities_of_cells(mesh, each)
            values = np.full(entities.max(initial=-1) + 1, NO_LABEL, dtype=np.int32)
            np.maximum.at(values, entities, fetch(comm, labels, mesh.topology.original_cell_index))
            labelled = np.flatnonzero(values != NO_LABEL).astype(np.int32)
            mesh.topology.create_connectivity(each, dimension)
            tags[each] = dolfinx.mesh.meshtags(mesh, each, labelled, values[labelled])
        return Domain(mesh, tags, like._catalogues, is_refined=True)
