"""Terms of the energy that are a function of time times a linear functional of the fields.

Their vectors are assembled once, each with the rule of the integral that it came from. If nothing
else depends on time, a new time costs no assembly.
"""

import functools
import operator
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import ufl
from dolfinx import fem

from rislab.fem.assembly import forms
from rislab.fem.assembly.amplitudes import depends_on, is_amplitude
from rislab.fem.assembly.degree import polynomial_degree


def separate(
    energy: ufl.Form, fields: Sequence[fem.Function], varying: Collection[Any]
) -> tuple[ufl.Form, list[tuple[Any, ufl.Form]]]:
    """The rest of the energy, and each such term as its amplitude and its functional."""
    rest, loads = [], []
    for term in (term for integral in energy.integrals() for term in forms.terms(integral)):
        factors = list(_factors(term.integrand()))
        timed = [factor for factor in factors if depends_on(factor, varying)]
        steady = [factor for factor in factors if not depends_on(factor, varying)]
        if timed and steady and all(map(is_amplitude, timed)):
            functional = ufl.Form([term.reconstruct(functools.reduce(operator.mul, steady))])
            if polynomial_degree(functional, dict.fromkeys(fields, 1)) <= 1:
                loads.append((functools.reduce(operator.mul, timed), functional))
                continue
        rest.append(term)
    return ufl.Form(rest), loads


def _factors(expression: Any) -> Iterator[Any]:
    if isinstance(expression, ufl.classes.Product):
        for operand in expression.ufl_operands:
            yield from _factors(operand)
    else:
        yield expression
