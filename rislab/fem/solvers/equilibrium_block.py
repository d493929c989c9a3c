"""The preconditioner of the equilibrium fields. The increment and the equilibrium share it."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, factors, options
from rislab.fem.solvers.multigrid.cycle import Cycle
from rislab.fem.solvers.supports import attach_motions, rigid_motions
from rislab.system.ranks import Vector


class EquilibriumBlock:
    """Multigrid or a factor, of their block in some earlier Jacobian."""

    renewals = 0

    def __init__(self, stack: ExitStack, prefix: str, equilibrium: Unknowns) -> None:
        prefix += "further_"
        kind = Cycle if choice.has_own_cycle(equilibrium, prefix) else _OnCopy
        self.unknowns, self._solver = equilibrium, kind(stack, prefix, equilibrium)
        self.is_multigrid = choice.needs_multigrid(equilibrium, prefix)
        self.scale, self.solve = np.ones(equilibrium.size), self._solver.solve

    @property
    def negatives(self) -> int:
        """Eigenvalues of that block, or of a coarser level, that are not positive."""
        return self._solver.negatives

    def renew(self, block: Any, scale: Vector) -> None:
        """`block` has been scaled by `scale`."""
        self.scale, self.renewals = scale, self.renewals + 1
        options.declare_symmetric(block)
        self._solver.renew(block, scale)


class _OnCopy:
    """A factor, or one of PETSc's preconditioners. Those go on reading their matrix."""

    negatives = 0

    def __init__(self, stack: ExitStack, prefix: str, unknowns: Unknowns) -> None:
        self._stack, self._prefix = stack.enter_context(ExitStack()), prefix
        self._defaults = choice.for_equilibrium_block(unknowns, prefix)
        self._motions = None
        if choice.needs_multigrid(unknowns, prefix):
            self._motions = rigid_motions(unknowns, unknowns.fields, MpiRanks(unknowns.comm))[1]
        self._entries = -1.0

    def renew(self, block: Any, scale: Vector) -> None:
        # The increment's block has idle entries wherever the states alone couple two nodes.
        entries = block.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        if entries > self._entries:
            self._stack.close()
            self._entries = entries
            self._copy = owned(self._stack, block.copy())
            options.declare_symmetric(self._copy)
            self._solver = factors.Preconditioner(
                self._stack, self._prefix, self._defaults, self._copy, np.float32
            )
        kinds = PETSc.Mat.Structure
        block.copy(self._copy, kinds.SAME if entries == self._entries else kinds.SUBSET)
        if self._motions is not None:
            attach_motions(self._copy, self._motions, scale)
        self._solver.renew()
        self.negatives = factors.negatives_at_the_bottom(self._solver.pc)

    def solve(self, rhs: Vector) -> Vector:
        return self._solver.solve(rhs)
