"""Setting up PETSc's preconditioners, and what a factor that has failed does and does not tell."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.errors import SolveError
from rislab.fem.owning import owned
from rislab.fem.solvers.choice import OWN_FACTOR
from rislab.fem.solvers.cholesky.factor import Cholesky
from rislab.fem.solvers.options import WORKSPACE, Defaults
from rislab.system.ranks import Vector

LEAST_SHARE = 1e-6  # of one mode in a random force


class Preconditioner:
    """Of one matrix, with these defaults. It lives until `stack` closes."""

    def __init__(
        self,
        stack: ExitStack,
        prefix: str,
        values: Mapping[str, str],
        matrix: Any,
        entry: type[np.floating] = np.float64,
    ) -> None:
        """`entry` is the type in which rislab's own factor is stored."""
        self.pc, self._matrix = owned(stack, PETSc.PC().create(matrix.comm)), matrix
        self.pc.setOptionsPrefix(prefix)
        self._defaults = Defaults(stack, prefix, values)
        self.pc.setOperators(matrix)
        self.pc.setFromOptions()
        if values == OWN_FACTOR:
            install_own(self.pc, matrix, entry)
        self._force, self._solution = (owned(stack, each) for each in matrix.createVecs())

    def renew(self) -> None:
        set_up(self.pc, self._defaults, self._matrix, self._matrix)

    def solve(self, rhs: Vector) -> Vector:
        self._force.array_w[:] = rhs
        self.pc.apply(self._force, self._solution)
        return np.array(self._solution.array_r)


def install_own(pc: Any, matrix: Any, entry: type[np.floating] = np.float64) -> None:
    pc.setType("python")
    pc.setPythonContext(Cholesky(matrix, entry))


def set_up(pc: Any, defaults: Defaults, *operators: Any) -> None:
    """For new values of the `operators`. MUMPS gets more room if it needs it."""
    defaults.enforce()
    failure = _failure(pc)
    while True:
        if failure:  # PETSc would report it for ever
            pc.reset()
            pc.setOperators(*operators)
        pc.setUp()
        if (failure := _failure(pc)) != PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return
        if not defaults.widen_workspace():
            raise _lack_of_memory(pc)


def negative_pivots(pc: Any, or_zero: bool = True) -> int:
    """Of a Cholesky factor. Any other preconditioner shows none."""
    if pc.getType() == "python" and isinstance(own := pc.getPythonContext(), Cholesky):
        return own.negatives
    if pc.getType() != "cholesky":
        return 0
    if (failure := _failure(pc)) == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise _lack_of_memory(pc)
    count = 1
    if not failure:
        factor = pc.getFactorMatrix()
        count = int(sum(factor.getInertia()[: 1 + or_zero]))
        factor.destroy()
    # MUMPS tells the first rank only.
    return count if pc.comm.size == 1 else int(pc.comm.tompi4py().bcast(count))


def negatives_at_the_bottom(pc: Any) -> int:
    """Of a factor, or of that on the coarsest level of multigrid, where a zero does no harm."""
    with ExitStack() as stack:
        is_whole = True
        while pc.getType() in ("mg", "gamg"):
            pc, is_whole = owned(stack, owned(stack, pc.getMGCoarseSolve()).getPC()), False
            pc.setUp()
        return negative_pivots(pc, or_zero=is_whole)


def solve_for_noise(ksp: Any, random: np.random.Generator) -> int:
    """For a force with a share of each mode. Returns the count of iterations."""
    with ExitStack() as stack:
        matrix, _ = (owned(stack, each) for each in ksp.getOperators())
        force, result = (owned(stack, each) for each in matrix.createVecs())
        matrix.getDiagonal(force)
        force.array_w[:] = np.abs(force.array_r) ** 0.5 * random.normal(size=force.local_size)
        ksp.solve(force, result)
    return int(ksp.getIterationNumber())


def _failure(pc: Any) -> int:
    reasons = [int(pc.getFailedReason())]
    return max(reasons if pc.comm.size == 1 else pc.comm.tompi4py().allgather(reasons[0]), key=abs)


def _lack_of_memory(pc: Any) -> SolveError:
    return SolveError(
        "MUMPS has not enough memory or workspace for a factorisation. Use more machines or a "
        f"coarser mesh, or raise -{pc.getOptionsPrefix()}{WORKSPACE}, its spare room in per cent."
    )
