"""The factor as a preconditioner of PETSc. Each rank repeats the work on the interface."""

import ctypes
import functools
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import cython_blas

from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers.cholesky.analysis import analyse
from rislab.fem.solvers.kernel import Kernel
from rislab.system.ranks import Vector


class Cholesky:
    """Of symmetric matrices with the sparsity of the first. They need not be definite."""

    negatives = 0
    """The eigenvalues that are not positive."""

    def __init__(self, matrix: Any, entry: type[np.floating]) -> None:
        """L is rounded to that type of `entry`. The time of a solve is that of reading L."""
        self._comm = matrix.comm.tompi4py()
        source = Path(__file__).with_name("fronts.c")
        self._kernel = kernel = Kernel(source, MpiRanks(self._comm), entry)
        self._places, self._tables, self._stack_size = analyse(matrix, kernel)
        first, panel_start = self._tables["first"], self._tables["panel_start"]
        self._count, self._interior = len(first) - 1, int(first[-2])
        self._panels, self._signs = np.empty(panel_start[-1], entry), np.empty(first[-1])
        heights, widths = np.diff(self._tables["row_start"]), np.diff(first)
        self._part = np.empty(heights.max())
        self._greatest = (heights * widths).max(), (heights - widths).max() ** 2
        arrays = {"panels": self._panels, "signs": self._signs, **self._tables}
        self._fronts = kernel.struct("Fronts", count=self._count, gemm=_gemm(), **arrays)

    def setUp(self, pc: Any) -> None:
        """PETSc calls this when the matrix has changed."""
        values = pc.getOperators()[1].getValuesCSR()[2]
        panel, update, spare = map(np.empty, (*self._greatest, self._greatest[0]))
        stack = np.empty(self._stack_size), np.empty(self._count, dtype=np.int32)
        self._kernel.call("factorise", self._fronts, values, *stack, panel, update, spare)
        self._add_over_ranks(panel[: (len(self._signs) - self._interior) ** 2])
        self._kernel.call("factorise_interface", self._fronts, panel, spare)
        counted = self._signs[: self._interior if self._comm.rank else None]
        self.negatives = self._comm.allreduce(int(np.count_nonzero(counted <= 0)))

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        """PETSc calls this."""
        call, fronts, last = self._kernel.call, self._fronts, self._count - 1
        x = np.zeros(len(self._signs))
        x[self._places] = rhs.array_r
        call("forward", fronts, 0, last, x, self._part)
        self._add_over_ranks(x[self._interior :])
        call("forward", fronts, last, last + 1, x, self._part)
        call("backward", fronts, x, self._part)
        solution.array_w[:] = x[self._places]

    def _add_over_ranks(self, shares: Vector) -> None:
        if len(shares):
            self._comm.Allreduce(MPI.IN_PLACE, shares)


@functools.cache
def _gemm() -> int:
    """Its address in SciPy's BLAS."""
    capsule, text, thing = cython_blas.__pyx_capi__["dgemm"], ctypes.c_char_p, ctypes.py_object
    name = ctypes.PYFUNCTYPE(text, thing)(("PyCapsule_GetName", ctypes.pythonapi))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, thing, text)
    return int(address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule)))
