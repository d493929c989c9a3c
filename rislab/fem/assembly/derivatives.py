"""The energy's derivatives, derived and compiled."""

import copy
import functools
import operator
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, Self

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from rislab.fem.assembly import amplitudes, dead_loads, forms
from rislab.fem.assembly.degree import polynomial_degree
from rislab.fem.assembly.region import Region
from rislab.fem.assembly.unknowns import Group, Unknowns, lives_on_cells
from rislab.fem.assembly.vectors import LinearForm
from rislab.fem.ranks import MpiRanks
from rislab.system.ranks import Vector, Work

_REMEMBERED = 4  # states, enough to span the quadrature of a step
_REMEMBERED_TIMES = 32


def _variation(form: ufl.Form, group: Group, argument: Any) -> ufl.Form:
    if form.empty():
        return form
    pairs = zip(group.fields, group.split(argument), strict=True)
    terms = [ufl.derivative(form, field, direction) for field, direction in pairs]
    return expand_derivatives(functools.reduce(operator.add, terms))


class _EnergyAndGradient:
    """The basis functions sum to one, so the energy is one more component of the gradient.

    A single pass over the cells then gives both.
    """

    def __init__(self, form: ufl.Form, unknowns: Unknowns, ranks: MpiRanks) -> None:
        self._size = unknowns.size
        # A quadrature element would force its rule on all integrals, and one on cells has no
        # value at a vertex.
        at_points = bool(form.integrals_by_type("vertex"))
        fit = (g for g in unknowns.groups if not (at_points and lives_on_cells(g.element)))
        carrier = next((each for each in fit if not each.element.is_quadrature), None)
        self._parts: list[tuple[Group | None, bool, LinearForm]] = []
        for group in unknowns.groups:
            carries = group is carrier
            space = group.blocked_space((group.width + 1,)) if carries else group.space
            test = ufl.TestFunction(space)
            linear = _variation(form, group, test)
            if carries:
                linear += forms.weighted(form, test[group.width])
            self._parts.append((group, carries, LinearForm(linear, space, ranks)))
        if carrier is None:
            space = fem.functionspace(unknowns.mesh, ("Lagrange", 1))
            linear = forms.weighted(form, ufl.TestFunction(space))
            self._parts.append((None, True, LinearForm(linear, space, ranks)))

    def restricted(self, region: Region) -> Self:
        part = copy.copy(self)
        part._parts = [
            (g, carries, f.restricted(region.restricted)) for g, carries, f in self._parts
        ]
        return part

    def assemble(self) -> tuple[float, Vector]:
        energy, gradient = 0.0, np.empty(self._size)
        for group, carries, form in self._parts:
            table = form.assemble()
            if carries:
                energy = float(np.add.reduce(table[:, -1]))
            if group is not None:
                group.table(gradient)[:] = table[:, : group.width]
        return energy, gradient


