"""One distributed vector for several P1 fields: on each rank, field after field."""

import itertools
from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from rislab.fem.team import MpiTeam
from rislab.team import Vector

type Indices = NDArray[np.int64]


def owned_size(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def geometry_nodes(space: fem.FunctionSpace) -> NDArray[np.int32]:
    """For each local node of a P1 space, its row in the mesh's geometry."""
    cells = space.dofmap.list
    index_map = space.dofmap.index_map
    nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes[cells] = space.mesh.geometry.dofmaps[0][:, : cells.shape[1]]
    return nodes


def assemble_owned(form: fem.Form | None, buffer: la.Vector, size: int) -> Vector:
    """Assemble a linear form. The result is a view of `buffer`."""
    values = buffer.array
    values.fill(0.0)
    if form is not None:
        fem.assemble_vector(values, form)
        buffer.scatter_reverse(la.InsertMode.add)
    return values[:size]


class Unknowns:
    def __init__(self, fields: Sequence[fem.Function], team: MpiTeam) -> None:
        self.fields, self.team = list(fields), team
        self._sizes = [owned_size(field.function_space) for field in fields]
        starts = itertools.accumulate(self._sizes, initial=0)
        self.blocks = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
        self.size = sum(self._sizes)
        self._buffers = [fem.create_vector(field.function_space) for field in fields]
        self._sizes_by_rank = np.array(team.gather(self._sizes))
        self.global_size = int(self._sizes_by_rank.sum())
        self.first = int(self._sizes_by_rank[: team.rank].sum())

    def read(self) -> Vector:
        pairs = zip(self.fields, self._sizes, strict=True)
        return np.concatenate([field.x.array[:size] for field, size in pairs])

    def write(self, x: Vector) -> None:
        for field, block, size in zip(self.fields, self.blocks, self._sizes, strict=True):
            field.x.array[:size] = x[block]
            if self.team.size > 1:
                field.x.scatter_forward()

    def assemble(self, forms: Sequence[fem.Form | None]) -> Vector:
        """A vector from one linear form a field. Fields past the last form get zeros."""
        vector = np.zeros(self.size)
        for form, buffer, block in zip(forms, self._buffers, self.blocks, strict=False):
            vector[block] = assemble_owned(form, buffer, block.stop - block.start)
        return vector

    def renumber(self, field: int, indices: Indices) -> Indices:
        """From a field's own global numbering to that of the whole vector."""
        sizes = self._sizes_by_rank
        field_ends = np.cumsum(sizes[:, field])
        whole_ends = np.cumsum(sizes).reshape(sizes.shape)[:, field]
        owners = np.searchsorted(field_ends, indices, side="right")
        return indices + (whole_ends - field_ends)[owners]

    def keys(self) -> Indices:
        """Numbers from the mesh's input numbering, the same on any partition."""
        keys = []
        for number, field in enumerate(self.fields):
            space = field.function_space
            nodes = geometry_nodes(space)[: space.dofmap.index_map.size_local]
            inputs = space.mesh.geometry.input_global_indices[nodes].astype(np.int64)
            width = space.dofmap.index_map_bs
            entries = inputs[:, None] * width + np.arange(width)
            keys.append(entries.ravel() * len(self.fields) + number)
        return np.concatenate(keys)
