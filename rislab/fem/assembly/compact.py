"""The Hessian of fields of one element. It stays in the blocks of DOLFINx's matrix."""

from typing import Any

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from rislab.fem.assembly.matrices import (
    BilinearForm,
    BlockSource,
    Copy,
    Entries,
    Hessian,
    global_nodes,
)
from rislab.fem.assembly.unknowns import Unknowns
from rislab.system.ranks import Indices, Mask, Vector


def hessian_of(
    unknowns: Unknowns, source: BlockSource, room: list[Entries], by_cell: Indices | None = None
) -> "Hessian | Compact":
    """With `by_cell`, whose rows are global unknowns, it has room for all couplings in a cell."""
    first, *others = unknowns.groups
    compiled, constant = source(first, first)
    if compiled and not others and not room:
        form = BilinearForm(compiled, constant)
        gaps = 0 if by_cell is None else np.count_nonzero(form.places(first, first) < 0)
        if not unknowns.comm.allreduce(gaps) and (compact := Compact.of(unknowns, form)):
            return compact
    if by_cell is not None:
        rows, columns = np.broadcast_arrays(by_cell[:, :, None], by_cell[:, None, :])
        room = [*room, Entries(rows.ravel(), columns.ravel(), np.empty(0))]
    return Hessian(unknowns, source, room)


class Compact:
    """As `Hessian`, but PETSc holds only its copies, which share their indices.

    DOLFINx stores block after block. PETSc wants the first rows of all blocks of a node, then their
    second rows, and so on. So a copy is one `take` of such short rows.
    """

    def __init__(
        self, unknowns: Unknowns, form: BilinearForm, rows: Indices, columns: Indices
    ) -> None:
        """`rows` and `columns` are the global first unknowns of each block, or −1."""
        self._unknowns, self._form, self._width = unknowns, form, unknowns.groups[0].width
        self.is_constant, self._is_parallel = form.is_constant, unknowns.comm.size > 1
        first, size, width = unknowns.first, unknowns.size, self._width
        near = (first <= columns) & (columns < first + size)
        parts = [(near, first), *([(~near & (columns >= 0), 0)] * self._is_parallel)]
        self._layouts = []
        for chosen, offset in parts:
            blocks = np.flatnonzero(chosen & (rows >= 0))
            self._layouts.append(
                self._layout(blocks, rows[blocks] - first, columns[blocks] - offset, size)
            )
        own = np.flatnonzero((rows == columns) & (rows >= 0))
        self._nodes = form.matrix.indices[own]
        self._diagonal = (width**2 * own[:, None] + (width + 1) * np.arange(width)).ravel()
        self._anchors = self._diagonal[:0]
        self._output, self._input = (la.vector(form.matrix.index_map(k), width) for k in (0, 1))

    @classmethod
    def of(cls, unknowns: Unknowns, form: BilinearForm) -> "Compact | None":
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

    def copy(self) -> Copy:
        unknowns, rows = self._unknowns, self._form.matrix.data.reshape(-1, self._width)
        targets = [np.zeros((len(sources), self._width)) for sources, _, _ in self._layouts]
        # PETSc renumbers the columns of other ranks in place.
        arrays: list[Any] = [
            (starts, indices.copy() if k else indices, targets[k].ravel())
            for k, (_, starts, indices) in enumerate(self._layouts)
        ]
        matrix = PETSc.Mat().createAIJWithArrays(
            ((unknowns.size, unknowns.global_size),) * 2,
            tuple(arrays) if self._is_parallel else arrays[0],
            self._width,
            unknowns.comm,
        )
        matrix.setBlockSize(self._width)  # GAMG aggregates whole nodes only if it knows them

        def renew() -> None:
            for (sources, _, _), target in zip(self._layouts, targets, strict=True):
                rows.take(sources, axis=0, out=target, mode="clip")

        return Copy(matrix, renew)

    def anchor(self, anchors: Mask) -> None:
        self._anchors, self._form.is_current = self._diagonal[anchors], False

    def assemble(self) -> None:
        if self._form.assemble():
            if self._is_parallel:
                self._form.matrix.scatter_reverse()
            self._form.matrix.data[self._anchors] *= 2

    def diagonal(self) -> Vector:
        return self._form.matrix.data[self._diagonal]

    def apply(self, x: Vector) -> Vector:
        given, product = (v.array.reshape(-1, self._width) for v in (self._input, self._output))
        given[self._nodes], product[:] = x.reshape(-1, self._width), 0.0
        self._form.matrix.mult(self._input, self._output)
        return product[self._nodes].ravel()

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""
