"""Matching the facets that lattice vectors join. Each rank does so for the whole boundary."""

import itertools
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, mesh

from rislab.errors import InputError
from rislab.fem.assembly.matrices import global_nodes
from rislab.fem.meshes.places import place_name
from rislab.system.ranks import Indices, Mask, Vector

# Both are shares of a cell's size.
_SAME = 1e-3  # a mesh file rounds the place of a node
_FACING = 0.1  # so near, a facet is surely meant to match
_CANDIDATES = 16
_SLANT = np.sqrt([1.0, 2.0, 5.0])  # no face of a cell is across it


class Facets(NamedTuple):
    nodes: Indices  # by their global numbers, the vertices first
    points: Vector  # of those
    inside: Vector  # the middle of each one's cell
    sizes: Vector


def images_of(space: fem.FunctionSpace, lattice: Vector) -> Indices:
    """For each owned node, its class of images and its place in that, or −1 twice.

    Neither depends on the partition.
    """
    from scipy.sparse import coo_array, csgraph  # SciPy is slow to import

    facets, dimension = _boundary(space), space.mesh.topology.dim
    numbers, firsts, local = np.unique(facets.nodes, return_index=True, return_inverse=True)
    points = facets.points.reshape(-1, lattice.shape[1])[firsts]
    facets = facets._replace(nodes=local.reshape(facets.nodes.shape))
    # The third pair of a hexagon's faces is joined by a sum of two vectors.
    signs = [s for s in itertools.product((0, 1, -1), repeat=len(lattice)) if any(s)]
    pairs = {each: _pairs(facets, each @ lattice, dimension) for each in signs}
    for unit, vector in zip(np.eye(len(lattice), dtype=int).tolist(), lattice, strict=True):
        if not len(pairs[tuple(unit)]):
            raise InputError(
                f"The lattice vector {place_name(vector)} takes no face of the mesh to another. "
                f"The mesh reaches from {place_name(points.min(axis=0))} to "
                f"{place_name(points.max(axis=0))}. Give the vectors between its opposite faces."
            )
    joined = np.concatenate(list(pairs.values()))
    graph = coo_array((np.ones(len(joined)), joined.T), shape=(len(numbers),) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    tied = np.unique(joined)
    tied = tied[np.lexsort((points[tied] @ _SLANT[: points.shape[1]], labels[tied]))]
    _, starts, classes = np.unique(labels[tied], return_index=True, return_inverse=True)

    first, last = space.dofmap.index_map.local_range
    table, nodes = np.full((last - first, 2), -1), numbers[tied]
    own = (first <= nodes) & (nodes < last)
    table[nodes[own] - first] = np.c_[classes, np.arange(len(tied)) - starts[classes]][own]
    return table


def _boundary(space: fem.FunctionSpace) -> Facets:
    grid, topology = space.mesh, space.mesh.topology
    dimension, axes = topology.dim, grid.geometry.dim
    topology.create_connectivity(dimension - 1, dimension)
    outer = mesh.exterior_facet_indices(topology)
    found = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, outer)
    cells, sides = np.reshape(found, (-1, 2)).T
    layout = space.dofmap.dof_layout
    count = len(basix.topology(grid.basix_cell())[dimension - 1])
    closures = np.array([layout.entity_closure_dofs(dimension - 1, k) for k in range(count)])
    nodes = space.dofmap.list[cells[:, None], closures[sides]]
    corners = grid.geometry.x[grid.geometry.dofmaps[0][cells], :axes]
    spans = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    own = Facets(
        global_nodes(space.dofmap.index_map)[nodes],
        space.tabulate_dof_coordinates()[nodes, :axes],
        corners.mean(axis=1),
        np.where(spans > 0, spans, np.inf).min(axis=(1, 2)),
    )
    return Facets(*map(np.concatenate, zip(*grid.comm.allgather(own), strict=True)))


def _pairs(facets: Facets, shift: Vector, dimension: int) -> Indices:
    """Of nodes, such that the second is the first plus `shift`."""
    from scipy.spatial import KDTree

    middles = facets.points.mean(axis=1)
    ranks = range(1, min(_CANDIDATES, len(middles)) + 1)
    near = KDTree(middles).query(middles + shift, k=list(ranks))[1]
    faces = _faces(facets, middles + shift, near, dimension)
    own = np.flatnonzero(faces.any(axis=1))
    other = near[own, faces[own].argmax(axis=1)]
    offsets = facets.points[own, :, None] + shift - facets.points[other, None]
    distances = np.linalg.norm(offsets, axis=3)
    misses = distances.min(axis=2) > _SAME * facets.sizes[own, None]
    if misses.any():
        place = min(facets.points[own][misses].tolist())
        raise InputError(
            f"The periodic faces do not match: the node at {place_name(place)} has no partner at "
            f"{place_name(place + shift)} with the same facets round it. Mesh opposite faces "
            "alike, as Gmsh's Periodic does, and give the lattice with all its digits."
        )
    partners = facets.nodes[other[:, None], distances.argmin(axis=2)]
    return np.c_[facets.nodes[own].ravel(), partners.ravel()]


def _faces(facets: Facets, places: Vector, near: Any, dimension: int) -> Mask:
    """Whether each facet, moved to its place, lies back to back with each of those `near`."""
    origins = facets.points[:, 0]
    edges = facets.points[:, 1:dimension] - origins[:, None]
    duals = np.linalg.pinv(edges)

    def split(offsets: Vector, of: Any) -> tuple[Vector, Vector]:
        """Into coordinates along those facets, and what is across them."""
        along = np.einsum("...i,...ij->...j", offsets, duals[of])
        return along, offsets - np.einsum("...j,...ji->...i", along, edges[of])

    inward = split(facets.inside - origins, slice(None))[1]
    reach = split(facets.points - origins[:, None], np.arange(len(origins))[:, None])[0]
    along, across = split(places[:, None] - origins[near], near)
    is_over = (along >= -_SAME).all(axis=2) & (along <= 1 + _SAME).all(axis=2)
    is_over &= along.sum(axis=2) <= reach.sum(axis=2).max(axis=1)[near] + _SAME
    is_near = np.linalg.norm(across, axis=2) < _FACING * facets.sizes[:, None]
    is_opposite = np.einsum("fi,fni->fn", inward, inward[near]) < 0
    faces: Mask = is_over & is_near & is_opposite
    return faces
