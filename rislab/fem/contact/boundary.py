"""The nodes of all contacts during one run. Their chart is made anew at each accepted point."""

import math
from collections.abc import Sequence

import numpy as np

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.contact.chart import Axes, Chart, Position, Stage
from rislab.fem.contact.surface import Surface
from rislab.fem.contact.survey import Survey
from rislab.fem.meshes.places import place_name
from rislab.fem.ranks import MpiRanks
from rislab.system import constants as c
from rislab.system.ranks import Indices, Mask, Vector
from rislab.system.stable_sets import dots, lengths

_REMEMBERED_TIMES = 16
_TIE_BREAKER = 1e-3  # so that rounding does not choose the axis of a node at 45°


class Boundary:
    """`x` is the solver's vector, and `values` that of the fields. They differ at these nodes.

    The constants must hold the time that a method is given.
    """

    chart: Chart
    near: Mask
    """The nodes of the chart."""
    owners: Indices
    """The contact of each of those."""

    def __init__(
        self,
        surfaces: Sequence[Surface],
        unknowns: Unknowns,
        held: Mask,
        follows: Mask,
        ranks: MpiRanks,
    ) -> None:
        self.surfaces, self._ranks, u = surfaces, ranks, surfaces[0].u
        self.nodes = np.flatnonzero(np.any([each.covers for each in surfaces], axis=0))
        self.indices = unknowns.indices(u)[self.nodes]
        free, axes = ~held[self.indices], self.indices.shape[1]
        self.follows = follows[self.indices].any(axis=1) & ~free.any(axis=1)
        self.is_periodic = ranks.sum(self.follows.sum())[0] > 0
        points = unknowns.place(u)[0].points[self.nodes, :axes]
        self.survey = survey = Survey(surfaces, self.nodes, points, ranks)
        claims = free * (np.abs(survey.inward) + _TIE_BREAKER * np.arange(1, axes + 1))
        normal = claims.argmax(axis=1)
        is_down = survey.inward[np.arange(len(normal)), normal] < -c.TOLERANCE
        self.axes = Axes(free, normal, np.where(is_down, -1.0, 1.0))
        self.moves = any(each.obstacle.driven for each in surfaces)
        self._lost: list[float] | None = None

    def begin(self, values: Vector) -> Vector:
        """The initial values, with the nodes pushed out of the obstacles."""
        values, poses = values.copy(), self.survey.poses()
        untouched = np.full(len(self.nodes), -1)
        for attempt in range(c.MAX_HALVINGS):
            seen = self.survey.sight(poses, values[self.indices], self.axes.free, untouched)
            if not attempt:
                facing = dots(seen.normals, self.survey.inward)
                self._check_side((seen.distances <= self.survey.rounding) & (facing < -0.9))
            depths = np.where(seen.distances < -self.survey.rounding, -seen.distances, 0.0)
            values[self.indices] += np.nan_to_num(depths[:, None] * seen.normals)
            if not depths.any():
                break
        self.anchor(values, values[self.indices], untouched)
        return values

    def _check_side(self, wrong: Mask) -> None:
        if place := self.first_place(wrong):
            raise InputError(
                f"At {place} the obstacle lies on the body's own side of the boundary. The gap "
                "must be positive outside the obstacle: change its sign."
            )

    def first_place(self, rows: Mask) -> str | None:
        """Of all ranks' rows, if there are any."""
        if not self._ranks.sum(np.count_nonzero(rows))[0]:
            return None
        places = self._ranks.gather(min(self.survey.points[rows].tolist(), default=[math.inf]))
        return place_name(min(places))

    def touched(self, x: Vector) -> Indices:
        """For each node, the contact on whose obstacle it lies, or −1."""
        touched = np.full(len(self.nodes), -1)
        touched[self.near] = np.where(self.distances(x) > 0, -1, self.owners)
        return touched

    def distances(self, x: Vector) -> Vector:
        """Of the near nodes."""
        return self.chart.axes.sign * (x[self.gap_indices] - self.chart.bounds)

    def anchor(self, x: Vector, moved: Vector, touched: Indices) -> None:
        """Make the chart at a point, whose nodes have `moved` so far."""
        survey, poses = self.survey, self.survey.poses()
        seen = survey.sight(poses, moved, self.axes.free, touched)
        self.near = near = seen.owners >= 0
        self.owners, self._origin, self._moved = seen.owners[near], x[self.indices], moved
        self.gap_indices = self.indices[near, self.axes.normal[near]]
        where = poses, near, self.owners, moved[near]
        gaps, noise = survey.gaps(*where), survey.noise(*where)
        distances = np.where(
            (touched[near] >= 0) | (gaps.values <= noise), 0.0, seen.distances[near]
        )
        self.chart = Chart(
            self.axes.of(near), x[self.indices[near]], moved[near], gaps, distances, noise
        )
        self._motions, self._lost = survey.motions(*where), None
        self._stages: dict[float, Stage] = {}

    def _stage(self, t: float) -> Stage:
        if (t := t * self.moves) not in self._stages:
            if len(self._stages) >= _REMEMBERED_TIMES:
                del self._stages[next(iter(self._stages))]
            survey, start = self.survey, self.chart.displacements
            where = survey.poses(), self.near, self.owners
            carried = survey.motions(*where, start) - self._motions
            base = survey.gaps(*where, start + carried)
            self._stages[t] = Stage(carried, lambda u: survey.gaps(*where, u), base)
        return self._stages[t]

    def place(self, t: float, x: Vector) -> tuple[Vector, Position]:
        """The values of the fields, and the position of the near nodes."""
        coordinates, values = x[self.indices], x.copy()
        position = self.chart.position(coordinates[self.near], self._stage(t))
        moved = self._moved + (coordinates - self._origin)
        moved[self.near] = position.displacements
        values[self.indices] = np.where(self.axes.free, moved, coordinates)
        lost = np.isnan(moved).any(axis=1) & np.isfinite(coordinates).all(axis=1)
        self._lost = min(self.survey.points[lost].tolist(), default=self._lost)
        return values, position

    def coordinates(self, t: float, x: Vector, moved: Vector, apart: Mask) -> Vector:
        """`x`, but such that those near nodes that are `apart` have `moved` so far, if they can."""
        x, indices = x.copy(), self.indices[self.near]
        found = self.chart.coordinates(moved[self.near], self._stage(t))
        is_new = self.chart.axes.free & (apart & np.isfinite(found).all(axis=1))[:, None]
        x[indices] = np.where(is_new, found, x[indices])
        return x

    def dragged(self, t: float, x: Vector) -> Vector:
        """How far the conditions have moved each near node against its obstacle."""
        change = x[self.indices[self.near]] - self.chart.origin - self._stage(t).carried
        return lengths(change * ~self.chart.axes.free)

    def advice(self) -> str:
        """After a step that has failed."""
        places = [each for each in self._ranks.gather(self._lost) if each]
        return (
            f" The node at {place_name(min(places))} could not follow the obstacle's surface: "
            "round the obstacle's corners, and keep its gap finite near the body."
            if places
            else ""
        )
