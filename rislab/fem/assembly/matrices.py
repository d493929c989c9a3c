"""Distributed matrices whose sparsity is set once."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from rislab.fem.assembly import wide
from rislab.fem.assembly.packing import Packer
from rislab.fem.assembly.unknowns import Group, Unknowns
from rislab.system.ranks import Indices, Mask, Vector

type BlockSource = Callable[[Group, Group], tuple[list[fem.Form], bool]]
"""Gives the compiled forms of a block of the Hessian, and whether it is constant."""


class Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Vector


class Copy(NamedTuple):
    """A matrix of PETSc's with the sparsity of another. Its maker must destroy it."""

    petsc: Any
    renew: Callable[[], None]
    """Gives it the other's present values."""


def global_nodes(index_map: Any) -> Indices:
    local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return index_map.local_to_global(local)


class BilinearForm:
    """A sum of compiled bilinear forms in DOLFINx's own matrix, which fills faster than PETSc's."""

    def __init__(self, parts: list[fem.Form], constant: bool = False) -> None:
        self._parts = [(form, Packer(form)) for form in parts]
        self.is_constant, self.is_current = constant, False
        pattern = fem.create_sparsity_pattern(parts[0])
        for form in parts[1:]:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        self.matrix = la.matrix_csr(pattern)

    def assemble(self) -> bool:
        """Returns whether the values may have changed."""
        if self.is_constant and self.is_current:
            return False
        if max(self.matrix.block_size) > wide.WIDEST_BLOCK:
            wide.assemble(self.matrix, self._parts)
        else:
            self.matrix.data.fill(0.0)
            for form, packer in self._parts:
                fem.assemble_matrix(self.matrix, form, coeffs=packer.pack())
        self.is_current = True
        return True

    def blocks(self, rows: int, columns: int) -> Vector:
        """A view of the first components of each block of entries."""
        return self.matrix.data.reshape(-1, *self.matrix.block_size)[:, :rows, :columns]

    def local_nodes(self) -> tuple[Indices, Indices]:
        """The row and the column of each block of entries."""
        starts = self.matrix.indptr
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), self.matrix.indices

    def places(
        self, rows: Group | fem.FunctionSpace, columns: Group | fem.FunctionSpace
    ) -> Indices:
        """For each owned cell, of the blocks between its nodes. It is −1 where there is none."""
        count = rows.mesh.topology.index_map(rows.mesh.topology.dim).size_local
        of_rows, of_columns = (g.dofmap.list[:count].astype(np.int64) for g in (rows, columns))
        stride = int(max(self.matrix.indices.max(initial=0), of_columns.max(initial=0))) + 1
        own_rows, own_columns = self.local_nodes()
        present = np.append(own_rows * stride + own_columns, np.iinfo(np.int64).max)
        wanted = of_rows[:, :, None] * stride + of_columns[:, None, :]
        places = np.searchsorted(present, wanted)
        return np.where(present[places] == wanted, places, -1)

    def entries(self, unknowns: Unknowns, rows: Group, columns: Group) -> Entries:
        """On the first components of two groups. `values` is a view, which assembly renews."""
        indices = []
        for axis, (group, nodes) in enumerate(
            zip((rows, columns), self.local_nodes(), strict=True)
        ):
            table = unknowns.global_indices(group, global_nodes(self.matrix.index_map(axis)))
            indices.append(table[:, : self.matrix.block_size[axis]].astype(PETSc.IntType)[nodes])
        by_row, by_column = np.broadcast_arrays(indices[0][:, :, None], indices[1][:, None, :])
        return Entries(by_row.ravel(), by_column.ravel(), self.blocks(*by_row.shape[1:]))


def petsc_entries(matrix: Any, unknowns: Unknowns, group: Group) -> Entries:
    """Of a matrix on the nodes of a group, for its first component."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
    rows, columns = (unknowns.global_indices(group, each)[:, 0] for each in (rows, columns))
    return Entries(rows, columns, values)


class SparseMatrix:
    """A PETSc matrix that is the sum of some entries. It has room for the whole diagonal."""

    def __init__(self, unknowns: Unknowns, parts: list[Entries]) -> None:
        diagonal = np.arange(unknowns.size) + unknowns.first
        parts = [*parts, Entries(diagonal, diagonal, np.zeros(unknowns.size))]
        self._values = [part.values for part in parts]
        shape = (unknowns.size, unknowns.global_size)
        self.petsc = PETSc.Mat().create(unknowns.comm)
        (first, *others) = unknowns.groups
        self.petsc.setSizes((shape, shape), 1 if others else first.width)
        self.petsc.setType("aij")
        self.petsc.setPreallocationCOO(
            np.concatenate([part.rows for part in parts], dtype=PETSc.IntType),
            np.concatenate([part.columns for part in parts], dtype=PETSc.IntType),
        )
        self._input, self._output = self.petsc.createVecs()
        self.update()

    @property
    def is_constant(self) -> bool:
        return True

    def update(self) -> None:
        """Read the values of its entries again."""
        self.petsc.setValuesCOO(
            np.concatenate(self._values, axis=None), PETSc.InsertMode.INSERT_VALUES
        )

    def assemble(self) -> None:
        """Renew the values for what the fields hold. These do not depend on that."""

    def copy(self) -> Copy:
        twin = self.petsc.duplicate()
        return Copy(twin, partial(self.petsc.copy, twin, PETSc.Mat.Structure.SAME))

    def diagonal(self) -> Vector:
        self.petsc.getDiagonal(self._output)
        return np.array(self._output.array_r)

    def apply(self, x: Vector) -> Vector:
        self._input.array_w[:] = x
        self.petsc.mult(self._input, self._output)
        return np.array(self._output.array_r)

    def destroy(self) -> None:
        for each in (self.petsc, self._input, self._output):
            each.destroy()


class Hessian(SparseMatrix):
    _forms: list[BilinearForm]
    _anchors: Mask | None = None
    _is_anchored = True

    def __init__(self, unknowns: Unknowns, source: BlockSource, room: list[Entries]) -> None:
        """`room` is further entries for the sparsity pattern."""
        self._forms = []
        parts = [each._replace(values=np.broadcast_to(0.0, len(each.rows))) for each in room]
        for rows, columns in itertools.combinations_with_replacement(unknowns.groups, 2):
            compiled, constant = source(rows, columns)
            if compiled:
                self._forms.append(BilinearForm(compiled, constant))
                parts.append(self._forms[-1].entries(unknowns, rows, columns))
                if rows is not columns:
                    parts.append(Entries(parts[-1].columns, parts[-1].rows, parts[-1].values))
        super().__init__(unknowns, parts)

    @property
    def is_constant(self) -> bool:
        return all(form.is_constant for form in self._forms)

    def anchor(self, anchors: Mask) -> None:
        """Double the diagonal entry of some unknowns from now on, to stop a free rigid motion."""
        self._anchors, self._is_anchored = anchors, False

    def assemble(self) -> None:
        changes = [form.assemble() for form in self._forms]
        if any(changes) or not self._is_anchored:
            self.update()
            self._is_anchored = True
            if self._anchors is not None:
                self._input.array_w[:] = self.diagonal() * self._anchors
                self.petsc.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)
