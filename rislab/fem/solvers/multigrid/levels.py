"""The matrices of a multigrid cycle, in single precision and in blocks of 3 × 3.

A cycle takes the time of reading them. Each rank keeps the blocks among its own unknowns for the
compiled kernel, and leaves the few that reach other ranks to PETSc.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rislab.fem.owning import owned
from rislab.fem.solvers.kernel import Kernel
from rislab.system.ranks import Indices, Mask, Vector

_ROUNDING = 1e-6  # of a block in single precision


class _Blocks:
    """This rank's rows of a PETSc matrix."""

    def __init__(self, matrix: Any) -> None:
        starts, columns, values = matrix.getValuesCSR()
        shape, values = (len(starts) - 1, matrix.getSize()[1]), values.astype(np.float32)
        self._table = sparse.csr_array((values, columns, starts), shape).tobsr((3, 3))
        first, last = (each // 3 for each in matrix.getOwnershipRangeColumn())
        self.rows = np.repeat(np.arange(shape[0] // 3), np.diff(self._table.indptr))
        self.columns, self.values = self._table.indices - first, self._table.data
        self.is_near = (self.columns >= 0) & (self.columns < last - first)

    def _starts(self, chosen: Mask) -> Indices:
        return np.searchsorted(self.rows[chosen], np.arange(len(self._table.indptr)))

    def for_kernel(self, chosen: Mask) -> dict[str, Any]:
        return {
            "count": len(self._table.indptr) - 1,
            "starts": self._starts(chosen).astype(np.int32),
            "columns": self.columns[chosen].astype(np.int32),
            "blocks": self.values[chosen],
        }

    def far(self) -> Any:
        """SciPy's matrix of those in the columns of other ranks."""
        is_far = ~self.is_near
        arrays = self.values[is_far], self._table.indices[is_far], self._starts(is_far)
        return sparse.bsr_array(arrays, self._table.shape, float, blocksize=(3, 3)).tocsr()


class _Across:
    """The entries that couple the ranks."""

    def __init__(self, stack: ExitStack, like: Any, entries: Any) -> None:
        entries.sort_indices()
        indices = (each.astype(PETSc.IntType) for each in (entries.indptr, entries.indices))
        matrix = PETSc.Mat().createAIJ(
            like.getSizes(), csr=(*indices, entries.data), comm=like.comm
        )
        self._matrix = owned(stack, matrix)
        self._right, self._left = (owned(stack, each) for each in matrix.createVecs())

    def times(self, x: Vector) -> Vector:
        self._right.array_w[:] = x
        self._matrix.mult(self._right, self._left)
        return self._left.array_r

    def transposed_times(self, x: Vector) -> Vector:
        self._left.array_w[:] = x
        self._matrix.multTranspose(self._left, self._right)
        return self._right.array_r


class Smoother:
    """Gauss-Seidel within each rank. Its two sweeps make a cycle symmetric and definite."""

    def __init__(self, stack: ExitStack, kernel: Kernel, matrix: Any) -> None:
        blocks, self._kernel = _Blocks(matrix), kernel
        self._arrays = blocks.for_kernel(blocks.is_near & (blocks.columns > blocks.rows))
        self._upper = kernel.struct("Rows", **self._arrays)
        diagonal, is_own = np.zeros((self._arrays["count"], 3, 3)), blocks.columns == blocks.rows
        diagonal[blocks.rows[is_own]] = blocks.values[is_own]
        diagonal = np.nan_to_num(diagonal, posinf=0.0, neginf=0.0)
        lowest, _, highest = np.linalg.eigvalsh(diagonal).T
        negatives = np.count_nonzero(lowest < -_ROUNDING * highest)
        self.is_indefinite = bool(matrix.comm.tompi4py().allreduce(negatives))
        """As far as the blocks on the diagonal show."""
        self._across = None
        if matrix.comm.size > 1:
            # With this on the diagonal, no sweep diverges for lack of the other ranks' new values.
            far = blocks.far()
            damping = abs(far).sum(axis=1) / 2
            diagonal[:, range(3), range(3)] += damping.reshape(-1, 3)
            own = sparse.eye_array(*far.shape, k=matrix.getOwnershipRange()[0], format="csr")
            self._across = _Across(stack, matrix, far - own.multiply(damping[:, None]).tocsr())
        self._inverses = _positive_inverses(diagonal)

    def before(self, force: Vector) -> tuple[Vector, Vector]:
        """A first solution, and what it leaves of the force."""
        x, passed = np.zeros((2, len(force)))
        self._kernel.call("sweep", self._upper, self._inverses, 0, force, x, passed)
        if self._across:
            passed += self._across.times(x)
        return x, -passed

    def after(self, force: Vector, x: Vector) -> None:
        if self._across:
            force = force - self._across.times(x)
        self._kernel.call("sweep", self._upper, self._inverses, 1, force, x, np.zeros_like(x))


def _positive_inverses(blocks: Vector) -> Vector:
    """An aggregate of few nodes leaves eigenvalues that are nil.

    Both sweeps then belong to one matrix with raised blocks, so the cycle stays symmetric.
    """
    values, axes = np.linalg.eigh(np.nan_to_num(blocks, posinf=0.0, neginf=0.0))
    least = _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    sizes = np.where(least > 0, np.maximum(np.abs(values), least), np.inf)
    return axes / sizes[:, None, :] @ axes.transpose(0, 2, 1)


class Transfer:
    """Between a level and the next coarser one."""

    def __init__(self, stack: ExitStack, kernel: Kernel, interpolation: Any) -> None:
        blocks, self._kernel = _Blocks(interpolation), kernel
        self._arrays = blocks.for_kernel(blocks.is_near)
        self._near = kernel.struct("Rows", **self._arrays)
        self._coarse_size = interpolation.getLocalSize()[1]
        is_parallel = interpolation.comm.size > 1
        self._across = _Across(stack, interpolation, blocks.far()) if is_parallel else None

    def restricted(self, force: Vector) -> Vector:
        coarse = np.zeros(self._coarse_size)
        self._kernel.call("add_transposed_product", self._near, force, coarse)
        return coarse + self._across.transposed_times(force) if self._across else coarse

    def add_interpolated(self, coarse: Vector, x: Vector) -> None:
        self._kernel.call("add_product", self._near, coarse, x)
        if self._across:
            x += self._across.times(coarse)
