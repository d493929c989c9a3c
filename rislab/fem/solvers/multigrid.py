"""Multigrid for a displacement of higher order: smoothing there, then P1, then aggregation.

Aggregation alone does badly on P2, whose neighbours pull as well as push. This is for the tangent
from which the states on cells have been eliminated, and for the equilibrium beside it.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from rislab.fem.assembly.matrices import global_nodes
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, factors, options
from rislab.fem.solvers.linear import Whole
from rislab.fem.solvers.supports import attach_motions, rigid_motions
from rislab.system.ranks import Vector


class ByDegrees(Whole):
    def __init__(self, stack: ExitStack, jacobian: Any, unknowns: Unknowns) -> None:
        """The `unknowns` are one vector field."""
        super().__init__(stack, jacobian, choice.by_degrees())
        self._stack = stack
        (group,), mesh = unknowns.groups, unknowns.mesh
        linear = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (group.width,))))
        coarse = Unknowns([linear])
        self._motions = rigid_motions(coarse, coarse.fields, MpiRanks(mesh.comm))[1]

        nodes, vertices = group.dofmap.list, linear.function_space.dofmap.list
        places = np.empty(vertices.max(initial=-1) + 1, dtype=np.int64)
        places[vertices] = nodes[:, : vertices.shape[1]]
        self._of_vertices = unknowns.indices(group.fields[0])[places[: coarse.groups[0].nodes]]
        self._plain = owned(stack, _interpolation(unknowns, coarse))
        self._scaled = owned(stack, self._plain.copy())
        self._coarse: Any = None
        self._random = np.random.default_rng(mesh.comm.rank)

    def update(self, scale: Vector, hessian_is_new: bool) -> None:
        self._scale = scale
        super().update(scale, hessian_is_new)

    def _like(self, jacobian: Any) -> Any:
        """Smoothing takes the time of reading the matrix, and blocks need fewer indices."""
        return jacobian.convert("baij", PETSc.Mat())

    def _prepare(self, jacobian: Any, copy: Any) -> None:
        """A held unknown has the scale zero, and no part in the coarse level."""
        jacobian.convert("baij", copy)
        is_free = self._scale > 0
        is_coarse = is_free[self._of_vertices].ravel()
        with ExitStack() as stack:
            columns, rows = (owned(stack, each) for each in self._plain.createVecs())
            rows.array_w[:] = np.divide(1, self._scale, out=0 * self._scale, where=is_free)
            columns.array_w[:] = self._scale[self._of_vertices].ravel()
            self._plain.copy(self._scaled, PETSc.Mat.Structure.SAME)
            self._scaled.diagonalScale(rows, columns)
            is_first = self._coarse is None
            self._coarse = jacobian.ptap(self._scaled, self._coarse)
            columns.array_w[:] = ~is_coarse
            self._coarse.setDiagonal(columns, PETSc.InsertMode.ADD_VALUES)
            if is_first:
                options.declare_symmetric(owned(self._stack, self._coarse))
            attach_motions(self._coarse, self._motions, self._scale[self._of_vertices].ravel())
            self._pc.setMGInterpolation(1, self._scaled)
            owned(stack, self._pc.getMGCoarseSolve()).setOperators(self._coarse)

    def _renew(self) -> None:
        super()._renew()
        self._negatives = factors.negatives_at_the_bottom(self._pc)
        if self._negatives:
            self._reuse.discard()

    def negative_eigenvalues(self) -> int:
        """The whole has at least as many as its coarsest level."""
        return self._negatives or 0

    def is_definite(self) -> bool | None:
        """As by fields: conjugate gradients solve for a random force only if J is definite."""
        if self._negatives:
            return False
        self.aim_at(factors.LEAST_SHARE, own=True)
        self._work.curvature_iterations += factors.solve_for_noise(self._ksp, self._random)
        if self._ksp.getConvergedReason() > 0:
            return True
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
            return False
        return self.is_definite() if self.improve() else None


def _interpolation(fine: Unknowns, coarse: Unknowns) -> Any:
    (group,), (linear,) = fine.groups, coarse.groups
    weights = linear.element.tabulate(0, group.space.element.interpolation_points)[0]
    nodes, vertices = group.dofmap.list, global_nodes(linear.dofmap.index_map)[linear.dofmap.list]
    numbers, first = np.unique(nodes, return_index=True)
    cells, slots = np.divmod(first[numbers < group.nodes], nodes.shape[1])
    rows, columns = np.nonzero(np.abs(weights[slots]) > 1e-12)
    entries = weights[slots[rows], columns], (rows, vertices[cells[rows], columns])
    scalar = sparse.csr_array(entries, (group.nodes, coarse.global_size // group.width))
    table = sparse.kron(scalar, sparse.eye_array(group.width), format="csr")
    table.eliminate_zeros()
    indices = (each.astype(PETSc.IntType) for each in (table.indptr, table.indices))
    sizes = (fine.size, fine.global_size), (coarse.size, coarse.global_size)
    return PETSc.Mat().createAIJ(sizes, group.width, csr=(*indices, table.data), comm=fine.comm)
