"""Warnings of what contact at the nodes cannot do."""

import itertools
import warnings
from collections.abc import Callable

import numpy as np

from rislab.fem.contact.boundary import Boundary
from rislab.fem.contact.chart import Position
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.system import constants as c
from rislab.system.ranks import Mask, Vector
from rislab.system.stable_sets import directions, dots, lengths

_BEHIND = 0.3  # the sine of the angle, below the surface, at which a node sees an obstacle
_TURNED = 0.1  # an angle at which a linear rotation has stretched the body by half a per cent


class ContactWatch:
    """It warns of each once. Its methods are for points of the curve."""

    def __init__(self, boundary: Boundary, statement: Statement, ranks: MpiRanks) -> None:
        self._boundary, self._ranks, self._given = boundary, ranks, set[str]()
        self._unknowns, self._u = statement.unknowns, statement.contacts[0].u
        self._is_read = statement.reacting[boundary.indices] & ~boundary.axes.free

    def check_supports(
        self, t: float, x: Vector, position: Position, normal: Vector, thresholds: Vector
    ) -> None:
        """With the `normal` forces and the `thresholds` of the near nodes."""
        boundary = self._boundary
        is_dragged = (thresholds > 0) & (boundary.dragged(t, x) > boundary.survey.rounding)
        if place := self._new("dragged", is_dragged):
            warnings.warn(
                f"A Dirichlet condition drags the node at {place} along the obstacle, so its "
                "friction that way is missing from the reaction and the dissipation. Leave the "
                "nodes that touch out of that condition.",
                stacklevel=1,
            )
        slants = lengths(directions(position.gaps.slopes) * self._is_read[boundary.near])
        if place := self._new("slanted", (normal > 0) & (slants > c.NEGLIGIBLE)):
            warnings.warn(
                f"The obstacle pushes the node at {place} against its support, and a reaction "
                "counts that push as the support's own. Take the force from contact.pressure, or "
                "leave the nodes that touch out of that condition.",
                stacklevel=1,
            )

    def check_cells(self, x: Vector, position: Position) -> None:
        boundary, survey, (_, slopes, bends) = self._boundary, self._boundary.survey, position.gaps
        curvatures = np.einsum("nii->n", bends) / lengths(slopes)
        reach, inward = survey.reach[boundary.near], survey.inward[boundary.near]
        is_sharp = curvatures * (boundary.distances(x) + reach / 2) > 1
        is_behind = dots(directions(slopes), inward) < -_BEHIND
        if place := self._new("sharp", is_sharp & is_behind):
            warnings.warn(
                f"Near {place} an obstacle that is sharper than the cells passes between the "
                "nodes, which alone can touch it. Make the cells there small beside its radius.",
                stacklevel=1,
            )

    def check_rotation(self, values: Vector, forces_at: Callable[[Vector], Vector]) -> None:
        """At small strain a rotation is linear. An obstacle sees that it widens the body."""
        if "turned" in self._given:
            return
        indices = self._unknowns.indices(self._u)
        points, axes = self._unknowns.place(self._u)[0].points, indices.shape[1]
        count, *sums = self._ranks.sum(len(points), *points.sum(axis=0))
        arms = points - np.divide(sums, count)
        for i, j in itertools.combinations(range(axes), 2):
            turn = np.zeros_like(values)
            turn[indices[:, i]], turn[indices[:, j]] = -arms[:, j], arms[:, i]
            along, square = self._ranks.sum(turn @ values, turn @ turn)
            if abs(angle := along / square) < _TURNED:
                continue
            forces = forces_at(values)
            turned, stretched = (forces_at(values + v) - forces for v in (turn, np.abs(turn)))
            felt, usual = self._ranks.sum(turned @ turned, stretched @ stretched)
            self._given.add("turned")
            if felt < c.TOLERANCE**2 * usual:
                warnings.warn(
                    f"The body has turned by {abs(angle):.2g}, but its energy is one of small "
                    "strain. Such a turn widens it at no cost, and the obstacle sees that. Hold "
                    "it against turning, or use an energy of finite strain.",
                    stacklevel=1,
                )
                return

    def _new(self, kind: str, of_near: Mask) -> str | None:
        """A place for that warning, unless it has been given."""
        rows = np.zeros_like(self._boundary.near)
        rows[self._boundary.near] = of_near
        if place := None if kind in self._given else self._boundary.first_place(rows):
            self._given.add(kind)
        return place
