"""From the user's UFL to compiled forms."""

import fcntl
import functools
import operator
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from rislab.errors import InputError, SetupError
from rislab.fem.team import MpiTeam
from rislab.output.files import writing

# These change rounding only. They keep NaN and infinity, and tie the cache to no processor.
_COMPILER_FLAGS = [
    *("-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros"),
    *("-fassociative-math", "-freciprocal-math"),
]


def prepared(form: ufl.Form) -> ufl.Form:
    """Fix each quadrature rule, so that derivatives are exactly those of the discrete energy."""
    tags = {
        integral.integral_type(): integral.subdomain_data()
        for integral in form.integrals()
        if integral.subdomain_data() is not None
    }
    integrals: list[ufl.Integral] = []
    for integral in form.integrals():
        kind, own_tags = integral.integral_type(), integral.subdomain_data()
        if integral.subdomain_id() not in ("everywhere", "otherwise"):
            if own_tags is None or own_tags is not tags[kind]:
                raise InputError(
                    f"The integral over subdomain {integral.subdomain_id()} has no mesh tags, or "
                    "other ones than its neighbours. Give all measures of a kind the same "
                    "subdomain_data, or use Domain.dx and Domain.ds."
                )
        # DOLFINx reads the tags of the first integral of a kind only.
        integrals += _with_fixed_rules(integral.reconstruct(subdomain_data=tags.get(kind)))
    return ufl.Form(integrals)


def _with_fixed_rules(integral: ufl.Integral) -> Iterator[ufl.Integral]:
    """Each term of a sum gets the rule that it needs, and not that of the highest."""
    integrand, metadata = integral.integrand(), integral.metadata()
    if "quadrature_degree" not in metadata and isinstance(integrand, ufl.classes.Sum):
        for term in integrand.ufl_operands:
            yield from _with_fixed_rules(integral.reconstruct(term))
        return
    expanded = expand_derivatives(integrand)
    needed = estimate_total_polynomial_degree(expanded)
    needed += compute_integrand_scaling_factor(integral)[1]
    metadata = {"quadrature_degree": needed, **metadata}
    varies = needed > 0 or extract_type(expanded, ufl.classes.Conditional)
    if metadata["quadrature_degree"] in (0, 1) and varies and "quadrature_rule" not in metadata:
        metadata |= _padded_midpoint_rule(integral)
    yield integral.reconstruct(metadata=metadata)


def _padded_midpoint_rule(integral: ufl.Integral) -> dict[str, Any]:
    """The midpoint rule with a second point, of no weight.

    FFCx takes whatever it evaluates at a single point for constant on the cell, and silently uses
    that value under the other rules of the same form.
    """
    cell = getattr(basix.CellType, integral.ufl_domain().ufl_cell().cellname)
    if integral.integral_type().endswith("_facet"):
        cell = basix.cell.subentity_types(cell)[-2][0]
    elif integral.integral_type() != "cell":
        return {}
    if cell == basix.CellType.point:
        return {}
    (point,), (weight,) = basix.make_quadrature(cell, 1)
    return {
        "quadrature_rule": "custom",
        "quadrature_points": np.array([point, 0.9 * point]),
        "quadrature_weights": np.array([weight, 0.0]),
    }


class _PowersAsProducts(MultiFunction):
    """C's `pow` costs more than the rest of a typical kernel."""

    expr = MultiFunction.reuse_if_untouched

    def power(self, original: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, ufl.classes.RealValue) and exponent.value() in range(3, 9):
            return functools.reduce(operator.mul, [base] * int(exponent.value()))
        return self.reuse_if_untouched(original, base, exponent)


def compiled(form: ufl.Form, team: MpiTeam) -> fem.Form | None:
    """Compile with optimisation. None stands for a form that is zero."""
    form = map_integrand_dags(_PowersAsProducts(), expand_derivatives(form))
    if form.empty():
        return None
    cache = dolfinx.jit.get_options()["cache_dir"] / "rislab"
    with _exclusive(cache, team):
        try:
            options = {"cache_dir": cache, "cffi_extra_compile_args": _COMPILER_FLAGS}
            return fem.form(form, jit_options=options)
        except Exception as error:
            raise SetupError(
                f"A form cannot be compiled ({error}). Check that it is valid UFL, and that a C "
                "compiler and Python's headers are installed."
            ) from error


@contextmanager
def _exclusive(cache: Path, team: MpiTeam) -> Iterator[None]:
    """Hold the cache, and clear the marks of killed compilations, which would time this one out."""
    with ExitStack() as stack:
        remedy = "Set XDG_CACHE_HOME to a folder with room for compiled forms"
        with writing(cache, team, remedy):
            if team.rank == 0:
                cache.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((cache / "lock").open("a"))
                with suppress(OSError):  # without locks, a mark may belong to a living process
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    names = {path.name for path in cache.iterdir()}
                    for name in names:
                        if name.endswith(".c") and f"{name}.cached" not in names:
                            (cache / name).unlink()
        yield


def reaction(energy: ufl.Form, field: fem.Function, bc: fem.DirichletBC) -> ufl.Form:
    """A probe for the force that holds `bc`: the energy's derivative in a shift of its values.

    For one component of the force, give a condition on that component alone.
    """
    if not holds(field, bc):
        raise InputError("The condition is not on the field's space. Give one of its own.")
    shift = fem.Function(field.function_space)
    shift.x.array[bc.dof_indices()[0]] = 1.0
    shift.x.scatter_forward()
    return expand_derivatives(ufl.derivative(prepared(energy), field, shift))


def holds(field: fem.Function, bc: fem.DirichletBC) -> bool:
    """Whether `bc` is on the space of `field`, or on a component of it."""
    return bool(field.function_space._cpp_object.contains(bc.function_space))
