"""The degree of a form as a polynomial in some of its functions and constants."""

import math
from collections.abc import Mapping
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor),
    *(classes.Grad, classes.Restricted, classes.Variable, classes.Conj, classes.Real),
)


def polynomial_degree(form: ufl.Form, variables: Mapping[Any, float]) -> float:
    """`variables` gives the degree of each part that varies. Infinite if not polynomial."""
    degrees: dict[Any, float] = {}
    integrands = [each.integrand() for each in apply_algebra_lowering(form).integrals()]
    for integrand in integrands:
        for node in unique_post_traversal(integrand):
            operands = [degrees[operand] for operand in node.ufl_operands]
            degrees[node] = variables.get(node) or (_degree(node, operands) if operands else 0)
    return max((degrees[integrand] for integrand in integrands), default=0)


def _degree(node: Any, operands: list[float]) -> float:
    if not any(operands) or isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Division) and not operands[1]:
        return operands[0]
    if isinstance(node, classes.Conditional) and not operands[0]:
        return max(operands)
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return exponent * operands[0]
    return math.inf
