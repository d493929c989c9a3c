"""Checks that no node lies in an obstacle of which the chart knows nothing."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from rislab.errors import InputError, StepFailure
from rislab.fem.contact.boundary import Boundary
from rislab.fem.ranks import MpiRanks
from rislab.system import constants as c
from rislab.system.ranks import Vector
from rislab.system.stable_sets import lengths

_NUDGE = 1e-6  # of a step, for the rate at which a gap closes
_ALIKE = 1e-5  # of a cell, between the gaps of two images: a mesh file rounds their places


class Clearance:
    """The constants must hold the time of a point that a method is given."""

    def __init__(self, boundary: Boundary, ranks: MpiRanks) -> None:
        self._boundary, self._survey, self._ranks = boundary, boundary.survey, ranks

    def _distances(self, moved: Vector) -> Vector:
        gaps, slopes = self._survey.table(self._survey.poses(), moved)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = gaps / np.linalg.norm(slopes, axis=2)
        return np.where(np.isnan(distances), np.inf, distances)

    def check_start(self, values: Vector) -> None:
        self.check_images(values)
        try:
            self.check_way(values, values, [0.0], lambda share: None, is_clear=False)
        except StepFailure as failure:
            raise InputError(f"At the initial state {failure}.") from None

    def check_images(self, values: Vector) -> None:
        """Only the leader of a periodic class touches, so its images must see the same."""
        boundary, reach = self._boundary, self._survey.reach
        if not boundary.is_periodic:
            return
        differs = np.zeros(len(reach), dtype=bool)
        for surface, own in zip(
            boundary.surfaces, self._distances(values[boundary.indices]).T, strict=True
        ):
            whole = np.zeros(len(surface.covers))
            whole[boundary.nodes] = np.minimum(own - reach, 0.0)
            nearest = surface.with_images(whole, np.minimum)
            differs |= (whole - nearest)[boundary.nodes] > _ALIKE * reach
        if place := boundary.first_place(differs):
            raise InputError(
                f"An obstacle is nearer to the periodic image of the node at {place} than to that "
                "node. Near the faces a gap must repeat with the cell: for a length L, write "
                "L / pi * sin(pi * (x[0] - s) / L) in place of x[0] - s."
            )

    def check_way(
        self,
        start: Vector,
        end: Vector,
        shares: Sequence[float],
        go_to: Callable[[float], None],
        is_clear: bool,
    ) -> None:
        """Along straight lines between these values of the fields, at and between the `shares`.

        `go_to` sets the time of a share. If the body `is_clear` of all obstacles at both ends, the
        near nodes count too. Otherwise they may be on their way round one.
        """
        boundary = self._boundary
        counts = ~boundary.follows[:, None] & self._survey.covers
        counts[boundary.near, boundary.owners] = is_clear
        first, way = start[boundary.indices], (end - start)[boundary.indices]

        def distances(share: float) -> Vector:
            go_to(share)
            return np.where(counts, self._distances(first + share * way), np.inf)

        def sample(share: float) -> tuple[float, Vector, Vector]:
            here, nudge = distances(share), _NUDGE if share < 1 / 2 else -_NUDGE
            if place := boundary.first_place((here < -self._survey.rounding).any(axis=1)):
                raise StepFailure(
                    f"the node at {place} enters an obstacle. A node can touch only one at a time, "
                    "and none that its Dirichlet conditions push it into, so leave such a node out "
                    "of the measure. Otherwise give a gap without steps, and loads without steps"
                )
            with np.errstate(invalid="ignore"):
                return share, here, (distances(share + nudge) - here) / nudge

        spans = list(itertools.pairwise(map(sample, shares)))
        while spans:
            # A convex gap stays above its tangents. They meet below zero if it may dip so far.
            (a, at_a, falling), (b, at_b, rising) = left, right = spans.pop()
            deep = self._survey.rounding
            may_dip = (falling < 0) & (rising > 0)
            may_dip &= (at_b + deep) / rising - (at_a + deep) / falling < b - a
            if b - a > c.FINE * _NUDGE and self._ranks.sum(np.count_nonzero(may_dip))[0]:
                middle = sample((a + b) / 2)
                spans += [(left, middle), (middle, right)]

    def lies_ahead(self, values: Vector, before: Vector) -> bool:
        """Whether an obstacle would stop a node that went on as it has come from `before`."""
        moved, survey = values[self._boundary.indices], self._survey
        gaps, slopes = survey.table(survey.poses(), moved)
        way = moved - before[self._boundary.indices]
        rates = np.einsum("nki,ni->nk", slopes, way) / np.linalg.norm(slopes, axis=2)
        closes = np.isfinite(gaps) & (rates < -c.NEGLIGIBLE * lengths(way)[:, None])
        return self._ranks.sum(np.count_nonzero(closes))[0] > 0
