"""A block preconditioner for systems with equilibrium fields.

It is a block factorisation in three nested parts. Innermost are the equilibrium fields, with
multigrid or an old factor. Round them are the states, with an incomplete factor of the present
active set. Outermost is the patch that moves, solved exactly: there the fields are strongly
coupled, and the old factor is wrong.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.meshes.memory import factor_fits
from rislab.fem.owning import owned
from rislab.fem.solvers import choice, factors, options
from rislab.fem.solvers.equilibrium_block import EquilibriumBlock
from rislab.system.ranks import Indices, Mask, Vector


def _index_set(stack: ExitStack, matrix: Any, places: Indices) -> Any:
    indices = (places + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    return owned(stack, PETSc.IS().createGeneral(indices, matrix.comm))


class _Part:
    """Some unknowns, and a solver for their block of the matrix."""

    def __init__(
        self,
        stack: ExitStack,
        matrix: Any,
        places: Indices,
        prefix: str,
        defaults: Mapping[str, str],
    ) -> None:
        self.places, self._matrix, self._stack = places, matrix, stack
        first, last = matrix.getOwnershipRange()
        self._indices = _index_set(stack, matrix, places)
        self._all = owned(stack, PETSc.IS().createStride(last - first, first, 1, matrix.comm))
        self.block = owned(stack, matrix.createSubMatrix(self._indices, self._indices))
        options.declare_symmetric(self.block)
        self._rows: Any = None
        self._b, self._y = (owned(stack, each) for each in self.block.createVecs())
        self._whole = owned(stack, matrix.createVecLeft())
        self._solver = factors.Preconditioner(stack, prefix, defaults, self.block)
        self.pc = self._solver.pc

    def renew(self) -> None:
        self._matrix.createSubMatrix(self._indices, self._indices, self.block)
        self._solver.renew()

    def renew_rows(self) -> None:
        if self._rows is None:
            self._rows = owned(self._stack, self._matrix.createSubMatrix(self._indices, self._all))
        else:
            self._matrix.createSubMatrix(self._indices, self._all, self._rows)

    def solve(self, rhs: Vector) -> Vector:
        """The next call overwrites it."""
        self._b.array_w[:] = rhs
        self.pc.apply(self._b, self._y)
        return self._y.array_r

    def around(self, inner: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        """Eliminate this part, apply `inner` to what is left, and substitute back."""
        own = rhs[self.places]
        self.solve(own)
        self._rows.multTranspose(self._y, self._whole)
        solution = inner(rhs - self._whole.array_r)
        self._whole.array_w[:] = solution
        self._rows.mult(self._whole, self._b)
        solution[self.places] += self.solve(own - self._b.array_r)
        return solution


class BlockPreconditioner:
    def __init__(
        self,
        stack: ExitStack,
        prefix: str,
        matrix: Any,
        unknowns: Unknowns,
        equilibrium: EquilibriumBlock,
    ) -> None:
        """`matrix` is on the `unknowns`."""
        self._stack, self._prefix, self._matrix = stack, prefix, matrix
        self._unknowns, self.equilibrium = unknowns, equilibrium
        self._places = equilibrium.unknowns.within(unknowns)
        self._states: _Part | None = None
        self._patch: _Part | None = None
        self._patch_stack = stack.enter_context(ExitStack())
        self._marks: Mask | None = None
        self._scale, self._rescaled_for = np.ones(len(self._places)), -1
        self.has_states = unknowns.global_size > equilibrium.unknowns.global_size
        self.fits_whole = factor_fits(unknowns)
        self._is_direct = False
        self._vectors = [owned(stack, each) for each in matrix.createVecs()]

    def focus(self, marks: Mask | None) -> None:
        """On a new patch, or none."""
        self._patch_stack.close()
        self._marks, self._patch, self._is_direct = marks, None, False

    def focus_on_all(self) -> None:
        """That makes it a direct solver."""
        self.focus(np.ones(self._unknowns.size, dtype=bool))
        self._is_direct = True

    def renew(self, scale: Vector) -> None:
        """The solver of the equilibrium fields. The matrix has been scaled by `scale`."""
        with ExitStack() as stack:
            block = self._matrix
            if self.has_states:
                indices = _index_set(stack, block, self._places)
                first, *others = self.equilibrium.unknowns.groups
                indices.setBlockSize(1 if others else first.width)
                block = owned(stack, block.createSubMatrix(indices, indices))
            self.equilibrium.renew(block, scale[self._places])

    def update(self, scale: Vector) -> None:
        """All else, for a new matrix."""
        unknowns, matrix = self._unknowns, self._matrix
        self._scale, self._rescaled_for = scale[self._places], -1
        if self._states is None and self.has_states:
            places = np.setdiff1d(np.arange(unknowns.size), self._places)
            defaults = choice.for_states_block(unknowns)
            self._states = _Part(self._stack, matrix, places, self._prefix + "states_", defaults)
        if self._patch is None and self._marks is not None:
            places = np.flatnonzero(self._marks)
            prefix = self._prefix + "moving_"
            defaults = choice.direct(unknowns, unknowns.comm.allreduce(len(places)), prefix)
            self._patch = _Part(self._patch_stack, matrix, places, prefix, defaults)
        if self._patch and self._is_direct:
            self._patch.renew()
            return
        for part in (self._states, self._patch):
            if part is not None:
                part.renew()
                part.renew_rows()

    @property
    def negatives_on_patch(self) -> int:
        """Eigenvalues that are not positive. The whole matrix has at least as many."""
        return factors.negative_pivots(self._patch.pc) if self._patch else 0

    def product(self, x: Vector) -> Vector:
        given, result = self._vectors
        given.array_w[:] = x
        self._matrix.mult(given, result)
        return np.array(result.array_r)

    def apply(self, rhs: Vector) -> Vector:
        if self._patch and self._is_direct:
            return np.array(self._patch.solve(rhs))
        return self._patch.around(self._by_fields, rhs) if self._patch else self._by_fields(rhs)

    def _by_fields(self, rhs: Vector) -> Vector:
        return (
            self._states.around(self._by_equilibrium, rhs)
            if self._states
            else self._by_equilibrium(rhs)
        )

    def _by_equilibrium(self, rhs: Vector) -> Vector:
        equilibrium, now = self.equilibrium, self._scale
        if self._rescaled_for != equilibrium.renewals:
            alike, self._rescaled_for = (now > 0) & (equilibrium.scale > 0), equilibrium.renewals
            self._rescale = np.divide(equilibrium.scale, now, out=np.ones_like(now), where=alike)
        solution, places, factor = np.zeros_like(rhs), self._places, self._rescale
        solution[places] = factor * equilibrium.solve(factor * rhs[places])
        return solution
