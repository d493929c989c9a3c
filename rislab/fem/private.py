"""What rislab needs of DOLFINx's private names."""

from typing import Any

import numpy as np
from dolfinx import fem

from rislab.system.ranks import Mask


def holds(field: fem.Function, bc: fem.DirichletBC) -> bool:
    """Whether `bc` is on the space of `field`, or on a component of it."""
    return bool(field.function_space._cpp_object.contains(bc.function_space))


def takes_values_from(bc: fem.DirichletBC, source: fem.Function | fem.Constant) -> bool:
    return bc.g is source._cpp_object


def varies_in_space(bc: fem.DirichletBC) -> bool:
    """Whether its value is a function, and no constant."""
    return hasattr(bc.g, "function_space")


def coefficients(form: fem.Form) -> list[Any]:
    """Those that the compiled form reads, with `x` and `function_space`."""
    return list(form._cpp_object.coefficients)


def on_cells(form: fem.Form, chosen: Mask) -> fem.Form | None:
    """A compiled form over the chosen ones of its cells. None if it is not one over cells."""
    whole, kind = form._cpp_object, fem.IntegralType.cell
    if form.integral_types != {kind}:
        return None
    kernels = []
    for k in range(form.num_integrals(kind, 0)):
        integral, cells = form.ufcx_form.form_integrals[k], whole.domains(kind, k)
        address = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        used = [i for i in range(len(whole.coefficients)) if integral.enabled_coefficients[i]]
        kernels.append((k, address, cells[chosen[cells]], np.array(used, dtype=np.int8)))
    part = type(whole)(
        whole.function_spaces,
        {kind: kernels},
        whole.coefficients,
        whole.constants,
        whole.needs_facet_permutations,
        [],
        whole.mesh,
    )
    return fem.Form(part, form.ufcx_form, module=form.module)
