"""The Hessian in the solver's unknowns, from that in the fields' values: `Tᵀ H T + G`.

`T` ties periodic images and turns the nodes of a contact. `G` is the stiffness that the contact
forces have on a curved obstacle.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.matrices import Entries, SparseMatrix
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.periodic.ties import Ties
from rislab.system.engine import Blocks
from rislab.system.ranks import Indices, Vector

type Turns = Callable[[], tuple[Blocks, Blocks]]
"""As `Coordinates.turns`, for what the fields hold."""


def add_blocks(matrix: Any, indices: Indices, blocks: Vector) -> None:
    """On rows of global indices. The matrix must be assembled afterwards."""
    if len(indices):
        indices = indices.astype(PETSc.IntType)
        matrix.setValuesRCV(indices, indices, blocks.reshape(len(blocks), -1), addv=True)


class Basis:
    """This base class is the identity."""

    may_soften = False
    """Whether `G` may be negative."""

    def renew(self) -> None:
        """For what the fields hold."""

    def spread(self, v: Vector) -> Vector:
        """`T v`."""
        return v

    def folded(self, forces: Vector, v: Vector | None = None) -> Vector:
        """`Tᵀ forces + G v`."""
        return forces

    def diagonal(self, of_values: Vector) -> Vector:
        """Roughly, as if `H` had nothing else."""
        return of_values

    def transformed(self, matrix: Any) -> Any:
        """It is the same matrix each time, with new values."""
        return matrix


class Tied(Basis):
    def __init__(self, stack: ExitStack, unknowns: Unknowns, ties: Ties) -> None:
        self._ties, rows = ties, np.arange(unknowns.size) + unknowns.first
        columns = ties.spread(rows.astype(float)).astype(np.int64)
        entries = Entries(rows, columns, np.ones(unknowns.size))
        self._product = _Product(stack, SparseMatrix(unknowns, [entries]))

    def spread(self, v: Vector) -> Vector:
        return self._ties.spread(v)

    def folded(self, forces: Vector, v: Vector | None = None) -> Vector:
        return self._ties.folded(forces)

    def diagonal(self, of_values: Vector) -> Vector:
        return np.where(self._ties.follows, of_values, self._ties.folded(of_values))

    def transformed(self, matrix: Any) -> Any:
        return self._product.of(matrix)


class Turned(Basis):
    """After another basis."""

    may_soften = True

    def __init__(
        self, stack: ExitStack, unknowns: Unknowns, inner: Basis, nodes: Indices, turns: Turns
    ) -> None:
        """Each row of `nodes` has the places of one node among these `unknowns`."""
        self._inner, self._nodes, self._turns, self._first = inner, nodes, turns, unknowns.first
        count, axes = nodes.shape
        self._slopes, self._bends = np.zeros((2, count, axes, axes))
        others = np.setdiff1d(np.arange(unknowns.size), nodes) + unknowns.first
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        parts = [
            Entries(others, others, np.ones(len(others))),
            Entries(rows.ravel() + unknowns.first, columns.ravel() + unknowns.first, self._slopes),
        ]
        self._matrix = SparseMatrix(unknowns, parts)
        self._product = _Product(stack, self._matrix)

    def renew(self) -> None:
        self._slopes[:], self._bends[:] = (each.matrices for each in self._turns())
        self._matrix.update()

    def spread(self, v: Vector) -> Vector:
        v = v.copy()
        v[self._nodes] = np.einsum("nij,nj->ni", self._slopes, v[self._nodes])
        return self._inner.spread(v)

    def folded(self, forces: Vector, v: Vector | None = None) -> Vector:
        forces, nodes = self._inner.folded(forces).copy(), self._nodes
        forces[nodes] = np.einsum("ni,nij->nj", forces[nodes], self._slopes)
        if v is not None:
            forces[nodes] += np.einsum("nij,nj->ni", self._bends, v[nodes])
        return forces

    def diagonal(self, of_values: Vector) -> Vector:
        diagonal = self._inner.diagonal(of_values).copy()
        diagonal[self._nodes] = np.einsum("ni,nij->nj", diagonal[self._nodes], self._slopes**2)
        return diagonal

    def transformed(self, matrix: Any) -> Any:
        result = self._product.of(self._inner.transformed(matrix))
        add_blocks(result, self._nodes + self._first, self._bends)
        result.assemble()
        return result


class _Product:
    """`Tᵀ H T`, whose sparsity is found once."""

    def __init__(self, stack: ExitStack, factor: SparseMatrix) -> None:
        self._stack, self._factor, self._result = stack, owned(stack, factor), None

    def of(self, matrix: Any) -> Any:
        if self._result is None:
            self._result = owned(self._stack, matrix.ptap(self._factor.petsc))
        return matrix.ptap(self._factor.petsc, self._result)
