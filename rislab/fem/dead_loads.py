"""Terms of the energy that are a function of time times a linear functional of the fields.

Their vectors are assembled once. If nothing else depends on time, a new time costs no assembly.
"""

import functools
import math
import operator
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from rislab.fem.degree import polynomial_degree


def separate(
    energy: ufl.Form, fields: Sequence[fem.Function], varying: Collection[Any]
) -> tuple[ufl.Form, list[tuple[Any, ufl.Form]]]:
    """The rest of the energy, and each such term as its amplitude and its functional."""
    rest, loads = [], []
    for integral in energy.integrals():
        factors = list(_factors(integral.integrand()))
        timed = [factor for factor in factors if depends_on(factor, varying)]
        steady = [factor for factor in factors if not depends_on(factor, varying)]
        if timed and steady and all(map(_is_number, timed)):
            functional = ufl.Form([integral.reconstruct(functools.reduce(operator.mul, steady))])
            if polynomial_degree(functional, dict.fromkeys(fields, 1)) <= 1:
                loads.append((functools.reduce(operator.mul, timed), functional))
                continue
        rest.append(integral)
    return ufl.Form(rest), loads


def depends_on(expression: Any, terminals: Collection[Any]) -> bool:
    used = traverse_unique_terminals(expression)
    return any(each is other for each in used for other in terminals)


def value_of(amplitude: Any) -> float:
    try:
        return float(amplitude.evaluate((), {}, (), StackDict()))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


def _factors(expression: Any) -> Iterator[Any]:
    if isinstance(expression, ufl.classes.Product):
        for operand in expression.ufl_operands:
            yield from _factors(operand)
    else:
        yield expression


def _is_number(expression: Any) -> bool:
    """Whether it is the same everywhere, and built of what UFL can evaluate without a mesh."""
    kinds = (
        *(ufl.classes.Sum, ufl.classes.Product, ufl.classes.Division, ufl.classes.Power),
        *(ufl.classes.Sin, ufl.classes.Cos, ufl.classes.Exp, ufl.classes.Abs),
        *(ufl.classes.RealValue, fem.Constant),
    )
    return (
        isinstance(expression, kinds)
        and not expression.ufl_shape
        and all(map(_is_number, expression.ufl_operands))
    )
