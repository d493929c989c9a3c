"""UFL at a single node, compiled into a C function of an array of numbers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from rislab.errors import InputError, RislabError
from rislab.fem.assembly import forms
from rislab.fem.ranks import MpiRanks

_NOWHERE = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
_COMPARING = ufl.classes.Condition


def placeholder(shape: tuple[int, ...], kind: type = ufl.Constant) -> Any:
    """For an argument of a user's function."""
    return kind(_NOWHERE, shape)


def called(function: Callable[..., Any], arguments: Sequence[Any], what: str, of: str) -> Any:
    """The UFL that a user's function gives."""
    try:
        expression = ufl.as_ufl(function(*arguments))
        is_value = isinstance(expression, ufl.core.expr.Expr) and not expression.ufl_free_indices
        if is_value and not isinstance(expression, _COMPARING):
            return expression
        raise TypeError("it is a comparison or a form, or has a free index")
    except RislabError:
        raise
    except Exception as error:
        raise InputError(
            f"{what} failed ({type(error).__name__}: {error}). It must take {of} as UFL, and "
            "return UFL: use ufl.sqrt and ufl.max_value, and not those of Python or NumPy."
        ) from error


def components(expression: Any) -> list[Any]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


class Formula:
    """Scalars in the `inputs`: some arguments, then the `parameters`, then some spare ones.

    The parameters are its greatest parts that hold no argument. Numbers are among them, so that
    other values need no new compilation.
    """

    def __init__(self, expression: Any, arguments: Sequence[Any], spare: int = 0) -> None:
        scalars = [expand_indices(expand_derivatives(each)) for each in components(expression)]
        variables = [each for argument in arguments for each in components(argument)]
        self.width = len(variables)
        numbers = {each: k for k, each in enumerate(variables)}
        varying = set(variables)
        nodes = list(dict.fromkeys(n for each in scalars for n in unique_post_traversal(each)))
        for node in nodes:
            if any(each in varying for each in node.ufl_operands):
                varying.add(node)
        parameters: list[Any] = []

        def collect(node: Any) -> Any:
            parameters.append(node)
            return node

        _rebuilt(scalars, dict(zip(variables, variables, strict=True)), varying, collect)
        self.parameters = parameters
        self.inputs = placeholder((self.width + len(parameters) + spare,))
        slots = iter(range(self.width, self.width + len(parameters)))
        known = {each: self.inputs[k] for each, k in numbers.items()}
        self.scalars = _rebuilt(scalars, known, varying, lambda _: self.inputs[next(slots)])


def _rebuilt(
    scalars: list[Any], known: dict[Any, Any], varying: set[Any], parameter: Callable[[Any], Any]
) -> list[Any]:
    @functools.cache
    def rebuilt(node: Any) -> Any:
        if node in known:
            return known[node]
        if isinstance(node, ufl.classes.Zero):
            return node
        if node not in varying and not isinstance(node, _COMPARING):
            return parameter(node)
        if isinstance(node, ufl.classes.Power):
            base, exponent = node.ufl_operands
            if isinstance(exponent, ufl.classes.RealValue):
                return rebuilt(base) ** exponent
        return node._ufl_expr_reconstruct_(*map(rebuilt, node.ufl_operands))

    return [rebuilt(each) for each in scalars]


def address(scalars: Sequence[Any], inputs: Any, ranks: MpiRanks) -> int:
    """Of FFCx's kernel, which adds the `scalars` to an array."""
    # The last entry keeps the inputs in the kernel, even if no scalar uses them.
    stacked = ufl.as_vector([*scalars, inputs[0]])
    with forms.compiler(ranks) as options:
        compiled, module, _ = dolfinx.jit.ffcx_jit(
            ranks.comm, (stacked, np.zeros((1, 1))), jit_options=options
        )
    return int(module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))
