"""The contacts during one run, put together: their forces, their history and their fields."""

from collections.abc import Callable

import numpy as np

from rislab.fem.contact.boundary import Boundary
from rislab.fem.contact.chart import Position
from rislab.fem.contact.friction import Friction
from rislab.fem.contact.tractions import Tractions
from rislab.fem.contact.watch import ContactWatch
from rislab.fem.periodic.ties import Ties
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.system.noise import scrambled
from rislab.system.ranks import Indices, Mask, Vector


class Contacts:
    """Their record of a point has a row for each node: its displacement, the friction on it, its
    normal force, the contact that exerts those, and the contact that it touches.
    """

    def __init__(
        self, statement: Statement, held: Mask, ties: Ties | None, ranks: MpiRanks
    ) -> None:
        """The fields must hold the initial point."""
        unknowns, u = statement.unknowns, statement.contacts[0].u
        self.boundary = boundary = Boundary(statement.contacts, unknowns, held, ranks)
        self._node_count, self._axes = unknowns.indices(u).shape
        diagonal = np.abs(np.nan_to_num(statement.derivatives.diagonal(u)[boundary.nodes]))
        stiffness = diagonal.mean(axis=1)
        greatest = ranks.max(stiffness.max(initial=0.0)) or 1.0
        self.stiffness = np.where(stiffness > 0, stiffness, greatest)
        self.watch = ContactWatch(boundary)
        self.friction = Friction(boundary, self.stiffness, ranks)
        with_images: Callable[[Vector], Vector] = np.asarray
        if ties:
            with_images = ties.on(unknowns.indices(u)[:, 0]).combined
        self._tractions = [Tractions(each, with_images) for each in statement.contacts]
        self.unknowns = boundary.indices[boundary.axes.free]
        """Those that are states."""

    def record(self, x: Vector, values: Vector, position: Position, gradient: Vector) -> Vector:
        boundary, axes = self.boundary, self._axes
        normal, _, friction = self.friction.forces(x, position, gradient)
        record = np.zeros((len(boundary.nodes), 2 * axes + 3))
        record[boundary.near, axes:-1] = np.c_[friction, normal, boundary.owners]
        record[:, :axes], record[:, -1] = values[boundary.indices], boundary.touched(x)
        return record.ravel()

    def _rows(self, record: Vector) -> Vector:
        return record.reshape(len(self.boundary.nodes), 2 * self._axes + 3)

    def keys(self, of_unknowns: Indices) -> Indices:
        """Of a record, from those of the unknowns."""
        columns = np.arange(2 * self._axes + 3, dtype=np.uint64)
        mixed = scrambled(scrambled(of_unknowns[self.boundary.indices[:, :1]]) + columns)
        return (mixed >> np.uint64(2)).astype(np.int64).ravel()

    def anchor(self, x: Vector, record: Vector) -> None:
        rows = self._rows(record)
        self.boundary.anchor(x, rows[:, : self._axes], rows[:, -1].astype(int))

    def values(self, x: Vector, record: Vector) -> Vector:
        """Of the fields, at the point of that record."""
        values = x.copy()
        values[self.boundary.indices] = self._rows(record)[:, : self._axes]
        return values

    def show(self, record: Vector) -> None:
        """Put its pressure and shear into the user's functions."""
        rows, axes = self._rows(record), self._axes
        for number, tractions in enumerate(self._tractions):
            own, forces = rows[:, -2] == number, np.zeros((self._node_count, 1 + axes))
            forces[self.boundary.nodes[own]] = np.roll(rows[own, axes:-2], 1, axis=1)
            tractions.show(forces)
