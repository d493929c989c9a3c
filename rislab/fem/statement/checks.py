"""Checks of the arguments of a form problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import is_p1, is_real, scalar_element
from rislab.fem.contact.condition import Contact, tractions_in
from rislab.fem.statement import accumulated

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def _is_supported(field: fem.Function, is_state: bool) -> bool:
    whole = field.ufl_element()
    if whole.is_mixed or whole.is_symmetric or field.function_space.component():
        return False
    element = scalar_element(field)
    if element.is_quadrature:
        return is_state
    if is_real(element):
        return not is_state
    if element.family_name != "P":
        return False
    if is_state:
        return is_p1(element) or element.degree == 0
    return not element.discontinuous


def check_fields(fields: list[fem.Function], states: int) -> None:
    for number, field in enumerate(fields):
        role = "The state" if number < states else "An equilibrium field"
        if not isinstance(field, fem.Function) or any(field is other for other in fields[:number]):
            raise InputError(f"{role} is not a function of its own. Give a dolfinx.fem.Function.")
        space = field.function_space
        if not _is_supported(field, number < states):
            raise InputError(
                f"{role} has the unsupported element {field.ufl_element()}. A state may be P1, DG0 "
                "or on quadrature points, and an equilibrium field Real, or continuous Lagrange "
                "of any degree. Each is a scalar, a vector or a tensor without symmetry=True, on a "
                "space of its own."
            )
        if space.mesh is not fields[0].function_space.mesh:
            raise InputError(f"{role} is on another mesh than the state. Use one mesh.")
        if space.mesh.topology.cell_name() not in _CELLS or field.dtype != np.float64:
            raise InputError(
                f"{role} has {field.dtype} values on {space.mesh.topology.cell_name()} cells. "
                f"Use float64, and one of: {', '.join(_CELLS)}."
            )


def check_form(energy: Any) -> None:
    if not isinstance(energy, ufl.Form) or energy.arguments():
        raise InputError(
            "The energy is not a scalar UFL form. Multiply it by a measure such as dx, and use no "
            "test or trial function in it."
        )


def check_energy(energy: ufl.Form, fields: list[fem.Function]) -> None:
    for field in fields:
        if field not in energy.coefficients():
            raise InputError(
                f"The energy does not depend on the function {field.name!r}. Pass the very "
                "functions that it is written in."
            )
    if forms.views(energy, fields):
        raise InputError(
            "The energy uses a view of a field, such as u.sub(0), which UFL cannot differentiate. "
            "Write its components as u[0]."
        )


def checked_loads(time: Any, loads: Any, fields: list[fem.Function]) -> dict[Any, Any]:
    if not isinstance(time, fem.Constant) or time.ufl_shape:
        raise InputError("time is not a scalar constant. Give fem.Constant(mesh, 0.0).")
    valid = isinstance(loads, Mapping) and all(
        isinstance(target, fem.Constant | fem.Function)
        and callable(load)
        and not any(target is taken for taken in (time, *fields))
        for target, load in loads.items()
    )
    if not valid:
        raise InputError(
            "loads is not usable. Map each constant, other than time, to a function of t, "
            "as in {force: lambda t: 2 * t}."
        )
    return dict(loads)


def check_accumulated(
    quantities: list[accumulated.History], states: list[fem.Function], mesh: Any
) -> None:
    for each in quantities:
        if isinstance(each, accumulated.PathLength) and not any(each.source is z for z in states):
            raise InputError("A PathLength is not that of a state. Give it one of the states.")
        if each.function_space.mesh is not mesh:
            raise InputError("A history is on another mesh than the state. Use one mesh.")


def checked_contacts(contacts: list[Any], equilibrium: list[fem.Function]) -> list[Contact]:
    if not all(isinstance(each, Contact) for each in contacts):
        raise InputError("contact is not usable. Give a list of rislab.fem.Contact.")
    if any(each._u is not contacts[0]._u for each in contacts):
        raise InputError("The contacts are on different fields. Give all the one displacement.")
    if contacts and not any(contacts[0]._u is each for each in equilibrium):
        raise InputError("The field of a Contact is no equilibrium field. Give equilibrium=[u].")
    if len(set(map(id, contacts))) < len(contacts):
        raise InputError("A Contact is listed twice. Give each once.")
    return contacts


def check_tractions(deciding: list[Any], shown: list[Any], contacts: list[Contact]) -> None:
    if tractions_in(deciding):
        raise InputError(
            "The pressure and the shear of a contact follow from the forces, so no energy, "
            "threshold or history can use them. Use them in probes and outputs."
        )
    known = [id(f) for each in contacts for f in (each.pressure, each.shear)]
    if any(id(each) not in known for each in tractions_in(shown)):
        raise InputError(
            "A probe or an output uses a Contact that the problem lacks. Give contact=[contact]."
        )
