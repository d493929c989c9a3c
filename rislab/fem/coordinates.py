"""From the solver's unknowns to the values of the fields, and from their forces back.

The two are the same, but for the chart of a contact and the ties of a periodic cell.
"""

import itertools
import warnings
from collections import deque
from typing import NamedTuple

import numpy as np

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import own_name
from rislab.fem.contact.chart import Position
from rislab.fem.contact.run import Contacts
from rislab.fem.meshes.places import place_name
from rislab.fem.periodic.ties import Ties
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.conditions import held_unknowns
from rislab.fem.statement.statement import Statement
from rislab.system import constants as c
from rislab.system.engine import Blocks
from rislab.system.ranks import Mask, Vector

_REMEMBERED = 8  # points, enough to span the quadrature of a step


class Placed(NamedTuple):
    t: float
    x: Vector
    values: Vector
    position: Position | None


class Coordinates:
    """The constants must hold the time that a method is given."""

    contacts: Contacts | None = None

    def __init__(self, statement: Statement, ranks: MpiRanks) -> None:
        self._statement, self._unknowns, self._ranks = statement, statement.unknowns, ranks
        self.prescribed = held_unknowns(self._unknowns, statement.conditions)
        self.ties = statement.ties
        self.held: Mask = self.prescribed | self.ties.follows if self.ties else self.prescribed
        """All that the solver does not move."""
        self._recent: deque[Placed] = deque(maxlen=_REMEMBERED)

    def begin(self, values: Vector) -> Vector:
        """The initial unknowns, from the values that the user has given the fields."""
        if self.ties:
            values = self._made_periodic(self.ties, values)
        if self._statement.contacts:
            self._unknowns.write(values)
            follows = self.held & ~self.prescribed
            self.contacts = contacts = Contacts(self._statement, self.held, follows, self._ranks)
            values = self.spread(contacts.boundary.begin(values))
            contacts.clearance.check_start(values)
        return values

    def _made_periodic(self, ties: Ties, values: Vector) -> Vector:
        """Each class gets its value of the greatest size, so that a crack on one face stays."""
        highest, lowest = (ties.combined(values, rule) for rule in (np.maximum, np.minimum))
        chosen = np.where(self.prescribed, values, np.where(highest > -lowest, highest, lowest))
        chosen = ties.spread(chosen)
        self.check_conditions(0.0, chosen)
        for state in self._statement.states:
            if place := self._place_of_gap(state.function, values, chosen, c.NEGLIGIBLE):
                warnings.warn(
                    f"The initial state {own_name(state.function, 'z')!r} is not periodic at "
                    f"{place}. Each node on a face starts from the greatest of its images.",
                    stacklevel=1,
                )
        return chosen

    def check_conditions(self, t: float, x: Vector) -> None:
        for field in self._statement.periodic:
            assert self.ties is not None
            led = np.where(self.prescribed, self.ties.of_leaders(x), x)
            if place := self._place_of_gap(field, x, led, c.TOLERANCE):
                raise InputError(
                    f"At t = {t:.6g} the Dirichlet value at {place} is not that at its periodic "
                    "image. Prescribe the same value there, and put a mean strain into the energy."
                )

    def _place_of_gap(self, field: object, x: Vector, y: Vector, share: float) -> str | None:
        """Where the two differ in a field, by more than that `share` of its size."""
        group, indices = self._unknowns.place(field)[0], self._unknowns.indices(field)
        size = self._ranks.max(np.abs([x[indices], y[indices]]).max(initial=0.0))
        differs = (np.abs(x - y)[indices] > share * size).any(axis=1)
        places = group.points[differs, : group.mesh.geometry.dim][:1].tolist()
        return next(map(place_name, sorted(itertools.chain(*self._ranks.gather(places)))), None)

    def spread(self, v: Vector) -> Vector:
        return self.ties.spread(v) if self.ties else v

    def folded(self, forces: Vector) -> Vector:
        return self.ties.folded(forces) if self.ties else forces

    def placed(self, t: float, x: Vector) -> Placed:
        """The same `x` gives the same array of values, whose energy is remembered."""
        if not (self.ties or self.contacts):
            return Placed(t, x, x, None)
        t = t if self.contacts and self.contacts.boundary.moves else 0.0
        for known in self._recent:
            if known.x is x and known.t == t:
                return known
        values, position = self.spread(x), None
        if self.contacts:
            values, position = self.contacts.boundary.place(t, values)
            values = self.spread(values)
        self._recent.append(Placed(t, x, values, position))
        return self._recent[-1]

    def forget(self) -> None:
        """For a new chart."""
        self._recent.clear()

    def gradient(self, placed: Placed, forces: Vector) -> Vector:
        """In the unknowns, from that in the values.

        A follower keeps its force, as the reaction of its tie. In a uniform cell no other force
        would be more than rounding, and give Newton's method its scale.
        """
        if self.ties:
            forces = np.where(self.ties.follows, forces, self.ties.folded(forces))
        if self.contacts and placed.position:
            boundary, forces = self.contacts.boundary, forces.copy()
            near, slopes = boundary.indices[boundary.near], boundary.chart.slopes(placed.position)
            forces[near] = np.einsum("ni,nij->nj", forces[near], slopes)
        return forces

    def turns(self, placed: Placed, forces: Vector) -> tuple[Blocks, Blocks]:
        """For each node of a contact, the chart's derivative and what it adds to the Hessian."""
        assert self.contacts is not None and placed.position is not None
        boundary, (count, axes) = self.contacts.boundary, self.contacts.boundary.indices.shape
        near, chart = boundary.near, boundary.chart
        slopes, bends = np.tile(np.eye(axes), (count, 1, 1)), np.zeros((count, axes, axes))
        slopes[near] = chart.slopes(placed.position)
        bends[near] = chart.bends(placed.position, self.folded(forces)[boundary.indices[near]])
        return Blocks(boundary.indices, slopes), Blocks(boundary.indices, bends)
