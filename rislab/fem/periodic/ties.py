"""Unknowns that are images of each other. One of each class leads, and the others follow it.

The solver holds each follower, and nothing reads its entry. Dirichlet unknowns follow no other.
"""

import copy
from collections.abc import Sequence
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rislab.fem.assembly.unknowns import Unknowns, width_of
from rislab.system.ranks import Indices, Mask, Vector

_REDUCTIONS = {np.add: MPI.SUM, np.maximum: MPI.MAX, np.minimum: MPI.MIN}
_NEUTRAL = {np.add: 0.0, np.maximum: -np.inf, np.minimum: np.inf}


class Ties:
    def __init__(
        self, unknowns: Unknowns, images: Sequence[tuple[fem.Function, Indices]], held: Mask
    ) -> None:
        self._comm, self._count = unknowns.comm, 0
        self._classes, order = np.full(unknowns.size, -1), np.zeros(unknowns.size)
        for field, table in images:
            tied, width = table[:, 0] >= 0, width_of(field)
            places = unknowns.indices(field)[tied]
            self._classes[places] = self._count + width * table[tied, :1] + np.arange(width)
            order[places] = table[tied, 1:]
            self._count += width * (self._comm.allreduce(table[:, 0].max(initial=-1), MPI.MAX) + 1)
        self._members = np.flatnonzero(self._classes >= 0)
        claims = held + 1 / (order + 2)
        self._leads = (self._classes >= 0) & (claims == self.combined(claims, np.maximum))
        self.follows: Mask = (self._classes >= 0) & ~self._leads & ~held

    def on(self, places: Indices) -> Self:
        """For the unknowns of some of the fields."""
        part = copy.copy(self)
        part._classes, part._leads = self._classes[places], self._leads[places]
        part._members, part.follows = np.flatnonzero(part._classes >= 0), self.follows[places]
        return part

    def combined(self, x: Vector, rule: Any = np.add) -> Vector:
        """Each unknown gets the sum of its class, or the greatest or the least of it."""
        if not self._count:
            return x
        classes, totals = self._classes[self._members], np.full(self._count, _NEUTRAL[rule])
        rule.at(totals, classes, x[self._members])
        self._comm.Allreduce(MPI.IN_PLACE, totals, _REDUCTIONS[rule])
        result = x.astype(float)
        result[self._members] = totals[classes]
        return result

    def of_leaders(self, x: Vector) -> Vector:
        return self.combined(np.where(self._leads | (self._classes < 0), x, 0.0))

    def spread(self, x: Vector) -> Vector:
        """From the leaders to the followers."""
        return np.where(self.follows, self.of_leaders(x), x)

    def folded(self, forces: Vector) -> Vector:
        """The transpose of `spread`: the leaders bear those of their followers."""
        passed = forces * self.follows
        return forces - passed + np.where(self._leads, self.combined(passed), 0.0)
