"""The energy's derivatives, derived and compiled."""

import functools
import math
import operator
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rislab.fem.assembly import amplitudes, dead_loads, forms
from rislab.fem.assembly.degree import polynomial_degree
from rislab.fem.assembly.unknowns import LinearForm, Unknowns
from rislab.fem.team import MpiTeam
from rislab.system.team import Vector, Work

_REMEMBERED = 4  # states, enough to span the quadrature of a step


def _variation(form: ufl.Form, unknowns: Unknowns, argument: Any) -> ufl.Form:
    pairs = zip(unknowns.fields, unknowns.split(argument), strict=True)
    terms = [ufl.derivative(form, field, direction) for field, direction in pairs]
    return expand_derivatives(functools.reduce(operator.add, terms))


def _hessian(energy: ufl.Form, unknowns: Unknowns, team: MpiTeam) -> list[fem.Form]:
    gradient = _variation(energy, unknowns, ufl.TestFunction(unknowns.space))
    return forms.compiled(_variation(gradient, unknowns, ufl.TrialFunction(unknowns.space)), team)


def _weighted(form: ufl.Form, weight: Any) -> ufl.Form:
    return ufl.Form(
        [
            each.reconstruct(
                each.integrand()
                * (ufl.avg(weight) if each.integral_type() == "interior_facet" else weight)
            )
            for each in form.integrals()
        ]
    )


class Derivatives:
    """Of an energy in a state, which is field 0, and in further fields."""

    def __init__(
        self,
        energy: ufl.Form,
        fields: Sequence[fem.Function],
        loads: Mapping[Any, float],
        team: MpiTeam,
    ) -> None:
        """`loads` gives the degree in t, between corners, of each constant that varies."""
        energy = forms.with_fixed_rules(energy)
        self.unknowns = unknowns = Unknowns(fields)
        self.further = Unknowns(fields[1:]) if fields[1:] else None
        self.hessian = _hessian(energy, unknowns, team)
        self.further_hessian = _hessian(energy, self.further, team) if self.further else []

        # The basis functions sum to one. So the energy is one more component of the gradient,
        # and a single pass over the cells gives both.
        space = unknowns.blocked_space(unknowns.width + 1)
        test = ufl.TestFunction(space)

        def with_gradient(form: ufl.Form) -> LinearForm:
            if form.empty():
                return LinearForm([], space)
            both = _variation(form, unknowns, test) + _weighted(form, test[unknowns.width])
            return LinearForm(forms.compiled(both, team), space)

        rest, terms = dead_loads.separate(energy, fields, loads)
        self._rest = with_gradient(rest)
        self._dead_loads = [(amplitude, with_gradient(form)) for amplitude, form in terms]
        integrands = (integral.integrand() for integral in rest.integrals())
        self._rest_is_steady = not any(amplitudes.depends_on(each, loads) for each in integrands)
        self.degree = math.inf
        if not self.further:
            gradient = _variation(energy, unknowns, test)
            self.degree = polynomial_degree(gradient, {fields[0]: 1, **loads})

    def begin(self, work: Work) -> None:
        """Start a run. The user may have changed any coefficient since the last."""
        self._work, self._time = work, math.nan
        self._recent: deque[tuple[Vector, float, Vector]] = deque(maxlen=_REMEMBERED)
        current = self.unknowns.read()
        self._load_vectors = [self._assemble(form, 0 * current) for _, form in self._dead_loads]
        self.unknowns.write(current)

    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        """This rank's share of the energy, and the gradient. The forms must hold the time `t`."""
        if t != self._time:
            self._time = t
            self._factors = [float(amplitudes.value_of(each)) for each, _ in self._dead_loads]
        known = [entry for entry in self._recent if entry[0] is x]
        _, energy, gradient = known[0] if known else (x, *self._assemble(self._rest, x))
        if self._rest_is_steady and not known:
            self._recent.append((x, energy, gradient))
        for factor, (offset, vector) in zip(self._factors, self._load_vectors, strict=True):
            energy += factor * (offset + float(vector @ x))
            gradient = gradient + factor * vector
        return energy, gradient

    def _assemble(self, form: LinearForm, x: Vector) -> tuple[float, Vector]:
        self._work.gradients += 1
        self.unknowns.write(x)
        table = form.assemble()
        return float(np.add.reduce(table[:, -1])), table[:, :-1].flatten()
