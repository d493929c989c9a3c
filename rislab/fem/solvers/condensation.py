"""The linear system without the states that live on cells, which are eliminated cell by cell.

With the Hessian `[A Bᵀ; B D]`, PETSc gets `A − Bᵀ D⁻¹ B`. For plasticity that is the consistent
tangent, of the size of the displacement.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.compact import hessian_of
from rislab.fem.assembly.matrices import BilinearForm, global_nodes
from rislab.fem.assembly.unknowns import Group, Unknowns, lives_on_cells
from rislab.fem.solvers.basis import Basis, add_blocks
from rislab.fem.solvers.systems import System
from rislab.fem.statement.statement import Statement
from rislab.system.constants import FLAT
from rislab.system.engine import Blocks
from rislab.system.ranks import Indices, Mask, Vector

_BATCH = 512


class _CellBlock:
    """One block of the Hessian, as a dense matrix for each cell. Its rows belong to the cell."""

    def __init__(self, form: BilinearForm, rows: Group, columns: Group, target: Vector) -> None:
        self._form, self._target = form, target
        self._places, self._shape = form.places(rows, columns), (rows.width, columns.width)

    def assemble(self) -> None:
        self._form.assemble()
        blocks = self._form.blocks(*self._shape)
        for part in _in_batches(len(self._target) if len(blocks) else 0):
            self._target[part] = _by_cell(blocks, self._places[part])


def _by_cell(blocks: Vector, places: Indices) -> Vector:
    # A term on some of the cells leaves the others out.
    values = np.where((places >= 0)[..., None, None], blocks[places], 0.0).transpose(0, 1, 3, 2, 4)
    return values.reshape(len(places), places.shape[1] * blocks.shape[1], -1)


def _in_batches(count: int) -> Iterator[slice]:
    """Of cells. Temporary matrices for all at once would set the peak of the memory."""
    return (slice(first, first + _BATCH) for first in range(0, count, _BATCH))


def _spans(groups: list[Group]) -> list[slice]:
    """Of each group among the unknowns of a cell."""
    counts = (group.dofmap.list.shape[1] * group.width for group in groups)
    return [slice(*each) for each in itertools.pairwise(itertools.accumulate(counts, initial=0))]


class CondensedSystem(System):
    def __init__(
        self, stack: ExitStack, statement: Statement, metric: Vector, basis: Basis
    ) -> None:
        whole, nodal, source = statement.unknowns, statement.nodal, statement.hessian
        assert nodal is not None
        self._derivatives = statement.derivatives
        topology = whole.mesh.topology
        count = topology.index_map(topology.dim).size_local
        local = [group for group in whole.groups if lives_on_cells(group.element)]
        self._size, self._kept = whole.size, nodal.within(whole)

        def by_cell(table: Indices, group: Group) -> Indices:
            nodes = group.dofmap.list[:count]
            return table[nodes].reshape(count, nodes.shape[1] * group.width)

        self._local = np.hstack(
            [by_cell(each.table(np.arange(whole.size)), each) for each in local]
        )
        self._place = np.full(whole.size, -1)  # among the local unknowns, or else the nodal ones
        self._place[self._local.ravel()] = np.arange(self._local.size)
        self._place[self._kept] = np.arange(nodal.size)
        self._is_local = np.ones(whole.size, dtype=bool)
        self._is_local[self._kept] = False
        self._global = np.hstack(
            [
                by_cell(nodal.global_indices(g, global_nodes(g.dofmap.index_map)), g)
                for g in nodal.groups
            ]
        )

        hessian = hessian_of(nodal, source, [], self._global)
        stack.callback(hessian.destroy)
        super().__init__(stack, nodal, hessian, metric[self._kept], basis)
        self._local_metric = metric[self._local]
        self._set_up_ghosts(stack, nodal)

        size = self._local.shape[1]
        self._coupling, self._own = (
            np.zeros((count, size, self._global.shape[1])),
            np.zeros((count, size, size)),
        )
        self._blocks: list[_CellBlock] = []
        for group, span in zip(local, _spans(local), strict=True):
            for others, target in ((nodal.groups, self._coupling), (local, self._own)):
                for other, other_span in zip(others, _spans(others), strict=True):
                    compiled, constant = source(group, other)
                    if compiled:
                        part = target[:, span, other_span]
                        block = _CellBlock(BilinearForm(compiled, constant), group, other, part)
                        if constant:  # its matrix is not kept
                            block.assemble()
                        else:
                            self._blocks.append(block)

    def _set_up_ghosts(self, stack: ExitStack, nodal: Unknowns) -> None:
        own = self._global - nodal.first
        is_ghost = (own < 0) | (own >= nodal.size)
        ghosts = np.unique(self._global[is_ghost])
        self._nearby = np.where(is_ghost, nodal.size + np.searchsorted(ghosts, self._global), own)
        self._values = np.zeros(nodal.size + len(ghosts))
        self._ghosted = PETSc.Vec().createGhostWithArray(
            ghosts.astype(PETSc.IntType),
            self._values,
            (nodal.size, nodal.global_size),
            comm=nodal.comm,
        )
        stack.callback(self._ghosted.destroy)

    def _gather(self, x: Vector, cells: Any) -> Vector:
        self._values[: len(x)] = x
        self._ghosted.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self._values[self._nearby[cells]]

    def _scatter(self, rows: Vector, cells: Any) -> Vector:
        self._values[:] = np.bincount(self._nearby[cells].ravel(), rows.ravel(), len(self._values))
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._values[: self.unknowns.size].copy()

    def anchor(self, anchors: Mask) -> None:
        super().anchor(anchors[self._kept])

    def assemble(self) -> Vector:
        diagonal = np.empty(self._size)
        diagonal[self._kept] = super().assemble()
        for block in self._blocks:
            block.assemble()
        diagonal[self._local] = np.einsum("cii->ci", self._own)
        return diagonal

    def curve(self, v: Vector) -> Vector:
        nodal, local = self._basis.spread(v[self._kept]), v[self._local]
        product = np.zeros(self._size)
        # Reading the cells' matrices is the cost, and most moves keep to few cells.
        cells = np.flatnonzero(local.any(axis=1))
        pushed = self._scatter(_transposed_times(self._coupling[cells], local[cells]), cells)
        if self.unknowns.comm.allreduce(np.count_nonzero(nodal)):
            pushed += self.hessian.apply(nodal)
            product[self._local] = _times(self._coupling, self._gather(nodal, slice(None)))
        product[self._kept] = self._basis.folded(pushed, v[self._kept])
        product[self._local[cells]] += _times(self._own[cells], local[cells])
        return product

    def fill(self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]) -> None:
        self._softens = shift < 0 or bool(np.any(diagonal < 0))
        # Only cells with a free unknown take part.
        self._cells = cells = np.flatnonzero(scale[self._local].any(axis=1))
        self._active = active = self._local[cells]
        scales, size = scale[active], active.shape[1]
        own = self._own[cells] * scales[:, :, None] * scales[:, None, :]
        own[:, range(size), range(size)] += (
            diagonal[active] + shift * self._local_metric[cells] * scales**2
        )
        nodal_blocks = []
        for groups, matrices in blocks:
            # Each rank must pass on as many sets as the others, even empty ones.
            is_local = self._is_local[groups[:, 0]]
            nodal_blocks.append(Blocks(self._place[groups[~is_local]], matrices[~is_local]))
            chosen = is_local & scale[groups].any(axis=1)
            cell, slot = np.divmod(self._place[groups[chosen]], size)
            row = np.searchsorted(cells, cell[:, :1, None])
            own[row, slot[:, :, None], slot[:, None, :]] += matrices[chosen]

        self._eliminated, (self._inverse, negatives) = own, _inverted(own)
        self.negatives, self._scale = self.unknowns.comm.allreduce(negatives), scale[self._kept]
        self._response = self._coupling[cells]
        self._copy_hessian()
        for part in _in_batches(len(cells)):
            coupling = self._response[part] * scales[part, :, None]
            self._response[part] = response = self._inverse[part] @ coupling
            add_blocks(
                self._in_values, self._global[cells[part]], -coupling.transpose(0, 2, 1) @ response
            )
        self._in_values.assemble()
        self._finish(self._scale, shift, diagonal[self._kept], nodal_blocks)

    def is_known_definite(self) -> bool:
        """It is if the energy is convex and no threshold softens, since R is always convex."""
        if self._basis.may_soften:
            return False
        return self._is_convex and not self.unknowns.comm.allreduce(self._softens)

    @cached_property
    def _is_convex(self) -> bool:
        """Whether the Hessian never changes, and is semidefinite on each cell by itself."""
        group, *others = self.unknowns.groups
        fits = self.hessian.is_constant and not (self._blocks or others)
        by_cells = self._derivatives.hessian_by_cells(group) if fits else None
        if by_cells is None:
            return False
        space, compiled = by_cells
        form = BilinearForm(compiled)
        form.assemble()
        places, blocks = form.places(space, space), form.blocks(group.width, group.width)
        faults = 0
        for part in _in_batches(len(places)):
            nodal, coupling = _by_cell(blocks, places[part]), self._coupling[part]
            matrices = np.block([[nodal, coupling.transpose(0, 2, 1)], [coupling, self._own[part]]])
            np.einsum("cii->ci", matrices)[:] *= 1 + FLAT
            faults += not _are_definite(matrices)
        return not self.unknowns.comm.allreduce(faults)

    def times(self, x: Vector) -> Vector:
        """It reads only the cells that take part."""
        nodal, product = x[self._kept], np.zeros(self._size)
        pulled = _times(self._response, self._at_cells(nodal))
        product[self._active] = local = _times(self._eliminated, x[self._active] + pulled)
        pushed = self._from_cells(_transposed_times(self._response, local))
        product[self._kept] = super().times(nodal) + pushed
        return product

    def _at_cells(self, scaled: Vector) -> Vector:
        """The values of the fields, in the cells that take part."""
        return self._gather(self._basis.spread(self._scale * scaled), self._cells)

    def _from_cells(self, forces: Vector) -> Vector:
        return self._scale * self._basis.folded(self._scatter(forces, self._cells))

    def kept(self, x: Vector) -> Vector:
        return x[self._kept]

    def with_same_norm(self, residual: Vector, norm: float) -> Vector:
        return np.full(self.unknowns.size, norm / self.unknowns.global_size**0.5)

    def reduce(self, rhs: Vector) -> Vector:
        pushed = _transposed_times(self._response, rhs[self._active])
        return rhs[self._kept] - self._from_cells(pushed)

    def expand(self, solution: Vector, rhs: Vector) -> Vector:
        whole = np.zeros(self._size)
        whole[self._kept] = solution
        pulled = _times(self._response, self._at_cells(solution))
        whole[self._active] = _times(self._inverse, rhs[self._active]) - pulled
        return whole


def _times(matrices: Vector, rows: Vector) -> Vector:
    return (matrices @ rows[:, :, None])[:, :, 0]


def _transposed_times(matrices: Vector, rows: Vector) -> Vector:
    return (rows[:, None, :] @ matrices)[:, 0]


def _are_definite(matrices: Vector) -> bool:
    with suppress(np.linalg.LinAlgError):
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    return False


def _inverted(matrices: Vector) -> tuple[Vector, int]:
    """The inverses of symmetric matrices, and how many eigenvalues are not positive."""
    if _are_definite(matrices):
        with suppress(np.linalg.LinAlgError):  # it may be singular within rounding all the same
            return np.linalg.inv(matrices), 0
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
    inverses = (
        vectors / np.where(values == 0, np.inf, values)[:, None, :] @ vectors.transpose(0, 2, 1)
    )
    return inverses, int(np.count_nonzero(values <= 0))
