"""The Hessian of fields of one element, in a third of the memory that coordinate lists take."""

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.matrices import BilinearForm, BlockSource, Entries, Hessian, global_nodes
from rislab.fem.assembly.unknowns import Unknowns
from rislab.system.ranks import Indices


def hessian_of(unknowns: Unknowns, source: BlockSource, room: list[Entries]) -> Hessian:
    """See `Hessian`."""
    first, *others = unknowns.groups
    if not others and not room:
        compiled, constant = source(first, first)
        form = BilinearForm(compiled, constant) if compiled else None
        if form and (compact := _Compact.of(unknowns, form)):
            return compact
    return Hessian(unknowns, source, room)


def hessian_on_cells(unknowns: Unknowns, source: BlockSource, by_cell: Indices) -> Hessian:
    """With room for all couplings within each cell, whose global unknowns are a row."""
    first, *others = unknowns.groups
    compiled, constant = source(first, first)
    if compiled and not others:
        form = BilinearForm(compiled, constant)
        gaps = unknowns.comm.allreduce(np.count_nonzero(form.places(first, first) < 0))
        if not gaps and (compact := _Compact.of(unknowns, form)):
            return compact
    rows, columns = np.broadcast_arrays(by_cell[:, :, None], by_cell[:, None, :])
    return Hessian(unknowns, source, [Entries(rows.ravel(), columns.ravel(), np.empty(0))])


class _Compact(Hessian):
    """PETSc's matrix lies on arrays of ours, into which the rows of DOLFINx's blocks are copied."""

    def __init__(
        self, unknowns: Unknowns, form: BilinearForm, rows: Indices, columns: Indices
    ) -> None:
        """`rows` and `columns` are the global first unknowns of each block, or −1."""
        self._forms, self._width = [form], unknowns.groups[0].width
        self._is_parallel = unknowns.comm.size > 1
        first, size = unknowns.first, unknowns.size
        near = (first <= columns) & (columns < first + size)
        parts = [(near, first), *([(~near & (columns >= 0), 0)] * self._is_parallel)]
        self._copies, arrays = [], []
        for chosen, offset in parts:
            blocks = np.flatnonzero(chosen & (rows >= 0))
            sources, starts, indices = self._layout(
                blocks, rows[blocks] - first, columns[blocks] - offset, size
            )
            self._copies.append((sources, values := np.zeros((len(sources), self._width))))
            arrays.append((starts, indices, values.ravel()))
        self.petsc = PETSc.Mat().createAIJWithArrays(
            ((size, unknowns.global_size),) * 2,
            tuple(arrays) if self._is_parallel else arrays[0],
            self._width,
            unknowns.comm,
        )
        self._input, self._output = self.petsc.createVecs()

    @classmethod
    def of(cls, unknowns: Unknowns, form: BilinearForm) -> "_Compact | None":
        """None if the form leaves a gap in the diagonal."""
        group, ends = unknowns.groups[0], []
        for axis, nodes in enumerate(form.local_nodes()):
            numbers = global_nodes(form.matrix.index_map(axis))
            ends.append(unknowns.global_indices(group, numbers)[:, 0][nodes])
        rows, columns = ends
        rows[form.matrix.indptr[group.nodes] :] = -1  # their owners get those of ghosts
        gaps = unknowns.size - group.width * np.count_nonzero((rows == columns) & (rows >= 0))
        return None if unknowns.comm.allreduce(gaps) else cls(unknowns, form, rows, columns)

    def _layout(
        self, blocks: Indices, rows: Indices, columns: Indices, size: int
    ) -> tuple[Indices, Indices, Indices]:
        """The rows of these blocks in the order of PETSc's values, and its two index arrays."""
        width, order = self._width, np.lexsort((columns, rows))
        blocks, nodes, columns = blocks[order], rows[order] // width, columns[order]
        counts = np.bincount(nodes, minlength=size // width)
        places = np.arange(len(blocks)) + (width - 1) * (np.cumsum(counts) - counts)[nodes]
        sources = np.empty(width * len(blocks), dtype=np.intp)
        indices = np.empty((len(sources), width), dtype=PETSc.IntType)
        for row in range(width):
            sources[places] = width * blocks + row
            indices[places] = columns[:, None] + np.arange(width)
            places += counts[nodes]
        starts = np.append(0, np.cumsum(np.repeat(width * counts, width)))
        return sources, starts.astype(PETSc.IntType), indices.ravel()

    def _update(self) -> None:
        matrix = self._forms[0].matrix
        if self._is_parallel:
            matrix.scatter_reverse()
        for sources, values in self._copies:
            matrix.data.reshape(-1, self._width).take(sources, axis=0, out=values, mode="clip")
