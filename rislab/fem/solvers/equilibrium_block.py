"""The preconditioner of the equilibrium fields. The increment and the equilibrium share it."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, options
from rislab.fem.solvers.multigrid.cycle import Cycle
from rislab.fem.solvers.multigrid.fallback import WithFallback
from rislab.fem.solvers.stored import OnCopy, Stored
from rislab.fem.solvers.supports import rigid_motions
from rislab.system.ranks import Vector


class EquilibriumBlock:
    """Multigrid or a factor, of their block in some earlier Jacobian."""

    renewals = 0
    fallback: WithFallback | None = None

    def __init__(self, stack: ExitStack, prefix: str, equilibrium: Unknowns) -> None:
        prefix += "further_"
        self.unknowns, self.is_multigrid = equilibrium, choice.needs_multigrid(equilibrium, prefix)
        self._solver: Stored
        if choice.has_own_cycle(equilibrium, prefix):
            cycle = Cycle(stack, prefix, equilibrium)
            self._solver = self.fallback = WithFallback(stack, prefix, equilibrium, cycle)
        else:
            ranks, motions = MpiRanks(equilibrium.comm), None
            if self.is_multigrid:
                motions = rigid_motions(equilibrium, equilibrium.fields, ranks)[1]
            defaults = choice.for_equilibrium_block(equilibrium, prefix)
            self._solver = OnCopy(stack, prefix, defaults, np.float32, motions)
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
