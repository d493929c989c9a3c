"""Numbers for the nodes of a mesh that depend on their places, and on no numbering.

DOLFINx numbers a refined mesh by its partition. Checkpoints store these numbers instead, so a
change here is a new format version.
"""

import math

import dolfinx
import numpy as np
from dolfinx import la
from numpy.typing import ArrayLike

from rislab.fem.meshes.exchange import are_distinct
from rislab.system.noise import scrambled
from rislab.system.ranks import Indices

# Neither is round, so that no round coordinate lies where rounding could change its number.
_STEPS, _OFFSET = math.pi * 1e9, 1 / math.e


def place_numbers(mesh: dolfinx.mesh.Mesh) -> Indices:
    """For each local node of the geometry. The cells round it tell the faces of a slit apart."""
    geometry, comm = mesh.geometry, mesh.comm
    low = np.min(comm.allgather(geometry.x.min(axis=0, initial=math.inf)), axis=0)
    size = max(comm.allgather((geometry.x - low).max(initial=0.0)))
    own = np.zeros(len(geometry.x), dtype=np.uint64)
    for axis in ((geometry.x - low) / size * _STEPS + _OFFSET).T:
        own = scrambled(own + axis.astype(np.uint64))

    cells = geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    of_cells = scrambled(own[cells].sum(axis=1)) >> np.uint64(32)  # floats add these exactly
    around = la.vector(geometry.index_map())
    around.array[:] = np.bincount(cells.ravel(), np.repeat(of_cells, cells.shape[1]), len(own))
    around.scatter_reverse(la.InsertMode.add)
    around.scatter_forward()
    numbers = (scrambled(own + around.array.astype(np.uint64)) >> np.uint64(5)).astype(np.int64)
    if are_distinct(comm, numbers[: geometry.index_map().size_local]):
        return numbers
    return np.asarray(geometry.input_global_indices, dtype=np.int64)  # whole cells coincide


def place_name(point: ArrayLike) -> str:
    """For a message, without the rounding error of a coordinate that is zero."""
    coordinates = np.ravel(point)
    coordinates = np.where(abs(coordinates) < 1e-12 * abs(coordinates).max(), 0.0, coordinates)
    return f"({', '.join(f'{each + 0.0:.9g}' for each in coordinates)})"
