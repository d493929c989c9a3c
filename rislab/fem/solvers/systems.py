"""The linear system of a Newton step, as PETSc gets it: with all unknowns."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.compact import Compact
from rislab.fem.assembly.matrices import Hessian, SparseMatrix
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.solvers.basis import Basis, add_blocks
from rislab.system.engine import Blocks
from rislab.system.ranks import Mask, Vector


class System:
    negatives = 0
    """The eigenvalues of J that are not positive, and that PETSc's matrix does not show."""

    def __init__(
        self,
        stack: ExitStack,
        unknowns: Unknowns,
        hessian: SparseMatrix | Compact,
        metric: SparseMatrix | Vector,
        basis: Basis | None = None,
    ) -> None:
        """The PETSc objects live until `stack` closes."""
        self.unknowns, self.hessian = unknowns, hessian
        self._basis, (self._in_values, self._copy_hessian) = basis or Basis(), hessian.copy()
        self.jacobian = self._basis.transformed(owned(stack, self._in_values))
        self._vector, self._product = (owned(stack, each) for each in self.jacobian.createVecs())
        self._metric: Any = metric
        if isinstance(metric, SparseMatrix):
            self._metric = owned(stack, self.jacobian.duplicate())
            self._metric.axpy(1.0, metric.petsc, PETSc.Mat.Structure.SUBSET)

    def anchor(self, anchors: Mask) -> None:
        assert isinstance(self.hessian, Hessian | Compact)
        self.hessian.anchor(anchors)

    def assemble(self) -> Vector:
        """The Hessian at what the fields hold. Returns its diagonal."""
        self.hessian.assemble()
        self._basis.renew()
        return self._basis.diagonal(self.hessian.diagonal())

    def is_known_definite(self) -> bool:
        """Whether J is so without a test."""
        return False

    def curve(self, v: Vector) -> Vector:
        return self._basis.folded(self.hessian.apply(self._basis.spread(v)), v)

    def fill(self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]) -> None:
        """See `Engine.set_jacobian`."""
        self._copy_hessian()
        self._finish(scale, shift, diagonal, blocks)

    def _finish(
        self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]
    ) -> None:
        jacobian = self._basis.transformed(self._in_values)
        if shift and isinstance(self._metric, np.ndarray):
            diagonal = diagonal + shift * self._metric * scale**2
        elif shift:
            jacobian.axpy(shift, self._metric, PETSc.Mat.Structure.SAME)
        self._vector.array_w[:] = scale
        jacobian.diagonalScale(self._vector, self._vector)
        self._vector.array_w[:] = diagonal
        jacobian.setDiagonal(self._vector, PETSc.InsertMode.ADD_VALUES)
        for groups, matrices in blocks:
            add_blocks(jacobian, groups + self.unknowns.first, matrices)
        if blocks:
            jacobian.assemble()

    def times(self, x: Vector) -> Vector:
        """See `Engine.times`."""
        self._vector.array_w[:] = x
        self.jacobian.mult(self._vector, self._product)
        return np.array(self._product.array_r)

    def kept(self, x: Vector) -> Vector:
        """The entries that PETSc's system has."""
        return x

    def with_same_norm(self, residual: Vector, norm: float) -> Vector:
        """For SNES, a vector of its size that has the `norm` of the whole `residual`."""
        return residual

    def reduce(self, rhs: Vector) -> Vector:
        """The right-hand side for PETSc's system."""
        return rhs

    def expand(self, solution: Vector, rhs: Vector) -> Vector:
        """The whole solution for `rhs`, from that of PETSc's system."""
        return solution
