"""Curved cells that overlap themselves, as a mesher makes where an edge bulges too far."""

import basix
import numpy as np
from dolfinx.mesh import Mesh


def describe_folds(mesh: Mesh) -> str | None:
    """For a message, if the mesh has any."""
    geometry, dimension = mesh.geometry, mesh.topology.dim
    if geometry.dim != dimension:
        return None
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    points = basix.create_lattice(mesh.basix_cell(), 4, basix.LatticeType.equispaced, True)
    count = mesh.topology.index_map(dimension).size_local
    nodes = geometry.x[geometry.dofmaps[0][:count], :dimension]
    slopes = element.tabulate(1, points)[1:].transpose(1, 0, 2)
    volumes = np.array([np.linalg.det(each @ nodes) for each in slopes])
    # A quarter-point cell has no volume at its tip, by design.
    is_folded = np.minimum(volumes.max(axis=0), -volumes.min(axis=0)) > 1e-3 * abs(volumes).max(
        axis=0
    )
    centres = np.concatenate(mesh.comm.allgather(nodes[is_folded].mean(axis=1)))
    if not len(centres):
        return None
    place = ", ".join(f"{x:.6g}" for x in centres[0])
    return (
        f"The mesh has curved cells that are folded ({len(centres)} of them), one near ({place}). "
        "Results there are wrong. Mesh it more finely, or let the mesher optimise the high order."
    )
