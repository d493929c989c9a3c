"""The contacts during one run, put together: their forces, their history and their fields."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rislab.fem.contact.boundary import Boundary
from rislab.fem.contact.chart import Position
from rislab.fem.contact.clearance import Clearance
from rislab.fem.contact.friction import Friction
from rislab.fem.contact.tractions import Tractions
from rislab.fem.contact.watch import ContactWatch
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.system.noise import scrambled
from rislab.system.ranks import Indices, Mask, Vector


class _Record(NamedTuple):
    """Of a point, with a row for each node. A checkpoint has these columns side by side."""

    displacements: Vector
    friction: Vector
    normal: Vector
    owners: Vector  # the contact that exerts those forces
    touched: Vector  # the contact on whose obstacle it lies, or −1


class Contacts:
    def __init__(self, statement: Statement, held: Mask, follows: Mask, ranks: MpiRanks) -> None:
        """The fields must hold the initial point. An unknown that `follows` an image is `held`."""
        unknowns, first = statement.unknowns, statement.contacts[0]
        self.boundary = boundary = Boundary(statement.contacts, unknowns, held, follows, ranks)
        self._node_count, self._axes = unknowns.indices(first.u).shape
        self._width = 2 * self._axes + 3
        diagonal = np.abs(np.nan_to_num(statement.derivatives.diagonal(first.u))).mean(axis=1)
        stiffness = first.with_images(diagonal)[boundary.nodes]
        greatest = ranks.max(stiffness.max(initial=0.0)) or 1.0
        self.stiffness = np.where(stiffness > 0, stiffness, greatest)
        self.clearance = Clearance(boundary, ranks)
        self.friction = Friction(boundary, self.stiffness, ranks)
        self._watch = ContactWatch(boundary, statement, ranks)
        self._tractions = [Tractions(each) for each in statement.contacts]
        self.unknowns = boundary.indices[boundary.axes.free]
        """Those that are states."""

    def audit(
        self,
        t: float,
        x: Vector,
        values: Vector,
        position: Position,
        forces_at: Callable[[Vector], Vector],
    ) -> None:
        """A point of the curve. `forces_at` is for any values of the fields."""
        self.clearance.check_images(values)
        normal, thresholds, _ = self.friction.forces(x, position, forces_at(values))
        self._watch.check_supports(t, x, position, normal, thresholds)
        self._watch.check_cells(x, position)
        self._watch.check_rotation(values, forces_at)

    def record(self, x: Vector, values: Vector, position: Position, gradient: Vector) -> Vector:
        boundary, near = self.boundary, self.boundary.near
        table = np.zeros(len(near) * self._width)
        record = self._columns(table)
        record.normal[near], _, record.friction[near] = self.friction.forces(x, position, gradient)
        record.displacements[:], record.owners[near] = values[boundary.indices], boundary.owners
        record.touched[:] = boundary.touched(x)
        return table

    def _columns(self, table: Vector) -> _Record:
        rows, axes = table.reshape(len(self.boundary.nodes), self._width), self._axes
        return _Record(rows[:, :axes], rows[:, axes : 2 * axes], *rows[:, 2 * axes :].T)

    def keys(self, of_unknowns: Indices) -> Indices:
        """Of a record, from those of the unknowns."""
        columns = np.arange(self._width, dtype=np.uint64)
        mixed = scrambled(scrambled(of_unknowns[self.boundary.indices[:, :1]]) + columns)
        return (mixed >> np.uint64(2)).astype(np.int64).ravel()

    def anchor(self, x: Vector, table: Vector) -> None:
        record = self._columns(table)
        self.boundary.anchor(x, record.displacements, record.touched.astype(int))

    def values(self, x: Vector, table: Vector) -> Vector:
        """Of the fields, at the point of that record."""
        values = x.copy()
        values[self.boundary.indices] = self._columns(table).displacements
        return values

    def show(self, table: Vector) -> None:
        """Put the pressure and the shear of a record into the user's functions."""
        record = self._columns(table)
        for number, tractions in enumerate(self._tractions):
            own, forces = record.owners == number, np.zeros((self._node_count, 1 + self._axes))
            forces[self.boundary.nodes[own]] = np.c_[record.normal, record.friction][own]
            tractions.show(forces)
