"""The preconditioner of the equilibrium fields. The increment and the equilibrium share it."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.solvers import choice, factors, options
from rislab.fem.solvers.supports import attach_motions
from rislab.system.ranks import Vector


class EquilibriumBlock:
    """Multigrid or a factor, of their block in some earlier Jacobian."""

    negatives = 0
    """Eigenvalues of that block, or of its coarsest level, that are not positive."""
    renewals = 0

    def __init__(
        self, stack: ExitStack, prefix: str, equilibrium: Unknowns, motions: Vector
    ) -> None:
        """The rigid `motions` are rows."""
        self.unknowns, self._motions = equilibrium, motions
        self._stack, self._prefix = stack, prefix + "further_"
        self.is_multigrid = choice.needs_multigrid(equilibrium, self._prefix)
        self.scale = np.ones(equilibrium.size)
        self._block: Any = None

    def renew(self, block: Any, scale: Vector) -> None:
        """`block` has been scaled by `scale`."""
        if self._block is None:
            self._set_up(block)
        block.copy(self._block, PETSc.Mat.Structure.SAME)
        self.scale, self.renewals = scale, self.renewals + 1
        if self.is_multigrid:
            attach_motions(self._block, self._motions, scale)
        self._solver.renew()
        self.negatives = factors.negatives_at_the_bottom(self._pc)

    def _set_up(self, block: Any) -> None:
        stack = self._stack
        self._block = owned(stack, block.copy())
        options.declare_symmetric(self._block)
        self._b, self._y = (owned(stack, each) for each in block.createVecs())
        defaults = choice.for_equilibrium_block(self.unknowns, self._prefix)
        self._solver = factors.Preconditioner(
            stack, self._prefix, defaults, self._block, np.float32
        )
        self._pc = self._solver.pc

    def solve(self, rhs: Vector) -> Vector:
        """The next call overwrites it."""
        self._b.array_w[:] = rhs
        self._pc.apply(self._b, self._y)
        return self._y.array_r
