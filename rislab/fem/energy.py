"""The energy of a form problem: its values, its equilibria, and what loads and history do to it."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rislab.errors import StepFailure
from rislab.fem.assembly import forms
from rislab.fem.contact.boundary import Boundary
from rislab.fem.fields import Fields
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers.engines import Engines
from rislab.fem.solvers.equilibrium import Equilibrium
from rislab.fem.solvers.supports import FreeMotions
from rislab.fem.statement.statement import Statement
from rislab.system.energy import Energy, Evaluation, Landscape, Point, time_at
from rislab.system.engine import Engine
from rislab.system.ranks import Vector


class FormEnergy(Energy):
    def __init__(
        self, statement: Statement, fields: Fields, engines: Engines, ranks: MpiRanks
    ) -> None:
        self._fields, self._derivatives, self._ranks = fields, statement.derivatives, ranks
        self._coordinates = coordinates = fields.coordinates
        self._held, self.degree = np.flatnonzero(coordinates.prescribed), statement.degree
        self.has_chart = bool(coordinates.contacts)
        self._wears = forms.uses(statement.source, statement.accumulated)
        self.remembers = self._wears or bool(statement.estimates)
        self._has_live_loads = forms.uses(
            self._derivatives.rest, [statement.time, *statement.loads]
        )
        if statement.equilibrium and engines.of_equilibrium:
            self.has_equilibrium_fields, self.has_multipliers = True, engines.has_multipliers
            unknowns, own = statement.unknowns, statement.equilibrium
            at_state = np.zeros(unknowns.size, dtype=bool)
            if coordinates.contacts:
                at_state[coordinates.contacts.unknowns] = True
            supports = coordinates.prescribed | at_state
            self.free_motions = FreeMotions(
                unknowns, own.fields, supports, coordinates.ties, engines.multipliers, ranks
            )
            self._equilibrium = Equilibrium(
                unknowns, own, coordinates.held | at_state, engines, fields.write, ranks
            )

    def _enter(self, t: float, end: Vector) -> None:
        if self.remembers:
            self._fields.assume(t, end)
        else:
            self._fields.set_time(t)

    def _evaluate(self, t: float, end: Vector, x: Vector) -> tuple[float, Vector]:
        self._enter(t, end)
        placed = self._fields.placed(x)
        share, forces = self._derivatives.evaluate(t, placed.values)
        return share, self._coordinates.gradient(placed, forces)

    def _settle(self, t: float, end: Vector, x: Vector, reduction: float) -> Evaluation:
        self._enter(t, end)
        x, evaluate = self._fields.with_conditions(t, x), partial(self._evaluate, t, end)
        if reduction >= 1:
            return x, *evaluate(x)
        try:
            return self._equilibrium.solve(evaluate, x, 0.0 if self.has_multipliers else reduction)
        except StepFailure:
            self.free_motions.check_balance(t, evaluate(x)[1])
            raise

    def landscape(self, t: float, end: Vector) -> Landscape:
        def assemble(engine: Engine, x: Vector) -> Vector:
            self._enter(t, end)
            return engine.assemble_hessian(x)

        settle = partial(self._settle, t, end) if self.has_equilibrium_fields else None
        return Landscape(partial(self._evaluate, t, end), assemble, settle, self.has_multipliers)

    def reach(self, t: float, x: Vector, reduction: float = 0.0) -> Evaluation:
        if self.has_equilibrium_fields:
            x, share, gradient = self._settle(t, x, x, reduction)
            if not self.remembers:
                return x, share, gradient
        return x, *self._evaluate(t, x, x)

    def along(self, start: Point, end: Point, share: float, x: Vector) -> Vector:
        """A node that ends apart from its obstacle goes straight, however the chart curves."""
        if not (contacts := self._coordinates.contacts) or not 0 < share < 1:
            return x
        boundary, t = contacts.boundary, time_at(start, end, share)
        first, last = (self._values(p.t, p.x)[boundary.indices] for p in (start, end))
        self._fields.set_time(t)
        return boundary.coordinates(
            t, x, first + share * (last - first), boundary.distances(end.x) > 0
        )

    def admit(self, start: Point, end: Point, shares: Sequence[float]) -> None:
        if not (contacts := self._coordinates.contacts):
            return
        boundary = contacts.boundary
        touching = sum(np.count_nonzero(boundary.distances(p.x) <= 0) for p in (start, end))

        def go_to(share: float) -> None:
            if boundary.moves:
                self._fields.set_time(time_at(start, end, share))

        first, last = (self._values(p.t, p.x) for p in (start, end))
        contacts.clearance.check_way(first, last, shares, go_to, not self._ranks.sum(touching)[0])

    def _values(self, t: float, x: Vector) -> Vector:
        """Of the fields."""
        if self._coordinates.contacts:
            self._fields.set_time(t)
        return self._fields.placed(x).values

    def _work_of_obstacles(self, boundary: Boundary, points: Sequence[Point]) -> Vector:
        """Each takes the nodes that touch it along, against their forces."""
        touches = np.any([boundary.distances(each.x) <= 0 for each in points], axis=0)
        places = boundary.indices[boundary.near][touches].ravel()
        table = np.zeros((len(points), len(points)))
        for j, point in enumerate(points):
            self._enter(point.t, point.x)
            own = self._values(point.t, point.x)
            forces = self._coordinates.folded(self._derivatives.evaluate(point.t, own)[1])[places]
            for i, other in enumerate(points):
                table[i, j] = np.nansum(forces * (self._values(other.t, point.x) - own)[places])
        return table

    def load_changes(self, points: Sequence[Point]) -> Vector:
        values = np.array([each.x[self._held] for each in points])
        powers = values @ np.array([each.gradient[self._held] for each in points]).T
        if (contacts := self._coordinates.contacts) and contacts.boundary.moves:
            powers += self._work_of_obstacles(contacts.boundary, points)
        if self._has_live_loads:
            energies = self._table(points, lambda point, other: self._load(point, other.t))
        else:
            times, states = [each.t for each in points], [self._values(p.t, p.x) for p in points]
            energies = self._derivatives.dead_load_energies(times, states, self._fields.set_time)
        return powers + energies - np.diag(powers + energies)

    def history_changes(self, points: Sequence[Point]) -> Vector:
        if not self._wears:
            return super().history_changes(points)
        return self._table(points, self._wear)

    def _load(self, point: Point, t: float) -> float:
        self._enter(point.t, point.x)
        values = self._values(point.t, point.x)
        self._fields.set_time(t)
        return self._derivatives.evaluate(t, values)[0]

    def _wear(self, point: Point, other: Point) -> float:
        self._fields.show_with_history(point, other)
        return self._derivatives.evaluate(point.t, self._values(point.t, point.x))[0]

    def _table(self, points: Sequence[Point], share: Callable[[Point, Point], float]) -> Vector:
        """Of the energy at each point under the conditions of each other, over its own."""
        table = np.zeros((len(points), len(points)))
        # A point whose gradient was interpolated has no energy yet.
        own = [share(p, p) if math.isnan(p.energy) else p.energy / self._ranks.size for p in points]
        for (i, other), (j, point) in itertools.permutations(enumerate(points), 2):
            table[i, j] = share(point, other) - own[j]
        return table
