"""Warnings of what contact at the nodes cannot do."""

import warnings

import numpy as np

from rislab.fem.contact.boundary import Boundary
from rislab.fem.contact.chart import Position
from rislab.system.ranks import Mask, Vector
from rislab.system.stable_sets import directions, lengths

_BEHIND = 0.3  # the sine of the angle, below the surface, at which a node sees an obstacle


class ContactWatch:
    """It warns of each once."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary, self._given = boundary, set[str]()

    def check(self, t: float, x: Vector, position: Position, thresholds: Vector) -> None:
        """At a point of the curve. The `thresholds` are those of the near nodes."""
        boundary, survey = self._boundary, self._boundary.survey
        is_dragged = (thresholds > 0) & (boundary.dragged(t, x) > survey.rounding)
        if place := self._new("dragged", is_dragged):
            warnings.warn(
                f"A Dirichlet condition drags the node at {place} along the obstacle, so its "
                "friction that way is missing from the reaction and the dissipation. Leave the "
                "nodes that touch out of that condition.",
                stacklevel=1,
            )
        _, slopes, bends = position.gaps
        curvatures = np.einsum("nii->n", bends) / lengths(slopes)
        reach, inward = survey.reach[boundary.near], survey.inward[boundary.near]
        is_sharp = curvatures * (boundary.distances(x) + reach / 2) > 1
        is_behind = np.einsum("ni,ni->n", directions(slopes), inward) < -_BEHIND
        if place := self._new("sharp", is_sharp & is_behind):
            warnings.warn(
                f"Near {place} an obstacle that is sharper than the cells passes between the "
                "nodes, which alone can touch it. Use cells there that are small beside its radius.",
                stacklevel=1,
            )

    def _new(self, kind: str, of_near: Mask) -> str | None:
        """A place for that warning, unless it has been given."""
        rows = np.zeros_like(self._boundary.near)
        rows[self._boundary.near] = of_near
        if place := None if kind in self._given else self._boundary.first_place(rows):
            self._given.add(kind)
        return place
