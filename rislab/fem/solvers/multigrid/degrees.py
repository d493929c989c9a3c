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
from rislab.fem.solvers import factors, options
from rislab.fem.solvers.linear import Linear, Reason
from rislab.fem.solvers.multigrid.cycle import Cycle
from rislab.fem.solvers.multigrid.fallback import WithFallback
from rislab.fem.solvers.reuse import MULTIGRID_COST, Reuse
from rislab.system.ranks import Vector, Work


class ByDegrees(Linear):
    finds_curvature = takes_proof = True

    def __init__(self, stack: ExitStack, prefix: str, jacobian: Any, unknowns: Unknowns) -> None:
        """The `unknowns` are one vector field."""
        self.operators, self.defaults = (jacobian, jacobian), {}
        self._solver = WithFallback(stack, prefix, unknowns, _ThroughP1(stack, prefix, unknowns))
        self._reuse = Reuse(2 * MULTIGRID_COST)
        self._random = np.random.default_rng(unknowns.comm.rank)

    def attach(self, ksp: Any, pc: Any, defaults: options.Defaults, work: Work) -> None:
        super().attach(ksp, pc, defaults, work)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        pc.setType("python")
        pc.setPythonContext(self)

    def apply(self, _pc: Any, rhs: Any, result: Any) -> None:
        """PETSc calls this."""
        result.array_w[:] = self._solver.solve(np.array(rhs.array_r))

    def update(self, scale: Vector, hessian_is_new: bool) -> None:
        self._scale = scale
        if self._reuse.wants_renewal(hessian_is_new):
            self._renew()

    def _renew(self) -> None:
        self._work.factorisations += 1
        self._solver.renew(self.operators[0], self._scale)
        self._reuse.renewed()
        if self._solver.negatives:
            self._reuse.discard()

    def _patience(self) -> float:
        if self._reuse.is_fresh and self._solver.patience < np.inf:
            return round(self._solver.patience * self._digits)
        return super()._patience()

    def improve(self) -> bool:
        is_indefinite = self._ksp.getConvergedReason() == Reason.DIVERGED_INDEFINITE_MAT
        has_stalled = self._ksp.getConvergedReason() == Reason.DIVERGED_MAX_IT
        if not (self._reuse.is_fresh or is_indefinite):
            self._reuse.old_one_failed()
        elif has_stalled and self._solver.patience < np.inf:
            self._solver.give_way()
        else:
            if self._reuse.is_fresh:
                self._reuse.discard()
            return False
        self._renew()
        return True

    def negative_eigenvalues(self) -> int:
        return self._solver.negatives

    def is_definite(self) -> bool | None:
        """As by fields: conjugate gradients solve for a random force only if J is definite."""
        if self._solver.negatives:
            return False
        self.aim_at(factors.LEAST_SHARE, own=True)
        self._work.curvature_iterations += factors.solve_for_noise(self._ksp, self._random)
        if self._ksp.getConvergedReason() > 0:
            return True
        if self._ksp.getConvergedReason() == Reason.DIVERGED_INDEFINITE_MAT:
            return False
        return self.is_definite() if self.improve() else None


class _ThroughP1:
    def __init__(self, stack: ExitStack, prefix: str, unknowns: Unknowns) -> None:
        (group,), mesh = unknowns.groups, unknowns.mesh
        linear = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (group.width,))))
        coarse = Unknowns([linear])
        self._cycle = Cycle(stack, prefix, coarse)

        nodes, vertices = group.dofmap.list, linear.function_space.dofmap.list
        places = np.empty(vertices.max(initial=-1) + 1, dtype=np.int64)
        places[vertices] = nodes[:, : vertices.shape[1]]
        self._of_vertices = unknowns.indices(group.fields[0])[places[: coarse.groups[0].nodes]]
        self._plain = owned(stack, _interpolation(unknowns, coarse))

    @property
    def negatives(self) -> int:
        return self._cycle.negatives

    def renew(self, matrix: Any, scale: Vector) -> None:
        """A held unknown has the scale zero, and no part in the coarse level."""
        coarse_scale = scale[self._of_vertices].ravel()
        with ExitStack() as stack:
            interpolation = owned(stack, self._plain.copy())
            columns, rows = (owned(stack, each) for each in interpolation.createVecs())
            rows.array_w[:] = np.divide(1, scale, out=0 * scale, where=scale > 0)
            columns.array_w[:] = coarse_scale
            interpolation.diagonalScale(rows, columns)
            coarse = owned(stack, matrix.ptap(interpolation))
            columns.array_w[:] = coarse_scale == 0
            coarse.setDiagonal(columns, PETSc.InsertMode.ADD_VALUES)
            options.declare_symmetric(coarse)
            self._cycle.renew(coarse, coarse_scale, finer=(matrix, interpolation))

    def solve(self, rhs: Vector) -> Vector:
        return self._cycle.solve(rhs)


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
