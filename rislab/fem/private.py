"""What rislab needs of DOLFINx's private names."""

from typing import Any

from dolfinx import fem


def holds(field: fem.Function, bc: fem.DirichletBC) -> bool:
    """Whether `bc` is on the space of `field`, or on a component of it."""
    return bool(field.function_space._cpp_object.contains(bc.function_space))


def takes_values_from(bc: fem.DirichletBC, source: fem.Function | fem.Constant) -> bool:
    return bc.g is source._cpp_object


def coefficients(form: fem.Form) -> list[Any]:
    """Those that the compiled form reads, with `x` and `function_space`."""
    return list(form._cpp_object.coefficients)
