"""What the contacts bear: their forces, and the bounds and thresholds that they are."""

from dataclasses import replace

import numpy as np

from rislab.errors import InputError, StepFailure
from rislab.fem.contact.boundary import Boundary
from rislab.fem.contact.chart import Position
from rislab.fem.ranks import MpiRanks
from rislab.system.nodal import Box, NodalDissipation, Surface
from rislab.system.ranks import Vector
from rislab.system.stable_sets import Ball, directions, dots, lengths

_NEGATIVE = "a coefficient of friction is negative or not finite. Keep it at 0 or more"


class Friction:
    def __init__(self, boundary: Boundary, stiffness: Vector, ranks: MpiRanks) -> None:
        """`stiffness` is that of each of the boundary's nodes."""
        self._boundary, self._stiffness, self._ranks = boundary, stiffness, ranks
        axes, surfaces = boundary.axes, boundary.surfaces
        slides = axes.free & (axes.opening == 0)
        slides &= boundary.survey.covers[:, [e.has_friction for e in surfaces]].any(axis=1)[:, None]
        # Only in a plane is there more than one way to slide.
        self._in_plane, self._on_line = (slides.sum(axis=1) == k for k in (2, 1))
        self._planes = boundary.indices[slides & self._in_plane[:, None]].reshape(-1, 2)
        self._lines = boundary.indices[slides & self._on_line[:, None]]
        self._has_planes = ranks.sum(len(self._planes))[0] > 0
        self.varies = any(each.varies for each in surfaces)
        """Whether the coefficients do."""
        try:
            self._first = self._assembled()
        except StepFailure:
            raise InputError(f"At the initial state {_NEGATIVE}.") from None

    def _assembled(self) -> Vector:
        boundary = self._boundary
        table = np.array([each.friction()[boundary.nodes] for each in boundary.surfaces])
        if self._ranks.sum(np.count_nonzero(~((table >= 0) & (table < np.inf))))[0]:
            raise StepFailure(_NEGATIVE)
        return table

    def coefficients(self) -> Vector:
        """A row for each contact, for what the fields hold."""
        return self._assembled() if self.varies else self._first

    def forces(
        self, x: Vector, position: Position, gradient: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """On the near nodes: the normal force, the threshold of sliding, and the friction.

        Off the curve, a node with a gap has a force too. It counts only if it would close the gap.
        """
        boundary = self._boundary
        near, free, slopes = boundary.near, boundary.chart.axes.free, position.gaps.slopes
        normals, forces = slopes * free / lengths(slopes)[:, None], gradient[boundary.indices[near]]
        pressing = dots(forces, normals) / lengths(normals) ** 2
        normal = np.maximum(pressing - self._stiffness[near] * boundary.distances(x), 0.0)
        thresholds = normal * self.coefficients()[boundary.owners, near]
        along = forces * free - pressing[:, None] * normals
        return normal, thresholds, np.fmin(lengths(along), thresholds)[:, None] * directions(along)

    def bounded(self, box: Box) -> Box:
        boundary, lower, upper = self._boundary, box.lower.copy(), box.upper.copy()
        rises, bounds = boundary.chart.axes.sign > 0, boundary.chart.bounds
        lower[boundary.gap_indices[rises]] = bounds[rises]
        upper[boundary.gap_indices[~rises]] = bounds[~rises]
        return replace(box, lower=lower, upper=upper)

    def added(self, dissipation: NodalDissipation, of_near: Vector | float) -> NodalDissipation:
        """With these thresholds of the near nodes."""
        thresholds = np.zeros(len(self._stiffness))
        thresholds[self._boundary.near] = np.nan_to_num(of_near)
        up, down = dissipation.box.up.copy(), dissipation.box.down.copy()
        up[self._lines] = down[self._lines] = thresholds[self._on_line]
        planes = [Surface(self._planes, Ball(thresholds[self._in_plane]))] * self._has_planes
        box = self.bounded(replace(dissipation.box, up=up, down=down))
        return replace(dissipation, box=box, surfaces=(*dissipation.surfaces, *planes))
