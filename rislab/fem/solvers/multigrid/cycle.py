"""A V-cycle as a preconditioner. GAMG finds its levels, and is then let go."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, factors
from rislab.fem.solvers.kernel import Kernel
from rislab.fem.solvers.multigrid.levels import Smoother, Transfer
from rislab.fem.solvers.supports import attach_motions, rigid_motions
from rislab.system.ranks import Vector


class Cycle:
    negatives = 0
    """Eigenvalues that its levels show the matrix to have. With none, the cycle is definite."""

    def __init__(self, stack: ExitStack, prefix: str, unknowns: Unknowns) -> None:
        """The `unknowns` are the displacement that is to be aggregated."""
        ranks = MpiRanks(unknowns.comm)
        self._kernel = Kernel(Path(__file__).with_name("blocks.c"), ranks, np.float32)
        self._motions = rigid_motions(unknowns, unknowns.fields, ranks)[1]
        self._prefix, self._stack = prefix, stack.enter_context(ExitStack())
        self._levels: list[tuple[Smoother, Transfer]] = []
        self._solve_coarsest: Callable[[Vector], Vector] = np.copy

    def renew(self, matrix: Any, scale: Vector, finer: tuple[Any, Any] | None = None) -> None:
        """`matrix` has been scaled by `scale`. A `finer` one comes with its interpolation."""
        self._levels, self._solve_coarsest = [], np.copy  # SNES solves once more after an error
        self._stack.close()
        attach_motions(matrix, self._motions, scale)
        with ExitStack() as stack:
            prefix = self._prefix + "levels_"
            gamg = factors.Preconditioner(stack, prefix, choice.for_levels(), matrix)
            gamg.renew()
            levels = [finer] if finer else []
            for k in range(gamg.pc.getMGLevels() - 1, 0, -1):
                levels.append((matrix, owned(stack, gamg.pc.getMGInterpolation(k))))
                below = owned(stack, gamg.pc.getMGSmoother(k - 1))
                matrix, _ = (owned(stack, each) for each in below.getOperators())
            smoothed = [
                (Smoother(self._stack, self._kernel, A), Transfer(self._stack, self._kernel, P))
                for A, P in levels
            ]
            matrix = owned(self._stack, matrix.copy())
        prefix = self._prefix + "coarsest_"
        coarsest = factors.Preconditioner(self._stack, prefix, choice.COARSEST, matrix)
        coarsest.renew()
        self._levels, self._solve_coarsest = smoothed, coarsest.solve
        counts = [int(smoother.is_indefinite) for smoother, _ in smoothed]
        self.negatives = max([factors.negative_pivots(coarsest.pc, or_zero=False), *counts])

    def solve(self, rhs: Vector, depth: int = 0) -> Vector:
        if depth == len(self._levels):
            return self._solve_coarsest(rhs)
        smoother, transfer = self._levels[depth]
        x, remainder = smoother.before(rhs)
        transfer.add_interpolated(self.solve(transfer.restricted(remainder), depth + 1), x)
        smoother.after(rhs, x)
        return x
