"""How a history of a state acts in the energy.

The part of its rate that is linear in the state's change moves with the state, and so the energy
exerts a force through it. The part in the length only wears the energy down.
"""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rislab.errors import InputError
from rislab.fem.statement.accumulated import History, PathLength, of_state


def carriers(energy: ufl.Form, states: Sequence[fem.Function]) -> list[History]:
    """The histories of states that stand in the energy."""
    found = [each for each in energy.coefficients() if any(of_state(each, z) for z in states)]
    for each in energy.coefficients():
        is_misplaced = type(each) is History and not each.is_on_source
        if is_misplaced and any(each.source is z for z in states):
            raise InputError(
                "The energy depends on a history of a state that lives on another space, so its "
                "force on that state would be lost. Leave space out."
            )
    for each in found:
        if not each.has_direction:
            kind = "PathLength" if isinstance(each, PathLength) else "history of a length alone"
            raise InputError(
                f"The energy depends on a {kind}, and its derivative there would be lost. "
                "Put that derivative into the threshold, as in Norm(k + H * length)."
            )
        if not each.is_linear:
            raise InputError(
                "The energy depends on a history whose rate is not linear in the change and its "
                "length, so it exerts no definite force. Make it linear in the two, or use it in "
                "the threshold."
            )
    return found


def along(history: History, change: Any) -> Any:
    """The part of its rate that carries a force."""
    return ufl.as_ufl(history.rate(history, change, ufl.as_ufl(0)))


def by_length(history: History) -> Any:
    """The other part, per length."""
    return ufl.as_ufl(history.rate(history, ufl.zero(history.source.ufl_shape), ufl.as_ufl(1)))


def with_forces(energy: ufl.Form, histories: Sequence[History]) -> ufl.Form:
    """Each history follows its state beyond its anchor, to second order."""
    moved = {}
    for each in histories:
        first = along(each, each.source - each.anchor)
        moved[each] = each + first + expand_derivatives(ufl.derivative(first, each, first)) / 2
    return ufl.replace(energy, moved) if moved else energy