class Derivatives:
    """Of an energy in some fields."""

    def __init__(
        self, energy: ufl.Form, unknowns: Unknowns, varying: Mapping[Any, float], ranks: MpiRanks
    ) -> None:
        """`varying` gives the degree in t, between corners, of all else that changes in a run."""
        self._energy = energy = forms.with_fixed_rules(energy)
        self.unknowns, self._varying, self._ranks = unknowns, varying, ranks
        rest, terms = dead_loads.separate(energy, unknowns.fields, varying)
        self.rest = rest
        """All but the dead loads."""
        self._rest = _EnergyAndGradient(rest, unknowns, ranks)
        self._dead_loads = [
            (each, _EnergyAndGradient(form, unknowns, ranks)) for each, form in terms
        ]
        integrands = (integral.integrand() for integral in rest.integrals())
        self._rest_is_steady = not any(amplitudes.depends_on(each, varying) for each in integrands)

    def _degree(self, form: ufl.Form) -> float:
        if form.empty():
            return 0
        return polynomial_degree(form, {**dict.fromkeys(self.unknowns.fields, 1), **self._varying})

    def gradient_degree(self) -> float:
        """As a polynomial along a straight line in time and all fields."""
        groups = self.unknowns.groups
        return max(
            self._degree(_variation(self._energy, g, ufl.TestFunction(g.space))) for g in groups
        )

    def degree_in(self, field: fem.Function) -> float:
        return polynomial_degree(self._energy, {field: 1})

    def diagonal(self, field: fem.Function) -> Vector:
        """Of the Hessian, for what the fields hold, with a row for each node of that field."""
        group, columns = self.unknowns.place(field)
        space = group.space
        if len(space.value_shape) > 1:  # FFCx has no diagonal for a tensor
            space = group.blocked_space((group.width,))
        gradient = _variation(self._energy, group, ufl.TestFunction(space))
        block = _variation(gradient, group, ufl.TrialFunction(space))
        return LinearForm(block, space, self._ranks).assemble()[:, columns]

    def hessian_block(self, rows: Group, columns: Group) -> tuple[list[fem.Form], bool]:
        """Its compiled forms, and whether it is the same throughout a run."""
        # DOLFINx's matrix takes square blocks only, so the narrower group gets idle components.
        width = max(rows.width, columns.width)
        test, trial = (
            g.space if g.width == width else g.blocked_space((width,)) for g in (rows, columns)
        )
        gradient = _variation(self._energy, rows, ufl.TestFunction(test))
        block = _variation(gradient, columns, ufl.TrialFunction(trial))
        return forms.compiled(block, self._ranks), self._degree(block) == 0

    def hessian_by_cells(self, group: Group) -> tuple[fem.FunctionSpace, list[fem.Form]] | None:
        """Its block for one group, on a space whose cells share no node. None if a term would."""
        if {each.integral_type() for each in self._energy.integrals()} - {"cell", "exterior_facet"}:
            return None
        element = basix.ufl.element(
            "Lagrange",
            group.mesh.basix_cell(),
            group.element.degree,
            group.element.lagrange_variant,
            shape=(group.width,),
            discontinuous=True,
        )
        space = fem.functionspace(group.mesh, element)
        gradient = _variation(self._energy, group, ufl.TestFunction(space))
        block = _variation(gradient, group, ufl.TrialFunction(space))
        return space, forms.compiled(block, self._ranks)

    def begin(self, work: Work) -> None:
        """Start a run. The user may have changed any coefficient since the last."""
        self._work = work
        self._amplitudes: dict[float, list[float]] = {}  # of the dead loads, at recent times
        self._recent: deque[tuple[Vector, float, Vector]] = deque(maxlen=_REMEMBERED)
        current = self.unknowns.read()
        self._load_vectors = [self._assemble(form, 0 * current) for _, form in self._dead_loads]
        self.unknowns.write(current)

    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        """This rank's share of the energy, and the gradient. The forms must hold the time `t`."""
        known = [entry for entry in self._recent if entry[0] is x]
        _, energy, gradient = known[0] if known else (x, *self._assemble(self._rest, x))
        if self._rest_is_steady and not known:
            self._recent.append((x, energy, gradient))
        for factor, (offset, vector) in zip(self._factors(t), self._load_vectors, strict=True):
            energy += factor * (offset + float(vector @ x))
            gradient = gradient + factor * vector
        return energy, gradient

    def _factors(self, t: float) -> list[float]:
        if t not in self._amplitudes:
            if len(self._amplitudes) >= _REMEMBERED_TIMES:
                del self._amplitudes[next(iter(self._amplitudes))]
            self._amplitudes[t] = [float(amplitudes.value_of(each)) for each, _ in self._dead_loads]
        return self._amplitudes[t]

    def dead_load_energies(
        self, times: list[float], states: list[Vector], set_time: Callable[[float], None]
    ) -> Vector:
        """This rank's share of them, with a row for each time and a column for each state."""
        factors = []
        for t in times if self._dead_loads else ():
            if t not in self._amplitudes:
                set_time(t)
            factors.append(self._factors(t))
        values = [[offset + vector @ x for x in states] for offset, vector in self._load_vectors]
        return np.array(factors) @ values if values else np.zeros((len(times), len(states)))

    def on_region(self, region: Region) -> Callable[[Vector], tuple[float, Vector]]:
        """As `evaluate`, for a region's unknowns: the integrals over cells, less dead loads."""
        part = self._rest.restricted(region)

        def evaluate(x: Vector) -> tuple[float, Vector]:
            region.write(x)
            energy, gradient = part.assemble()
            return energy, gradient[region.places]

        return evaluate

    def _assemble(self, form: _EnergyAndGradient, x: Vector) -> tuple[float, Vector]:
        self._work.gradients += 1
        self.unknowns.write(x)
        return form.assemble()
