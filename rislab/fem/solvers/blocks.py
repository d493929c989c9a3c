"""A block preconditioner for systems with further fields.

It is a block factorisation in three nested parts. Innermost are the further fields, with multigrid
or an old factor. Round them are the states, with an incomplete factor of the present active set.
Outermost is the patch that moves, solved exactly: there the fields are strongly coupled, and the
old factor is wrong.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.meshes.memory import factor_fits
from rislab.fem.solvers import options
from rislab.system.team import Indices, Mask, Vector


class _Part:
    """Some unknowns, and a solver for their block of the matrix."""

    def __init__(
        self,
        stack: ExitStack,
        matrix: Any,
        places: Indices,
        prefix: str,
        defaults: Mapping[str, str],
        width: int = 1,
    ) -> None:
        self.places, self._matrix, self._stack = places, matrix, stack
        first, last = matrix.getOwnershipRange()
        indices = (places + first).astype(PETSc.IntType)
        self._indices = self._owned(PETSc.IS().createGeneral(indices, matrix.comm))
        self._indices.setBlockSize(width)
        self._all = self._owned(PETSc.IS().createStride(last - first, first, 1, matrix.comm))
        self.block = self._owned(matrix.createSubMatrix(self._indices, self._indices))
        options.declare_symmetric(self.block)
        self._rows: Any = None
        self._b, self._y = map(self._owned, self.block.createVecs())
        self._whole = self._owned(matrix.createVecLeft())
        self.pc = self._owned(PETSc.PC().create(matrix.comm))
        self.pc.setOptionsPrefix(prefix)
        stack.enter_context(options.defaults(prefix, defaults))
        self.pc.setOperators(self.block)
        self.pc.setFromOptions()

    def _owned(self, petsc_object: Any) -> Any:
        self._stack.callback(petsc_object.destroy)
        return petsc_object

    def renew(self) -> None:
        self._matrix.createSubMatrix(self._indices, self._indices, self.block)
        options.clear_failure(self.pc, self.block, self.block)
        self.pc.setUp()

    def renew_rows(self) -> None:
        if self._rows is None:
            self._rows = self._owned(self._matrix.createSubMatrix(self._indices, self._all))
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
    further_negatives = 0
    """As `negatives_on_patch`, of the further fields or their coarsest level, when last renewed."""

    def __init__(
        self,
        stack: ExitStack,
        prefix: str,
        matrix: Any,
        unknowns: Unknowns,
        further: Unknowns,
        motions: Vector,
    ) -> None:
        """`matrix` is on the `unknowns`. The rigid `motions` are rows, on the `further` ones."""
        self._stack, self._prefix, self._matrix = stack, prefix, matrix
        self._unknowns, self._further_unknowns, self._motions = unknowns, further, motions
        self._places = further.within(unknowns)
        self.is_multigrid = options.needs_multigrid(further)
        self._further: _Part | None = None
        self._states: _Part | None = None
        self._patch: _Part | None = None
        self._patch_stack = stack.enter_context(ExitStack())
        self._marks: Mask | None = None
        self._scale = self._rescale = np.ones(further.size)
        self.has_states = unknowns.global_size > further.global_size
        self.fits_whole = factor_fits(unknowns)
        self._is_direct, self._random = False, np.random.default_rng(unknowns.comm.rank)
        self._vectors = matrix.createVecs()
        for vector in self._vectors:
            stack.callback(vector.destroy)

    def focus(self, marks: Mask | None) -> None:
        """On a new patch, or none."""
        self._patch_stack.close()
        self._marks, self._patch, self._is_direct = marks, None, False

    def focus_on_all(self) -> None:
        """That makes it a direct solver."""
        self.focus(np.ones(self._unknowns.size, dtype=bool))
        self._is_direct = True

    def renew(self, scale: Vector) -> None:
        """The solver of the further fields. The matrix has been scaled by `scale`."""
        further = self._further_unknowns
        if self._further is None:
            order = np.argsort(self._places) if len(further.groups) > 1 else slice(None)
            self._places, self._motions = self._places[order], self._motions[:, order]
            width = further.groups[0].width if len(further.groups) == 1 else 1
            defaults = options.further_defaults(further)
            prefix = self._prefix + "further_"
            self._further = _Part(self._stack, self._matrix, self._places, prefix, defaults, width)
        self._scale = scale[self._places]
        if self.is_multigrid:
            self._attach_motions(self._further.block)
        self._further.renew()
        if self.is_multigrid:
            coarse = self._further.pc.getMGCoarseSolve()
            pc = coarse.getPC()
            pc.setUp()
            self.further_negatives = options.negative_pivots(pc, or_zero=False)
            for each in (pc, coarse):
                each.destroy()
        else:
            self.further_negatives = options.negative_pivots(self._further.pc)

    def _attach_motions(self, block: Any) -> None:
        inverse = np.divide(1, self._scale, out=np.zeros_like(self._scale), where=self._scale > 0)
        # GAMG orthogonalises them on each aggregate, so a held unknown must not leave one empty.
        inverse[self._scale == 0] = self._unknowns.comm.allreduce(inverse.max(initial=0), max)
        vectors = []
        for motion in self._motions:
            vectors.append(vector := block.createVecLeft())
            vector.array_w[:] = motion * inverse
            for earlier in vectors[:-1]:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
        space = PETSc.NullSpace().create(vectors=vectors, comm=block.comm)
        block.setNearNullSpace(space)
        for each in (space, *vectors):
            each.destroy()

    def update(self, scale: Vector) -> None:
        """All else, for a new matrix."""
        unknowns, matrix = self._unknowns, self._matrix
        now = scale[self._places]
        alike = (now > 0) & (self._scale > 0)
        self._rescale = np.divide(self._scale, now, out=np.ones_like(now), where=alike)
        if self._states is None and self.has_states:
            places = np.setdiff1d(np.arange(unknowns.size), self._places)
            defaults = options.states_defaults(unknowns)
            self._states = _Part(self._stack, matrix, places, self._prefix + "states_", defaults)
        if self._patch is None and self._marks is not None:
            places = np.flatnonzero(self._marks)
            defaults = options.direct_defaults(unknowns, unknowns.comm.allreduce(len(places)))
            prefix = self._prefix + "moving_"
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
        return options.negative_pivots(self._patch.pc) if self._patch else 0

    def product(self, x: Vector) -> Vector:
        given, result = self._vectors
        given.array_w[:] = x
        self._matrix.mult(given, result)
        return np.array(result.array_r)

    def solve_for_noise(self, ksp: Any) -> int:
        """Returns the count of iterations."""
        force, result = self._vectors
        self._matrix.getDiagonal(force)
        force.array_w[:] = np.abs(force.array_r) ** 0.5 * self._random.normal(size=force.local_size)
        ksp.solve(force, result)
        return int(ksp.getIterationNumber())

    def apply(self, rhs: Vector) -> Vector:
        if self._patch and self._is_direct:
            return np.array(self._patch.solve(rhs))
        return self._patch.around(self._by_fields, rhs) if self._patch else self._by_fields(rhs)

    def _by_fields(self, rhs: Vector) -> Vector:
        return self._states.around(self._by_further, rhs) if self._states else self._by_further(rhs)

    def _by_further(self, rhs: Vector) -> Vector:
        assert self._further is not None
        solution, places, factor = np.zeros_like(rhs), self._places, self._rescale
        solution[places] = factor * self._further.solve(factor * rhs[places])
        return solution
