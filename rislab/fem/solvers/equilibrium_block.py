"""The preconditioner of the equilibrium fields. The increment and the equilibrium share it."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.solvers import factors, options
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
        self.is_multigrid = options.needs_multigrid(equilibrium, self._prefix)
        self.scale = np.ones(equilibrium.size)
        self._block: Any = None
        self._twin: Any = None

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
        if self._twin is not None and not self.negatives:
            self._block.convert("baij", self._in_blocks)
            self._twin.renew()

    def _set_up(self, block: Any) -> None:
        stack = self._stack
        self._block = owned(stack, block.copy())
        options.declare_symmetric(self._block)
        self._b, self._y = (owned(stack, each) for each in block.createVecs())
        has_twin = options.gains_by_twin(self.unknowns, self._prefix)
        defaults = options.equilibrium_defaults(self.unknowns, self._prefix, has_twin)
        self._solver = factors.Preconditioner(stack, self._prefix, defaults, self._block)
        self._pc = self._solver.pc
        if has_twin:
            self._in_blocks = owned(stack, self._block.convert("baij", PETSc.Mat()))
            prefix, defaults = self._prefix + "twin_", options.twin_defaults()
            self._twin = factors.Preconditioner(stack, prefix, defaults, self._in_blocks)

    def solve(self, rhs: Vector) -> Vector:
        """The next call overwrites it."""
        by_twin = not (self._twin is None or self.negatives or self._twin.pc.getFailedReason())
        self._b.array_w[:] = rhs
        (self._twin.pc if by_twin else self._pc).apply(self._b, self._y)
        return self._y.array_r
