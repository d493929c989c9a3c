"""A state with its dissipation and its bounds, turned into values at its nodes."""

import functools
import operator
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import Group, Unknowns, lives_on_cells, width_of
from rislab.fem.assembly.vectors import LinearForm
from rislab.fem.statement.accumulated import Accumulated, PathLength
from rislab.fem.team import MpiTeam
from rislab.system.dissipation import Norm, bounded_norm, check_model, check_thresholds
from rislab.system.resistance import L1Nodes, NormNodes, Resistance
from rislab.system.team import Mask, Vector


def at_nodes(name: str, value: Any, group: Group) -> Vector:
    """A number, a constant, a function of the same element or a Python function of x."""
    if isinstance(value, fem.Function) and value.ufl_element() == group.element:
        values = np.empty(len(value.x.array))
        values[group.dofmap.list] = value.x.array[value.function_space.dofmap.list]
        return values[: group.nodes]
    if isinstance(value, fem.Constant):
        value = value.value
    elif callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.Form):
        value = value(group.points.T.copy())
    if not isinstance(value, Real | np.ndarray) or np.asarray(value).shape not in (
        (),
        (group.nodes,),
    ):
        raise InputError(
            f"{name} is not usable. Give a number, a scalar function of the state's element, or a "
            "Python function of the coordinates x with one value a point."
        )
    return np.broadcast_to(np.asarray(value, dtype=float), group.nodes)


class Threshold:
    """One direction of a dissipation, integrated against each basis function."""

    varies = False

    def __init__(
        self, value: Any, sign: int, state: "State", loads: Collection[Any], fields: Collection[Any]
    ) -> None:
        """`sign` is that of the state's move. It may depend on the `fields`, and not on `loads`."""
        self._value, self._state = value, state
        self.is_infinite = isinstance(value, float) and value == np.inf
        self.written: ufl.Form | None = None
        self._form: LinearForm | None = None
        self._slope: LinearForm | None = None
        if isinstance(value, ufl.core.expr.Expr) and not value.ufl_shape:
            value = value * ufl.dx(state.group.mesh)
        if not isinstance(value, ufl.core.expr.Expr | ufl.Form):
            return
        if not isinstance(value, ufl.Form) or value.arguments():
            raise InputError("The dissipation threshold is not a scalar. Give a scalar one.")
        if lives_on_cells(state.group.element) and any(
            each.integral_type() != "cell" for each in value.integrals()
        ):
            raise InputError(
                "Dissipation on a boundary or an interface needs a P1 state. Give one."
            )
        if forms.uses(value, loads):
            raise InputError(
                "The dissipation threshold depends on time or a load, which the method does not "
                "allow. It may depend on space, the fields, and a PathLength or Rises of them."
            )
        self.written, used = value, value.coefficients()
        self.varies = forms.uses(value, fields) or any(isinstance(f, Accumulated) for f in used)
        form = forms.with_fixed_rules(forms.weighted(value, ufl.TestFunction(state.scalars)))
        self._form = LinearForm(form, state.scalars, state.team)

        # What the node's own move adds to its threshold. Newton's method takes that in.
        own = [(f, 1) for f in used if isinstance(f, PathLength) and f.source is state.function]
        own += [(f, sign) for f in used if f is state.function and not f.ufl_shape]
        if own and not form.empty():
            one = fem.Function(state.scalars)
            one.x.array[:] = 1.0
            slopes = (each * ufl.derivative(form, f, one) for f, each in own)
            slope = expand_derivatives(functools.reduce(operator.add, slopes))
            self._slope = LinearForm(slope, state.scalars, state.team)

    def assemble(self, mass: Vector) -> Vector:
        if self._form is not None:
            return self._form.assemble().flatten()
        with self._state.team.together():
            values = at_nodes("The threshold", self._value, self._state.group)
        return values * mass

    def slope(self) -> Vector | None:
        return None if self._slope is None else self._slope.assemble().flatten()


class State:
    def __init__(
        self,
        function: fem.Function,
        dissipation: Any,
        bounds: Any,
        unknowns: Unknowns,
        loads: Collection[Any],
        team: MpiTeam,
    ) -> None:
        self.function, self.team = function, team
        self.group, self.indices = unknowns.place(function)[0], unknowns.indices(function)
        self.bounds = check_model(dissipation, bounds)
        self.scalars = (
            self.group.blocked_space(()) if function.ufl_shape else function.function_space
        )
        mass = forms.with_fixed_rules(ufl.TestFunction(self.scalars) * ufl.dx)
        self.mass = LinearForm(mass, self.scalars, team)
        self.has_norm = isinstance(dissipation, Norm) and width_of(function) > 1
        if isinstance(dissipation, Norm):
            if dissipation.block is not None:
                raise InputError("block belongs to problems in R^n. On a mesh, leave it out.")
            if self.has_norm and any(each is not None for each in bounds):
                raise bounded_norm()
            sides = [dissipation.threshold] * (1 if self.has_norm else 2)
        else:
            sides = [dissipation.up, dissipation.down]
        self.thresholds = [
            Threshold(side, sign, self, loads, unknowns.fields)
            for side, sign in zip(sides, (1, -1), strict=False)
        ]


class Resistances:
    """Assembles the resistance of all states, for what the fields hold."""

    def __init__(self, states: Sequence[State], held: Mask, team: MpiTeam) -> None:
        self._states, self._held = states, held
        masses = [state.mass.assemble().flatten() for state in states]
        self._values = [
            [each.assemble(mass) for each in state.thresholds]
            for state, mass in zip(states, masses, strict=True)
        ]
        self.masses = masses
        self._lower, self._upper = np.full(len(held), -np.inf), np.full(len(held), np.inf)
        with team.together():
            for state, mass, values in zip(states, masses, self._values, strict=True):
                if not np.all(mass > 0):
                    raise InputError(
                        "The mesh has degenerate cells, of no volume, or the state's quadrature "
                        "rule has a weight that is not positive. Mesh it again, or change the rule."
                    )
                for threshold, each in zip(state.thresholds, values, strict=True):
                    if not threshold.varies:
                        check_thresholds(each)
                for limits, bound in zip((self._lower, self._upper), state.bounds, strict=True):
                    limits[state.indices] = at_nodes("A bound", bound, state.group)[:, None]

    def assemble(self) -> Resistance:
        sides, hardening = np.zeros((2, 2, len(self._held)))
        norms, hardens = [], False
        for state, mass, fixed in zip(self._states, self.masses, self._values, strict=True):
            for side, threshold in enumerate(state.thresholds):
                values = threshold.assemble(mass) if threshold.varies else fixed[side]
                if state.has_norm:
                    norms.append(NormNodes(state.indices, values))
                else:
                    sides[side, state.indices] = values[:, None]
                if (slope := threshold.slope()) is not None:
                    hardening[slice(None) if state.has_norm else side, state.indices] = slope[
                        :, None
                    ]
                    hardens = True
        up, down = np.where(self._held, np.inf, sides)
        l1 = L1Nodes(up, down, self._lower, self._upper)
        return Resistance(l1, tuple(norms), (hardening[0], hardening[1]) if hardens else None)
