"""A state with its dissipation and its bounds, turned into values at its nodes."""

import functools
import operator
from collections.abc import Collection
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
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.accumulated import History, of_state
from rislab.fem.statement.surfaces import StatedSurface, Yield
from rislab.system.dissipation import L1, Norm, Projection, bounded_norm, check_model
from rislab.system.ranks import Vector

_STAND_IN, _ENDLESS = 1e150, 1e100  # for infinity, and what is left of it in any unit of volume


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

    def __init__(self, value: Any, sign: int, state: "State", changing: Collection[Any]) -> None:
        """`sign` is that of the state's move. `changing` are the time, the loads and the fields."""
        self.given, self._state = value, state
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
        self.written, used = value, value.coefficients()
        self._data = [f.x.array for f in used] + [each.value for each in value.constants()]
        value = ufl.replace(value, {ufl.as_ufl(np.inf): ufl.as_ufl(_STAND_IN)})
        self.varies = forms.uses(value, changing) or any(isinstance(f, History) for f in used)
        form = forms.with_fixed_rules(forms.weighted(value, ufl.TestFunction(state.scalars)))
        self._form = LinearForm(form, state.scalars, state.ranks)

        # What the node's own move adds to its threshold. Newton's method takes that in.
        own = [(f, f.slope) for f in used if of_state(f, state.function)]
        own += [(f, sign) for f in used if f is state.function and not f.ufl_shape]
        if own and not form.empty():
            one = fem.Function(state.scalars)
            one.x.array[:] = 1.0
            slopes = (ufl.derivative(form, f, each * one) for f, each in own)
            slope = expand_derivatives(functools.reduce(operator.add, slopes))
            # A power law has no finite slope at zero, and would spoil its whole cell.
            slope = ufl.replace(slope, {f: f + 1 / _STAND_IN**2 for f, _ in own if not f.ufl_shape})
            self._slope = LinearForm(slope, state.scalars, state.ranks)

    def assemble(self, mass: Vector) -> Vector:
        if self._form is not None:
            values = self._assemble(self._form)
            return np.where(values > _ENDLESS, np.inf, values)
        with self._state.ranks.together():
            values = at_nodes("The threshold", self.given, self._state.group)
        return values * mass

    def slope(self) -> Vector | None:
        """Zero where it is infinite. The iteration on the thresholds then starts from above."""
        if self._slope is None:
            return None
        values = self._assemble(self._slope)
        return np.where(np.abs(values) < _ENDLESS, values, 0.0)

    def _assemble(self, form: LinearForm) -> Vector:
        """Infinity times a basis function's zero would be NaN, so a large number stands in."""
        endless = [(array, array == np.inf) for array in self._data]
        try:
            for array, places in endless:
                array[places] = _STAND_IN
            return form.assemble().flatten()
        finally:
            for array, places in endless:
                array[places] = np.inf


class State:
    def __init__(
        self,
        function: fem.Function,
        dissipation: Any,
        bounds: Any,
        unknowns: Unknowns,
        loads: Collection[Any],
        ranks: MpiRanks,
    ) -> None:
        self.function, self.ranks = function, ranks
        self.group, self.indices = unknowns.place(function)[0], unknowns.indices(function)
        self.bounds = check_model(dissipation, bounds)
        self.scalars = (
            self.group.blocked_space(()) if function.ufl_shape else function.function_space
        )
        mass = forms.with_fixed_rules(ufl.TestFunction(self.scalars) * ufl.dx)
        self.mass = LinearForm(mass, self.scalars, ranks)
        is_norm = isinstance(dissipation, Norm)
        self.has_surface = width_of(function) > 1 if is_norm else not isinstance(dissipation, L1)
        """Whether the components of a node share one stable set."""
        if getattr(dissipation, "block", None) is not None:
            raise InputError("block belongs to problems in R^n. On a mesh, leave it out.")
        if self.has_surface and any(each is not None for each in bounds):
            raise bounded_norm()
        changing, sides = [*loads, *unknowns.fields], []
        self.surface: StatedSurface | None = None
        if isinstance(dissipation, Yield | Projection):
            self.surface = StatedSurface(dissipation, function, self.scalars, changing, ranks)
        elif is_norm:
            sides = [dissipation.threshold] * (1 if self.has_surface else 2)
        else:
            sides = [dissipation.up, dissipation.down]
        self.thresholds = [
            Threshold(side, sign, self, changing)
            for side, sign in zip(sides, (1, -1), strict=False)
        ]

    @property
    def written(self) -> list[ufl.Form]:
        """All UFL in its dissipation."""
        if self.surface:
            return self.surface.written
        return [each.written for each in self.thresholds if each.written is not None]

    @property
    def varies(self) -> bool:
        return self.surface.varies if self.surface else any(each.varies for each in self.thresholds)
