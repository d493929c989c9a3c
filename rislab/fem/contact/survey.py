"""Where the obstacles are at a time, and which nodes are near them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rislab.fem.contact.obstacle import Gaps
from rislab.fem.contact.surface import Surface
from rislab.fem.ranks import MpiRanks
from rislab.system import constants as c
from rislab.system.noise import noise
from rislab.system.ranks import Indices, Mask, Vector
from rislab.system.stable_sets import directions, dots, lengths

_NUDGE = 2.0**-40  # of the body: off a kink of the gap on the obstacle's very face
_PROBES = 2.0**-30 * np.sqrt([2, 3, 5, 7])  # of the body: too short for a curvature to show
_NEAR = 0.93  # of a cell's size. At 1, rounding would decide for the nodes of a regular mesh.
_CLOUD = 32  # places for each of its sizes, at which an obstacle shows its shift


class Sighting(NamedTuple):
    """For each node."""

    owners: Indices  # the contact whose obstacle is the nearest, or −1 if none is near
    distances: Vector  # from that, along the node's free components
    normals: Vector


class Survey:
    """Each row of an array belongs to one of the `nodes`, and each column to a contact."""

    def __init__(
        self, surfaces: Sequence[Surface], nodes: Indices, points: Vector, ranks: MpiRanks
    ) -> None:
        """`points` are the places of the `nodes`. The constants must hold the initial time."""
        self._surfaces, self.points = surfaces, points
        self.covers: Mask = np.transpose([each.covers[nodes] for each in surfaces])
        self.reach = _NEAR * np.max([each.cell_sizes[nodes] for each in surfaces], axis=0)
        self.inward = directions(np.sum([each.inward[nodes] for each in surfaces], axis=0))
        self._first = [each.obstacle.pose() for each in surfaces]
        everywhere = np.concatenate(ranks.gather(np.c_[points, self.reach]))
        everywhere = everywhere[np.lexsort(everywhere.T)]
        places = everywhere[:, :-1]
        self.size = float(np.abs(places).max() + everywhere[:, -1].max())
        self._samples = [self._places_for_shift(k, places) for k in range(len(surfaces))]

    def _places_for_shift(self, number: int, places: Vector) -> Vector:
        """Its nearest nodes, and a cloud that shows its other sides."""
        gaps = self._surfaces[number].obstacle.gaps(places, self._first[number]).values
        nearest = places[np.argsort(gaps, kind="stable")[:_CLOUD]]
        offsets = noise(np.arange(_CLOUD * places.shape[1])).reshape(_CLOUD, -1) - 0.5
        sizes = self.size * 8.0 ** np.arange(-2, 2)
        return np.concatenate([nearest, *(nearest[0] + size * offsets for size in sizes)])

    def poses(self) -> list[Vector]:
        """For what the constants hold."""
        return [each.obstacle.pose() for each in self._surfaces]

    def motions(self, poses: list[Vector], rows: Mask, owners: Indices, moved: Vector) -> Vector:
        """Of the obstacles' surfaces at those rows. Without friction they do not matter."""
        motions = np.zeros_like(moved)
        for k, surface in enumerate(self._surfaces):
            obstacle, own = surface.obstacle, owners == k
            if surface.has_friction and obstacle.has_own_motion:
                motions[own] = obstacle.motion((self.points[rows] + moved)[own])
            elif surface.has_friction:
                motions[own] = obstacle.shift(self._samples[k], self._first[k], poses[k])
        return motions

    def gaps(self, poses: list[Vector], rows: Mask, owners: Indices, moved: Vector) -> Gaps:
        """Of those rows, each from the obstacle of its owner, when they have `moved` so far."""
        nudges = _NUDGE * self.size * self.inward[rows]
        places, (count, axes) = self.points[rows] + moved + nudges, moved.shape
        whole = Gaps(np.empty(count), np.empty((count, axes)), np.empty((count, axes, axes)))
        for k, surface in enumerate(self._surfaces):
            own = owners == k
            for target, part in zip(
                whole, surface.obstacle.gaps(places[own], poses[k]), strict=True
            ):
                target[own] = part
        return whole._replace(values=whole.values - dots(whole.slopes, nudges))

    def table(self, poses: list[Vector], moved: Vector) -> tuple[Vector, Vector]:
        """The gap from each obstacle, and its gradient. It is infinite where there is none."""
        values, slopes = np.full(self.covers.shape, np.inf), []
        for k, rows in enumerate(self.covers.T):
            gaps = self.gaps(poses, rows, np.full(np.count_nonzero(rows), k), moved[rows])
            slopes.append(np.zeros_like(moved))
            values[rows, k], slopes[k][rows] = gaps.values, gaps.slopes
        return np.where(np.isnan(values), np.inf, values), np.stack(slopes, axis=1)

    def sight(self, poses: list[Vector], moved: Vector, free: Mask, touched: Indices) -> Sighting:
        """A node is near within a cell's size. `touched` are the owners known to touch it."""
        values, slopes = self.table(poses, moved)
        own, rows = slopes * free[:, None], np.arange(len(moved))
        steepness, whole = np.linalg.norm(own, axis=2), np.linalg.norm(slopes, axis=2)
        can_yield = steepness > c.NEGLIGIBLE * whole  # else its conditions decide its gap
        distances = np.divide(values, steepness, out=np.full_like(values, np.inf), where=can_yield)
        owners = np.where(touched >= 0, touched, distances.argmin(axis=1))
        distances = distances[rows, owners]
        near = np.where(distances < self.reach, owners, -1)
        return Sighting(near, distances, directions(own[rows, owners]))

    def noise(self, poses: list[Vector], rows: Mask, owners: Indices, moved: Vector) -> Vector:
        """Of those gaps. It is measured, since the terms of a large obstacle are large."""
        gaps = self.gaps(poses, rows, owners, moved)
        steepness, normals, misfits = lengths(gaps.slopes), directions(gaps.slopes), []
        for length in self.size * _PROBES:
            further = self.gaps(poses, rows, owners, moved + length * normals).values
            misfits.append(np.abs((further - gaps.values) / steepness - length))
        measured = np.median(np.nan_to_num(np.max(misfits, axis=0))) if len(moved) else 0.0
        least = c.ROUNDING * (self.size + lengths(moved))
        return steepness * np.maximum(c.ROUNDING_MARGIN * measured, least)

    @property
    def rounding(self) -> float:
        """A length by which a node may lie in an obstacle that it is not pressed against."""
        return _NUDGE * self.size
