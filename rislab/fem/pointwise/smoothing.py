"""A convex function with its kinks rounded off, by a share that can be taken to zero.

Each `abs`, `max`, `min` and root becomes Huber's function: a parabola near the kink, and unchanged
but for a constant elsewhere. So the projection is nearly linear in that share.
"""

import functools
from typing import Any

import ufl
from ufl import classes, conditional


def smoothed(scalar: Any, forces: list[Any], size: Any, share: Any) -> Any:
    """The `forces` are of about that `size`. At a `share` of 0 nothing changes."""

    @functools.cache
    def magnitude(node: Any) -> Any:
        """Of its terms in the forces, before they cancel. None if it has none."""
        if node in forces:
            return size
        parts = [magnitude(each) for each in node.ufl_operands]
        if all(each is None for each in parts):
            return None
        if isinstance(node, classes.Conditional):
            parts = parts[1:] if any(each is not None for each in parts[1:]) else [ufl.as_ufl(1.0)]
        elif isinstance(node, classes.Product | classes.Division | classes.Sqrt | classes.Power):
            pairs = zip(node.ufl_operands, parts, strict=True)
            sizes = (abs(each) if part is None else part for each, part in pairs)
            return node._ufl_expr_reconstruct_(*sizes)
        elif isinstance(node, classes.MathFunction | classes.Atan2):
            return ufl.as_ufl(1.0)
        return sum(each for each in parts if each is not None)

    def greater(a: Any, b: Any, width: Any) -> Any:
        rounded = (a + b) / 2 + (a - b) ** 2 / (4 * width)
        return conditional(abs(a - b) < width, rounded, conditional(a > b, a, b) - width / 4)

    def power(base: Any, exponent: Any, start: Any) -> Any:
        """Below `start` it follows its tangent, which passes through the origin if it is a root."""
        tangent = start**exponent + exponent * start ** (exponent - 1) * (base - start)
        whole = ufl.sqrt(base) if exponent == 0.5 else base**exponent
        lift = max(1 - exponent, 0) * start**exponent
        return conditional(base < start, tangent, whole) - lift

    @functools.cache
    def rebuilt(node: Any) -> Any:
        if node in forces or magnitude(node) is None:
            return node
        parts = [rebuilt(each) for each in node.ufl_operands]
        first = node.ufl_operands[0]
        if isinstance(node, classes.Abs):
            return greater(parts[0], -parts[0], share * magnitude(node))
        if isinstance(node, classes.MaxValue):
            return greater(parts[0], parts[1], share * magnitude(node))
        if isinstance(node, classes.MinValue):
            return -greater(-parts[0], -parts[1], share * magnitude(node))
        exponent = _exponent(node)
        if exponent == 2 and isinstance(first, classes.Sqrt):
            return rebuilt(first.ufl_operands[0])
        if 0 < exponent < 2 and exponent != 1:
            return power(parts[0], exponent, share ** max(1 / exponent, 1) * magnitude(first))
        return node._ufl_expr_reconstruct_(*parts)

    return rebuilt(scalar)


def _exponent(node: Any) -> float:
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        return float(node.ufl_operands[1])
    return 0.5 if isinstance(node, classes.Sqrt) else 1.0
