"""The thresholds and bounds of all states, assembled at their nodes."""

import math
from dataclasses import replace

import numpy as np

from rislab.errors import InputError, StepFailure
from rislab.fem.assembly import forms
from rislab.fem.fields import Fields
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.fem.statement.states import State, at_nodes
from rislab.system.dissipation import check_thresholds
from rislab.system.energy import Point
from rislab.system.nodal import Box, Dissipation, NodalDissipation, Surface
from rislab.system.projected import Projected
from rislab.system.ranks import Mask, Vector
from rislab.system.stable_sets import Ball

_NOT_CONVEX = (
    "a dissipation threshold is negative or not finite. Keep it at 0 or more for all states; that "
    "of one direction of L1 may be as far below 0 as the other's is above"
)


class FormDissipation(Dissipation):
    def __init__(self, statement: Statement, fields: Fields, ranks: MpiRanks) -> None:
        states, coordinates = statement.states, fields.coordinates
        held, self._ties, self._contacts = coordinates.held, coordinates.ties, coordinates.contacts
        self._states, self._fields, self._held, self._ranks = states, fields, held, ranks
        self._states_vary = any(state.varies for state in states)
        self.varies = self._states_vary or bool(self._contacts)
        if self._contacts:
            self.coulomb = self._contacts.unknowns
        self.hardens_projected = any(_hardens(state, statement) for state in states)
        self.masses = [state.mass.assemble().flatten() for state in states]
        self._fixed = [
            [each.assemble(mass) for each in state.thresholds]
            for state, mass in zip(states, self.masses, strict=True)
        ]
        self._bounds = np.full(len(held), -np.inf), np.full(len(held), np.inf)
        with ranks.together():
            for each in zip(states, self.masses, self._fixed, strict=True):
                self._read(*each)
        if ties := self._ties:
            lower, upper = self._bounds
            self._bounds = ties.combined(lower, np.maximum), ties.combined(upper, np.minimum)
        self._sets = [self._first_set(*each) for each in zip(states, self.masses, strict=True)]
        super().__init__(self._assemble())
        with ranks.together():
            self.initial.check(fields.initial_unknowns)
            if not self.initial.is_convex:
                raise InputError(f"At the initial state {_NOT_CONVEX}.")
        self._latest: tuple[float, Vector | None, NodalDissipation] = math.nan, None, self.initial

    @property
    def initial(self) -> NodalDissipation:
        """With the bounds of the present chart."""
        return self._contacts.friction.added(self.stated, 0.0) if self._contacts else self.stated

    def _with_images(self, state: State, values: Vector) -> Vector:
        """For each node, the sum over its periodic images."""
        return self._ties.on(state.indices[:, 0]).combined(values) if self._ties else values

    def _parameters(self, state: State, mass: Vector) -> Vector:
        """Of its stable set. Periodic images share their mean."""
        assert state.surface is not None
        table = state.surface.parameters(len(mass))
        if not self._ties:
            return table
        shares = mass / self._with_images(state, mass)
        means = [self._with_images(state, shares * each) for each in table.T]
        return np.reshape(means, table.T.shape).T

    def _read(self, state: State, mass: Vector, values: list[Vector]) -> None:
        if not np.all(mass > 0):
            raise InputError(
                "The mesh has degenerate cells, of no volume, or the state's quadrature "
                "rule has a weight that is not positive. Mesh it again, or change the rule."
            )
        for threshold, each in zip(state.thresholds, values, strict=True):
            if not threshold.varies:
                check_thresholds(each)
        for limits, bound in zip(self._bounds, state.bounds, strict=True):
            limits[state.indices] = at_nodes("A bound", bound, state.group)[:, None]

    def _first_set(self, state: State, mass: Vector) -> tuple[Mask, Projected] | None:
        """With the nodes that it is for."""
        if state.surface is None:
            return None
        held, parameters = self._held[state.indices], self._parameters(state, mass)
        mass = self._with_images(state, mass)
        free = ~held.all(axis=1)
        with self._ranks.together():
            if held[free].any():
                raise InputError(
                    "A Dirichlet condition holds only some components of a state with Yield or "
                    "Projection. Hold all of them, or use a term in the energy."
                )
            first = state.surface.first(mass[free], parameters[free])
        state.surface.check_pressure(first, free, self._ranks)
        return free, first

    def at(self, t: float, x: Vector) -> NodalDissipation:
        if self.varies and (self._latest[0] != t or self._latest[1] is not x):
            self._fields.show(t, x)
            dissipation = self._assemble() if self._states_vary else self.stated
            if self._ranks.sum(not dissipation.is_convex)[0]:
                raise StepFailure(_NOT_CONVEX)
            if contacts := self._contacts:
                thresholds = self._fields.friction_thresholds(contacts, x)
                dissipation = contacts.friction.added(dissipation, thresholds)
            self._latest = t, x, dissipation
        return self._latest[2]

    def slipping(self, point: Point, v: Vector) -> Vector:
        if not self._contacts:
            return v
        v, own = v.copy(), self._contacts.unknowns
        v[own] *= self.at(point.t, point.x).threshold[own] > 0
        return v

    def touching(self, point: Point) -> list[int]:
        if not self._contacts:
            return []
        boundary = self._contacts.boundary
        owners = boundary.owners[boundary.distances(point.x) <= boundary.survey.rounding]
        return [int(np.count_nonzero(owners == k)) for k in range(len(boundary.surfaces))]

    def may_stop(self, start: Point, end: Point) -> bool:
        is_bounded = self._ranks.sum(self.stated.box.bounded)[0] > 0
        if is_bounded or not self._contacts:
            return is_bounded
        self._fields.set_time(end.t)
        before, after = (self._fields.placed(each.x).values for each in (start, end))
        return self._contacts.clearance.lies_ahead(after, before)

    def _assemble(self) -> NodalDissipation:
        """For what the fields hold."""
        sides, hardening = np.zeros((2, 2, len(self._held)))
        surfaces, hardens = [], False
        rows = zip(self._states, self.masses, self._fixed, self._sets, strict=True)
        for state, mass, fixed, first in rows:
            if state.surface and first:
                free, stable = first
                if state.varies:
                    stable = replace(stable, parameters=self._parameters(state, mass)[free])
                surfaces.append(Surface(state.indices[free], stable))
            for side, threshold in enumerate(state.thresholds):
                values = threshold.assemble(mass) if threshold.varies else fixed[side]
                values = self._with_images(state, values)
                if state.has_surface:
                    surfaces.append(Surface(state.indices, Ball(values)))
                else:
                    sides[side, state.indices] = values[:, None]
                if (slope := threshold.slope()) is not None:
                    both = slice(None) if state.has_surface else side
                    hardening[both, state.indices], hardens = (
                        self._with_images(state, slope)[:, None],
                        True,
                    )
        box, slopes = Box(sides[0], sides[1], *self._bounds), (hardening[0], hardening[1])
        return NodalDissipation(box, tuple(surfaces), slopes if hardens else None).holding(
            self._held
        )


def _hardens(state: State, statement: Statement) -> bool:
    """Equilibrium fields follow a move. If the set uses one, a change at fixed fields misleads."""
    fields = statement.equilibrium.fields if statement.equilibrium else []
    is_own = state.surface is not None and state.surface.hardens
    return is_own and not any(forms.uses(each, fields) for each in state.written)
