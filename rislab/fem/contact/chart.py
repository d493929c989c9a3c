"""The gap and the slip of nodes as coordinates, near the places where a step sets out.

One component of each node stands for its gap, and the others for its slip along the obstacle. So
the obstacle is a bound on one unknown, and friction a threshold on the others, both exactly. A node
that no obstacle is near keeps its axes. Each row of an array belongs to a node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rislab.fem.contact.obstacle import Gaps
from rislab.system import constants as c
from rislab.system.ranks import EPS, Indices, Mask, Vector
from rislab.system.stable_sets import directions, dots, lengths


class Axes(NamedTuple):
    """What a node keeps throughout a run."""

    free: Mask  # its components that no condition holds
    normal: Indices  # the one that stands for its gap
    sign: Vector  # of the way in which that opens it

    @property
    def opening(self) -> Vector:
        return self.sign[:, None] * np.eye(self.free.shape[1])[self.normal]

    def of(self, rows: Mask) -> "Axes":
        return Axes(self.free[rows], self.normal[rows], self.sign[rows])


class Stage(NamedTuple):
    """The obstacles at one time."""

    carried: Vector  # how far each has taken a node along since the chart was made
    gaps_at: Callable[[Vector], Gaps]  # for displacements of the nodes
    base: Gaps  # of nodes that have been taken along, and have not moved otherwise


class Position(NamedTuple):
    displacements: Vector
    gaps: Gaps


@dataclass(frozen=True)
class Chart:
    """Of the nodes that are near an obstacle."""

    axes: Axes
    origin: Vector  # the coordinates at which it was made
    displacements: Vector  # there
    gaps: Gaps  # as they were computed there
    distances: Vector  # the same as lengths, and exactly zero where a node touches
    noise: Vector  # the rounding error of a gap

    @cached_property
    def _steepness(self) -> Vector:
        return lengths(self.gaps.slopes * self.axes.free)

    @cached_property
    def normals(self) -> Vector:
        return directions(self.gaps.slopes * self.axes.free)

    @cached_property
    def _frames(self) -> Vector:
        """The least rotation from each node's own axes to its normal and its tangents."""
        opening, normals = self.axes.opening, self.normals
        halfway = directions(opening + normals)
        mirrored = np.eye(normals.shape[1]) - 2 * _outer(halfway, halfway)
        return mirrored + _outer(normals - _times(mirrored, opening), opening)

    @cached_property
    def bounds(self) -> Vector:
        """Of the component for the gap."""
        own = self.origin[np.arange(len(self.origin)), self.axes.normal]
        return own - self.axes.sign * self.distances

    def _openings(self, moves: Vector, stage: Stage) -> tuple[Gaps, Vector]:
        """The gaps after these moves, and by how much they have grown since the chart was made."""
        gaps, base = stage.gaps_at(self.displacements + stage.carried + moves), stage.base
        grown = gaps.values - self._steepness * self.distances
        # A gap is a small difference of places. Its Taylor series has none of that rounding.
        series = base.values - self.gaps.values
        series += dots(base.slopes + _times(base.bends, moves) / 2, moves)
        return gaps, np.where(np.abs(grown - series) <= self.noise, series, grown)

    def position(self, coordinates: Vector, stage: Stage) -> Position:
        """By Newton's method along the normal. It is NaN where that finds no such gap."""
        change = coordinates - self.origin
        moves = _times(self._frames, change) - stage.carried * ~self.axes.free
        wanted = self._steepness * dots(change, self.axes.opening)
        last = np.full(len(moves), np.inf)
        for _ in range(c.MAX_HALVINGS):
            gaps, openings = self._openings(moves, stage)
            rates, sizes = dots(gaps.slopes, self.normals), lengths(moves)
            steps = (openings - wanted) / rates
            is_there = (rates > 0) & (np.abs(steps) <= 2 * self.noise / rates + c.ROUNDING * sizes)
            # Within the noise it goes on for as long as that gains digits.
            gains = (EPS * sizes < np.abs(steps)) & (np.abs(steps) < last / 2)
            goes_on = np.where(is_there, gains, rates > 0) & np.isfinite(steps)
            if not goes_on.any():
                break
            moves -= np.where(goes_on, steps, 0.0)[:, None] * self.normals
            last = np.where(goes_on, np.abs(steps), 0.0)
        moved = self.displacements + stage.carried + moves
        return Position(np.where(is_there[:, None], moved, np.nan), gaps)

    def coordinates(self, displacements: Vector, stage: Stage) -> Vector:
        """The inverse of `position` in the free components. A node in an obstacle is put on it."""
        moves, opening = displacements - self.displacements - stage.carried, self.axes.opening
        gaps, openings = self._openings(moves, stage)
        grown = np.maximum(openings / self._steepness, -self.distances)
        grown[~(dots(gaps.slopes, self.normals) > 0)] = np.nan
        along = np.einsum("nij,ni->nj", self._frames, moves) * (opening == 0)
        return self.origin + along + grown[:, None] * opening

    def slopes(self, position: Position) -> Vector:
        """Of each displacement in its coordinates."""
        gradients = position.gaps.slopes
        wanted = self._steepness[:, None] * self.axes.opening
        lacking = wanted - np.einsum("ni,nij->nj", gradients, self._frames)
        return self._frames + _outer(self.normals, lacking / dots(gradients, self.normals)[:, None])

    def bends(self, position: Position, forces: Vector) -> Vector:
        """The stiffness that these forces have on the obstacle's curvature."""
        slopes, gaps = self.slopes(position), position.gaps
        pressing = dots(forces, self.normals) / dots(gaps.slopes, self.normals)
        bends = slopes.transpose(0, 2, 1) @ gaps.bends @ slopes
        return np.nan_to_num(-pressing[:, None, None] * bends, posinf=0.0, neginf=0.0)


def _outer(a: Vector, b: Vector) -> Vector:
    return a[:, :, None] * b[:, None, :]


def _times(matrices: Vector, rows: Vector) -> Vector:
    return np.einsum("nij,nj->ni", matrices, rows)
