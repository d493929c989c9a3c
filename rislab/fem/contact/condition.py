"""Contact, as the user states it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import ufl
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import is_real, lives_on_cells, own_name, scalar_element


class Traction(fem.Function):
    """It is found from the forces, so no force can depend on it."""


class Contact:
    """Between a part of the boundary and a rigid obstacle, with Coulomb's friction.

    Args:
        u: The displacement: an equilibrium field of degree 1 or 2.
        measure: That part of the boundary, such as `ds(1)`. It may have a weight, as in `r * ds`.
        gap: A function from a place `x` to its distance from the obstacle, both in UFL. It is
            negative inside the obstacle, and may use the time and the loads.
        friction: The coefficient: a number, or a UFL scalar that may vary as a threshold may.
        motion: How far the obstacle's surface has moved: a UFL vector in the loads, or a function
            from `x` to one. Only friction needs it. Default: the shift that `gap` shows.

    Attributes:
        pressure: A function with the pressure on that boundary, for probes and outputs.
        shear: The same for the friction that the obstacle exerts on the body, as a vector.
    """

    def __init__(
        self,
        u: fem.Function,
        measure: ufl.Measure | ufl.Form,
        gap: Callable[[Any], Any],
        friction: Any = 0.0,
        *,
        motion: Any = None,
    ) -> None:
        _check_displacement(u)
        mesh, element = u.function_space.mesh, scalar_element(u)
        if not callable(gap) or isinstance(gap, ufl.core.expr.Expr):
            raise InputError("gap is not a function. Give one such as lambda x: x[1].")
        self._u, self._area, self._gap, self._motion = u, _area(measure, mesh), gap, motion
        self._friction = _checked_friction(friction)
        self.pressure = Traction(fem.functionspace(mesh, element), name="pressure")
        self.shear = Traction(u.function_space, name="shear")

    def __repr__(self) -> str:
        return f"Contact({own_name(self._u, 'u')}, friction={self._friction})"


def _check_displacement(u: Any) -> None:
    if not isinstance(u, fem.Function) or u.ufl_shape != (u.function_space.mesh.geometry.dim,):
        raise InputError(
            "Contact needs the displacement. Give the function itself, with a component for each "
            "axis of the mesh."
        )
    element = scalar_element(u)
    if lives_on_cells(element) or is_real(element) or element.degree > 2:
        raise InputError("Contact needs a Lagrange displacement of degree 1 or 2. Give one.")


def _area(measure: Any, mesh: Any) -> ufl.Form:
    area = measure
    if isinstance(measure, ufl.Measure):
        has_mesh = measure.ufl_domain() is not None
        area = 1.0 * (measure if has_mesh else measure(measure.subdomain_id(), domain=mesh))
    elif isinstance(measure, ufl.measure.MeasureSum):
        area = fem.Constant(mesh, 1.0) * measure
    is_form = isinstance(area, ufl.Form) and not area.arguments() and not area.empty()
    if not is_form or any(each.integral_type() != "exterior_facet" for each in area.integrals()):
        raise InputError(
            "The measure of a contact is not one of the boundary. Give one such as ds(1). Contact "
            "within a body, or between two that deform, is not supported."
        )
    return area


def _checked_friction(friction: Any) -> Any:
    try:
        coefficient = ufl.as_ufl(friction)
    except (TypeError, ValueError):
        coefficient = None
    is_scalar = isinstance(coefficient, ufl.core.expr.Expr) and not coefficient.ufl_shape
    if not is_scalar or (isinstance(friction, float) and not math.isfinite(friction)):
        raise InputError(f"friction is {friction!r}. Give a finite number, or a scalar in UFL.")
    return coefficient


def tractions_in(written: Iterable[Any]) -> list[Traction]:
    """In forms and expressions."""
    is_ufl = (each for each in written if isinstance(each, ufl.Form | ufl.core.expr.Expr))
    used = (f for each in is_ufl for f in ufl.algorithms.extract_coefficients(each))
    return [each for each in used if isinstance(each, Traction)]
