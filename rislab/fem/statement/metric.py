"""The operator V as the user gave it."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.matrices import BilinearForm, Entries, SparseMatrix, petsc_entries
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.ranks import MpiRanks
from rislab.system.metric import bad_metric, checked_factor
from rislab.system.ranks import Vector


class MetricSource:
    """A factor on the lumped mass of each state, a bilinear form, or a PETSc matrix."""

    def __init__(
        self, value: Any, states: Sequence[fem.Function], varying: Collection[Any], ranks: MpiRanks
    ) -> None:
        self.factors: list[float] | None = None
        self._operator: Any = value
        space = states[0].function_space
        listed = value if isinstance(value, list | tuple) else [value] * len(states)
        single = len(states) == 1 and not states[0].ufl_shape
        if len(listed) == len(states) and all(isinstance(each, Real) for each in listed):
            self.factors = [checked_factor(float(each)) for each in listed]
        elif single and isinstance(value, ufl.Form) and _spaces(value) == [space, space]:
            if forms.uses(value, varying):
                raise InputError(
                    "The metric depends on time, a load or the state, which the method does not "
                    "allow. Let it vary in space only."
                )
            self._operator = BilinearForm(forms.compiled(forms.with_fixed_rules(value), ranks))
        elif not single or not all(ranks.gather(_is_matrix_on(value, space))):
            raise InputError(
                "metric is not usable. Give a positive number, or one for each state. For one "
                "scalar state, a bilinear form or an assembled PETSc matrix on its space will do."
            )

    def entries(self, unknowns: Unknowns) -> Entries:
        """The state is the first of the unknowns at its nodes."""
        group = unknowns.groups[0]
        if isinstance(self._operator, PETSc.Mat):
            return petsc_entries(self._operator, unknowns, group)
        self._operator.assemble()
        return self._operator.entries(unknowns, group, group)


def _spaces(form: ufl.Form) -> list[Any]:
    return [argument.ufl_function_space() for argument in form.arguments()]


def _is_matrix_on(value: Any, space: fem.FunctionSpace) -> bool:
    size = space.dofmap.index_map.size_local
    return isinstance(value, PETSc.Mat) and value.assembled and value.getLocalSize() == (size, size)


def check_metric(matrix: SparseMatrix, free: Vector, ranks: MpiRanks) -> None:
    """V must be symmetric and positive on the nodes where `free` is 1."""
    a, b = np.random.default_rng(ranks.rank).normal(size=(2, len(free))) * free
    diagonal = matrix.diagonal()
    one_way, other_way, trace, constant, faults = ranks.sum(
        a @ matrix.apply(b),
        b @ matrix.apply(a),
        np.abs(diagonal) @ free,
        free @ matrix.apply(free),
        np.count_nonzero(~(diagonal[free > 0] > 0)),
    )
    if not abs(one_way - other_way) <= 1e-12 * trace:
        raise bad_metric("symmetric")
    if faults or constant < 1e-14 * trace:
        raise bad_metric("positive definite")

    # Conjugate gradients on a random right-hand side meet any negative curvature.
    with ExitStack() as stack:
        restricted, ksp = matrix.petsc.copy(), PETSc.KSP().create(ranks.comm)
        rhs, solution = restricted.createVecs()
        for each in (restricted, ksp, rhs, solution):
            stack.callback(each.destroy)
        rhs.array_w[:] = free / np.sqrt(np.where(free > 0, diagonal, 1.0))
        restricted.diagonalScale(rhs, rhs)
        rhs.array_w[:] = 1 - free
        restricted.setDiagonal(rhs, PETSc.InsertMode.ADD_VALUES)
        rhs.array_w[:] = a
        ksp.setOperators(restricted)
        ksp.setType("cg")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=1e-10, max_it=5000)
        ksp.solve(rhs, solution)
        reasons = PETSc.KSP.ConvergedReason
        if ksp.getConvergedReason() in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_DTOL):
            raise bad_metric("positive definite")
