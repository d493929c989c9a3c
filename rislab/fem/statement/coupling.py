"""How thresholds and wear change with a move beyond its estimate, as a term in the energy.

An increment freezes them at an estimate of its end. This term is the quadratic that they leave
out, made symmetric. It and its gradient vanish at the estimate, so it moves no solution. But where
the dissipation is the rate of a function, as in ductile damage, it makes the Hessian exact.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero

from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import width_of
from rislab.fem.statement import forces
from rislab.fem.statement.accumulated import History, of_state
from rislab.fem.statement.states import State, Threshold


class Estimate:
    """Of a state at the end of the step, with the direction in which it gets there."""

    def __init__(self, state: State) -> None:
        self.state, self.function = state, state.function
        self.value, self.heading = (fem.Function(self.function.function_space) for _ in range(2))
        forbidden = [each.is_infinite for each in state.thresholds]
        # A node that can go only one way heads that way, even while it rests.
        self._at_rest = 0.0 if state.has_surface else float(forbidden[1]) - float(forbidden[0])

    def commit(self) -> None:
        self._origin = np.array(self.function.x.array)
        self.assume()

    def assume(self) -> None:
        """Take what the state holds."""
        self.value.x.array[:] = self.function.x.array
        width = width_of(self.function) if self.state.has_surface else 1
        moves = (self.function.x.array - self._origin).reshape(-1, width)
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        headings = moves / np.where(lengths > 0, lengths, 1.0) + self._at_rest * (lengths == 0)
        self.heading.x.array[:] = headings.ravel()

    def extra_length(self, sign: int | None = None) -> Any:
        """Of a move beyond the estimate, to first order. With `sign`, only of one that way."""
        heading, beyond = self.heading, self.function - self.value
        if sign is None or self.state.has_surface:
            return ufl.inner(heading, beyond)
        return ufl.inner(heading + sign * abs(heading), beyond) / 2


def coupling(
    states: Sequence[State], energy: ufl.Form, carriers: Sequence[History]
) -> tuple[ufl.Form | None, list[Estimate]]:
    """The term, and the estimates that it is written in. `carriers` stand in the `energy`."""
    estimates = [Estimate(state) for state in states] if len(states) > 1 or carriers else []
    integrals = [
        integral
        for own in estimates
        for threshold, sign in zip(own.state.thresholds, (1, -1), strict=False)
        for change in _changes(threshold, own, estimates)
        for integral in forms.weighted(change, own.extra_length(sign) / 2).integrals()
    ]
    integrals += [each for form in _wear(energy, carriers, estimates) for each in form.integrals()]
    return (ufl.Form(integrals), estimates) if integrals else (None, [])


def _changes(threshold: Threshold, own: Estimate, estimates: list[Estimate]) -> Iterator[ufl.Form]:
    """Of a threshold, as each other state moves beyond its estimate."""
    if threshold.written is None:
        return
    frozen = ufl.replace(threshold.written, {each.function: each.value for each in estimates})
    for other in estimates:
        for used in frozen.coefficients() if other is not own else ():
            if used is other.value:
                yield expand_derivatives(ufl.derivative(frozen, used, other.function - used))
            elif of_state(used, other.function):
                gain = used.slope * other.extra_length()
                yield expand_derivatives(ufl.derivative(frozen, used, gain))


def _wear(
    energy: ufl.Form, carriers: Sequence[History], estimates: list[Estimate]
) -> Iterator[ufl.Form]:
    """Half the work of the forces that the further length of each move takes away."""
    for own in estimates:
        histories = [each for each in carriers if each.source is own.function]
        worn = [each for each in histories if not isinstance(forces.by_length(each), Zero)]
        if not worn:
            continue
        frozen = ufl.replace(energy, {each.function: each.value for each in estimates})
        beyond = own.function - own.value
        work = ufl.derivative(frozen, own.value, beyond)
        for each in histories:
            work += ufl.derivative(frozen, each, forces.along(each, beyond))
        for each in worn:
            loss = forces.by_length(each) * own.extra_length() / 2
            yield expand_derivatives(ufl.derivative(expand_derivatives(work), each, loss))
