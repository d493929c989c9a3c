"""Evaluating UFL expressions at points of the cells."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import scalar_element
from rislab.fem.ranks import MpiRanks
from rislab.system.ranks import Indices, Vector


def checked(expression: Any, what: str) -> Any:
    """It must have one value at each point of a cell."""
    if isinstance(expression, int | float):
        expression = ufl.as_ufl(expression)
    is_ufl = isinstance(expression, ufl.core.expr.Expr)
    if not is_ufl or expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
        raise InputError(
            f"{what} is not a UFL expression in the fields. Give one such as grad(u)[0, 0], with "
            "no test function and no free index."
        )
    kinds = ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted
    if any(ufl.algorithms.analysis.extract_type(expression, kind) for kind in kinds):
        raise InputError(
            f"{what} has values on facets only. Integrate it, as in f * ds, or write it without "
            "normals and jumps."
        )
    if len({_quadrature_element(each) for each in extract_coefficients(expression)} - {None}) > 1:
        raise InputError(
            f"{what} mixes fields on different quadrature points. Give all of them one rule."
        )
    return expression


def check_mesh(expression: Any, mesh: Any, what: str) -> None:
    if any(each is not mesh.ufl_domain() for each in ufl.domain.extract_domains(expression)):
        raise InputError(f"{what} belongs to another mesh. Write it in this problem's functions.")


def _quadrature_element(field: fem.Function) -> Any:
    element = scalar_element(field)
    return element if element.is_quadrature else None


def own_rule(expression: Any) -> tuple[Vector, Vector] | None:
    """The only points at which it has values, with their weights, if it has a field on such."""
    elements = filter(None, map(_quadrature_element, extract_coefficients(expression)))
    return next((each.custom_quadrature() for each in elements), None)


def rule_for_means(expression: Any, mesh: Any) -> tuple[Any, Any]:
    """Exact for an energy density in its fields."""
    fields = extract_coefficients(expression)
    degree = max((each.ufl_element().embedded_superdegree for each in fields), default=1)
    return own_rule(expression) or basix.make_quadrature(mesh.basix_cell(), 2 * max(degree, 1))


class AtPoints:
    """An expression, compiled for some points of the reference cell."""

    def __init__(self, expression: Any, points: Vector, mesh: Any) -> None:
        self._mesh, self._count, self.shape = mesh, len(points), expression.ufl_shape
        # The volume's factor comes along, and ties even a plain number to the mesh.
        parts = (
            [expression[index] for index in np.ndindex(self.shape)] if self.shape else [expression]
        )
        stacked = ufl.as_vector([*parts, abs(ufl.JacobianDeterminant(mesh))])
        self._width = len(stacked)
        with forms.compiler(MpiRanks(mesh.comm)) as options:
            self._compiled = fem.Expression(stacked, points, comm=mesh.comm, jit_options=options)

    def on(self, cells: Indices) -> tuple[Vector, Vector]:
        """The values by cell, point and component, and the volume's factor by cell and point."""
        values = np.empty((len(cells), self._count, self._width))
        if len(cells):
            values[:] = self._compiled.eval(self._mesh, cells.astype(np.int32)).reshape(
                values.shape
            )
        return values[:, :, :-1], values[:, :, -1]
