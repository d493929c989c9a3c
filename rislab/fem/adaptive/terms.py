"""The parts of an integrand that are given by position."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Condition, Conditional, Division, Indexed, Product, Sum
from ufl.corealg.traversal import traverse_unique_terminals

from rislab.fem.meshes.domain import ByRegion


class Term(NamedTuple):
    expression: Any  # a scalar that no field enters
    is_load: bool  # whether a load is a factor of it, or in it
    moves: bool  # whether its shape may change in time


def terms_of(integrand: Any, unknown: set[Any], is_load: Callable[[Any], bool]) -> list[Term]:
    """The largest such parts, without factors that are the same everywhere."""
    found: dict[Term, None] = {}
    seen, stack = set(), [(integrand, False)]
    while stack:
        if (entry := stack.pop()) in seen:
            continue
        seen.add(entry)
        part, is_loaded = entry
        leaves = set(traverse_unique_terminals(part))
        if not any(map(_is_positional, leaves - unknown)) or _is_coordinate(part):
            continue
        if isinstance(part, Product | Division):
            factors = [(each, set(traverse_unique_terminals(each))) for each in _factors(part)]
            plain = (own for _, own in factors if unknown.isdisjoint(own))
            is_loaded = is_loaded or any(is_load(leaf) for own in plain for leaf in own)
            stack += [(each, is_loaded) for each, _ in factors]
        elif isinstance(part, Sum) and unknown.isdisjoint(leaves) and any(map(is_load, leaves)):
            stack += [(each, True) for each in part.ufl_operands]
        elif not unknown.isdisjoint(leaves) or part.ufl_free_indices:
            stack += [(each, is_loaded) for each in part.ufl_operands]
        else:
            value = ufl.conditional(part, 1.0, 0.0) if isinstance(part, Condition) else part
            moves = any(map(is_load, leaves))
            if moves and isinstance(part, Conditional):  # it may be on at none of the times read
                stack += [(each, True) for each in part.ufl_operands[1:]]
            for k in np.ndindex(value.ufl_shape):
                found[Term(value[k] if k else value, is_loaded or moves, moves)] = None
    return list(found)


def _factors(part: Any) -> Iterator[Any]:
    for each in part.ufl_operands:
        yield from _factors(each) if isinstance(each, Product | Division) else [each]


def _is_positional(leaf: Any) -> bool:
    """A function by region is the same on all meshes."""
    is_function = isinstance(leaf, fem.Function) and not isinstance(leaf, ByRegion)
    return is_function or isinstance(leaf, ufl.SpatialCoordinate)


def _is_coordinate(part: Any) -> bool:
    """Which each cell has exactly, as the radius of a body of revolution."""
    whole = part.ufl_operands[0] if isinstance(part, Indexed) else part
    return isinstance(whole, ufl.SpatialCoordinate)
