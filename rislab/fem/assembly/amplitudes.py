"""Parts of a form that are the same everywhere, such as `sin(t)`, evaluated without a mesh.

NumPy follows the same floating-point rules as the compiled form: an overflow is infinity.
"""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tanh: np.tanh,
    classes.Atan: np.arctan,
    classes.MaxValue: np.fmax,
    classes.MinValue: np.fmin,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
}


def depends_on(expression: Any, terminals: Collection[Any]) -> bool:
    used = traverse_unique_terminals(expression)
    return any(each is other for each in used for other in terminals)


def is_amplitude(expression: Any) -> bool:
    if type(expression) in _OPERATIONS:
        return all(map(is_amplitude, expression.ufl_operands))
    scalar = isinstance(expression, classes.RealValue | classes.Zero | fem.Constant)
    return scalar and not expression.ufl_shape and not expression.ufl_free_indices


def value_of(amplitude: Any, constant: Callable[[Any], Any] = lambda each: each.value) -> Any:
    """`constant` gives the value of each constant, or an array of values."""
    if isinstance(amplitude, fem.Constant):
        return constant(amplitude)
    if not amplitude.ufl_operands:
        return np.float64(float(amplitude))
    operands = (value_of(each, constant) for each in amplitude.ufl_operands)
    return _OPERATIONS[type(amplitude)](*operands)
