"""Distributed matrices whose sparsity is set once."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from rislab.fem.assembly.packing import Packer
from rislab.fem.assembly.unknowns import Indices, Unknowns
from rislab.system.team import Mask, Vector


class Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Vector


def form_entries(matrix: Any) -> Entries:
    """The local entries of a DOLFINx matrix. `values` is a view, which assembly renews."""
    rows = np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))
    indices = []
    for axis, nodes in enumerate((rows, matrix.indices)):
        index_map, width = matrix.index_map(axis), matrix.block_size[axis]
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        unknowns = index_map.local_to_global(local)[:, None] * width + np.arange(width)
        indices.append(unknowns.astype(PETSc.IntType)[nodes])
    by_row, by_column = np.broadcast_arrays(indices[0][:, :, None], indices[1][:, None, :])
    return Entries(by_row.ravel(), by_column.ravel(), matrix.data)


def petsc_entries(matrix: Any) -> Entries:
    starts, columns, values = matrix.getValuesCSR()
    return Entries(
        np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts)), columns, values
    )


class SparseMatrix:
    """A PETSc matrix that is the sum of some entries. It has room for the whole diagonal."""

    def __init__(self, unknowns: Unknowns, parts: list[Entries]) -> None:
        diagonal = np.arange(unknowns.size) + unknowns.first
        parts = [*parts, Entries(diagonal, diagonal, np.zeros(unknowns.size))]
        self._values = [part.values for part in parts]
        shape = (unknowns.size, unknowns.global_size)
        self.petsc = PETSc.Mat().create(unknowns.comm)
        self.petsc.setSizes((shape, shape), unknowns.width)
        self.petsc.setType("aij")
        self.petsc.setPreallocationCOO(
            np.concatenate([part.rows for part in parts], dtype=PETSc.IntType),
            np.concatenate([part.columns for part in parts], dtype=PETSc.IntType),
        )
        self._input, self._output = self.petsc.createVecs()
        self._update()

    def _update(self) -> None:
        self.petsc.setValuesCOO(np.concatenate(self._values), PETSc.InsertMode.INSERT_VALUES)

    def assemble(self, x: Vector) -> None:
        """Renew the values at `x`. These do not depend on it."""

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


class BilinearForm:
    """A sum of compiled bilinear forms in DOLFINx's own matrix, which fills faster than PETSc's."""

    def __init__(self, parts: list[fem.Form]) -> None:
        self._parts = [(form, Packer(form)) for form in parts]
        pattern = fem.create_sparsity_pattern(parts[0])
        for form in parts[1:]:
            fem.build_sparsity_pattern(pattern, form)
        pattern.finalize()
        self.matrix = la.matrix_csr(pattern)

    def assemble(self) -> None:
        self.matrix.data.fill(0.0)
        for form, packer in self._parts:
            fem.assemble_matrix(self.matrix, form, coeffs=packer.pack())


class Hessian(SparseMatrix):
    def __init__(self, unknowns: Unknowns, forms: list[fem.Form], room: Entries | None) -> None:
        """`room` is further entries for the sparsity pattern."""
        self._unknowns, self._form = unknowns, BilinearForm(forms) if forms else None
        parts = [form_entries(self._form.matrix)] if self._form else []
        if room is not None:
            parts.append(room._replace(values=np.zeros_like(room.values)))
        super().__init__(unknowns, parts)
        self.anchors: Mask | None = None
        """Unknowns whose diagonal entry is doubled, to stop a free rigid motion."""

    def assemble(self, x: Vector) -> None:
        if self._form is not None:
            self._unknowns.write(x)
            self._form.assemble()
            self._update()
        if self.anchors is not None:
            self._input.array_w[:] = self.diagonal() * self.anchors
            self.petsc.setDiagonal(self._input, PETSc.InsertMode.ADD_VALUES)
