"""The user's thresholds, bounds and metric, turned into values at the nodes."""

from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.matrices import (
    BilinearForm,
    Entries,
    SparseMatrix,
    form_entries,
    petsc_entries,
)
from rislab.fem.assembly.unknowns import LinearForm, geometry_nodes
from rislab.fem.team import MpiTeam
from rislab.system.metric import bad_metric, checked_factor
from rislab.system.team import Vector


def _check_fixed(name: str, form: ufl.Form, varying: list[Any]) -> None:
    used = (*form.coefficients(), *form.constants())
    if forms.views(form, varying) or any(each is other for each in used for other in varying):
        raise InputError(
            f"{name} depends on time, a load or the state, which the method does not allow. "
            "Let it vary in space only."
        )


def at_nodes(name: str, value: Any, space: fem.FunctionSpace) -> Vector:
    """A number, a constant, a P1 function or a Python function of x, at the owned nodes."""
    size = space.dofmap.index_map.size_local
    if isinstance(value, fem.Function) and value.ufl_element() == space.ufl_element():
        values = np.empty(len(value.x.array))
        values[space.dofmap.list] = value.x.array[value.function_space.dofmap.list]
        return values[:size]
    if isinstance(value, fem.Constant):
        value = value.value
    elif callable(value) and not isinstance(value, ufl.core.expr.Expr):
        value = value(space.mesh.geometry.x[geometry_nodes(space)[:size]].T)
    if not isinstance(value, Real | np.ndarray) or np.asarray(value).shape not in ((), (size,)):
        raise InputError(
            f"{name} is not usable. Give a number, a function on the state's space, or a Python "
            "function of the coordinates x with one value a point."
        )
    return np.broadcast_to(np.asarray(value, dtype=float), size)


class Threshold:
    """One direction of the dissipation, integrated against each basis function."""

    def __init__(
        self, value: Any, space: fem.FunctionSpace, varying: list[Any], team: MpiTeam
    ) -> None:
        self._value, self._space = value, space
        self._is_ufl = isinstance(value, ufl.core.expr.Expr)
        if self._is_ufl:
            if value.ufl_shape:
                raise InputError("The dissipation threshold is not a scalar. Give a scalar one.")
            form = value * ufl.TestFunction(space) * ufl.dx(space.mesh)
            _check_fixed("The dissipation threshold", form, varying)
            self._form = LinearForm(forms.compiled(forms.with_fixed_rules(form), team), space)

    def assemble(self, mass: Vector, team: MpiTeam) -> Vector:
        if self._is_ufl:
            return self._form.assemble().flatten()
        with team.together():
            values = at_nodes("The threshold", self._value, self._space)
        return values * mass


class MetricSource:
    """V as the user gave it: a factor on the lumped mass, a bilinear form, or a PETSc matrix."""

    def __init__(
        self, value: Any, space: fem.FunctionSpace, varying: list[Any], team: MpiTeam
    ) -> None:
        self.factor: float | None = None
        self._operator: Any = value
        if isinstance(value, Real):
            self.factor = checked_factor(float(value))
        elif isinstance(value, ufl.Form) and _spaces(value) == [space, space]:
            _check_fixed("The metric", value, varying)
            self._operator = BilinearForm(forms.compiled(forms.with_fixed_rules(value), team))
        elif not all(team.gather(_is_matrix_on(value, space))):
            raise InputError(
                "metric is not usable. Give a positive number, or a bilinear form or an assembled "
                "PETSc matrix on the state's space."
            )

    def entries(self, width: int) -> Entries:
        """On the first of `width` unknowns at each node."""
        if isinstance(self._operator, PETSc.Mat):
            rows, columns, values = petsc_entries(self._operator)
        else:
            self._operator.assemble()
            rows, columns, values = form_entries(self._operator.matrix)
        return Entries(rows * width, columns * width, values.copy())


def _spaces(form: ufl.Form) -> list[Any]:
    return [argument.ufl_function_space() for argument in form.arguments()]


def _is_matrix_on(value: Any, space: fem.FunctionSpace) -> bool:
    size = space.dofmap.index_map.size_local
    return isinstance(value, PETSc.Mat) and value.assembled and value.getLocalSize() == (size, size)


def check_metric(matrix: SparseMatrix, free: Vector, team: MpiTeam) -> None:
    """V must be symmetric and positive on the nodes where `free` is 1."""
    a, b = np.random.default_rng(team.rank).normal(size=(2, len(free))) * free
    diagonal = matrix.diagonal()
    one_way, other_way, trace, constant, faults = team.sum(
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
        restricted, ksp = matrix.petsc.copy(), PETSc.KSP().create(team.comm)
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
