"""Preconditioners that keep what they need of a matrix, and so outlive its values."""

from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from rislab.fem.owning import owned
from rislab.fem.solvers import factors, options
from rislab.fem.solvers.choice import Options
from rislab.fem.solvers.supports import attach_motions
from rislab.system.ranks import Vector


class Stored(Protocol):
    @property
    def negatives(self) -> int:
        """Eigenvalues of its matrix that are not positive, as far as it has seen."""

    def renew(self, matrix: Any, scale: Vector) -> None:
        """`matrix` has been scaled by `scale`."""

    def solve(self, rhs: Vector) -> Vector: ...


class OnCopy:
    """A factor, or one of PETSc's preconditioners. Those go on reading their matrix."""

    negatives = 0

    def __init__(
        self,
        stack: ExitStack,
        prefix: str,
        defaults: Options,
        entry: type[np.floating],
        motions: Vector | None = None,
    ) -> None:
        """`entry` is for rislab's own factor, and the rigid `motions` are for GAMG."""
        self._stack, self._prefix = stack.enter_context(ExitStack()), prefix
        self._defaults, self._entry, self._motions = defaults, entry, motions
        self._entries = -1.0

    def renew(self, matrix: Any, scale: Vector) -> None:
        # The increment's block has idle entries wherever the states alone couple two nodes.
        entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        if entries > self._entries:
            self._stack.close()
            self._entries, self._copy = entries, owned(self._stack, matrix.copy())
            options.declare_symmetric(self._copy)
            self._solver = factors.Preconditioner(
                self._stack, self._prefix, self._defaults, self._copy, self._entry
            )
        kinds = PETSc.Mat.Structure
        matrix.copy(self._copy, kinds.SAME if entries == self._entries else kinds.SUBSET)
        if self._motions is not None:
            attach_motions(self._copy, self._motions, scale)
        self._solver.renew()
        self.negatives = factors.negatives_at_the_bottom(self._solver.pc)

    def solve(self, rhs: Vector) -> Vector:
        return self._solver.solve(rhs)
