"""The forces and the readings at nodes along the straight segment of a step."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rislab.errors import NOT_FINITE, StepFailure
from rislab.increment.solver import Solver
from rislab.stepping.attempts import Segment
from rislab.system.constants import CLOSE_NODE_REDUCTION, NODE_REDUCTION
from rislab.system.curve import QUARTERS, lagrange
from rislab.system.energy import Evaluation, Point, time_at
from rislab.system.nodal import NodalDissipation
from rislab.system.ranks import Vector

_SUPPORTS = (0.0, 1.0, 0.5, 0.25, 0.75, 0.125, 0.875, 0.375)


def _key(share: float) -> float:
    """Panels of any count meet the eighths, but for rounding."""
    eighth = round(8 * share) / 8
    return eighth if 0 < eighth < 1 and math.isclose(share, eighth) else share


class Node(NamedTuple):
    """The first five are densities in the share of the step."""

    I1: float
    I2: float
    power: float  # ⟨D_z I, z'⟩
    dissipation: float
    distance: float
    imbalance: float  # the norm of the increment's residual, were it to end here
    readings: Vector  # the energy and the probes, or NaN where they are not known


class Chord:
    """Of its many points it keeps few: the ends, the middle, and the most out of balance."""

    def __init__(
        self,
        solver: Solver,
        segment: Segment,
        read: Callable[[Point], Vector] | None = None,
        is_rough: bool = False,
    ) -> None:
        """With `read` it takes readings, and looks for the worst node.

        It `is_rough` if its residuals are only reported. In a jump, the equilibrium fields are then
        brought to rest at the middle alone.
        """
        self.solver, self.segment, self._read = solver, segment, read
        self._keeps_to_parabola = is_rough and not segment.duration
        self.nodes: dict[float, Node] = {}
        self.points = {0.0: segment.start, 1.0: segment.end}
        self._worst = 0.5
        self._bulge: Vector | None = None  # of the equilibrium fields, at the middle
        self._stable = self._between(solver.dissipation.initial)
        # The loads of one step are continuous, so a polynomial gradient needs few assemblies.
        count = solver.energy.degree + 1
        self._supports = _SUPPORTS[: int(count)] if count <= len(_SUPPORTS) else ()
        self._assembled = {0.0: segment.start.gradient, 1.0: segment.end.gradient}
        self._shares: dict[float, float] = {}  # this rank's, of the energy at a support

    def _between(self, dissipation: NodalDissipation) -> NodalDissipation:
        return self.solver.fitted(dissipation).between(self.segment.start.x, self.segment.end.x)

    def __getitem__(self, share: float) -> Node:
        return self.nodes[_key(share)]

    def place(self, share: float) -> tuple[float, Vector]:
        start, end = self.segment.start, self.segment.end
        x = start.x if end.x is start.x else self.solver.between(start.x, end.x, share)
        x = self.solver.energy.along(start, end, share, x)
        return time_at(start, end, share), x

    def sample(self, shares: Iterable[float], with_energy: bool = False) -> None:
        """Add these nodes, in one reduction. `with_energy`, none is merely interpolated."""
        wanted = [
            share
            for share in dict.fromkeys(_key(share) for share in shares)
            if share not in self.nodes or (with_energy and np.isnan(self[share].readings[0]))
        ]
        if not wanted:
            return
        points, parts = zip(*(self._measure(share, with_energy) for share in wanted), strict=True)
        totals = np.reshape(self.solver.ranks.sum(*np.ravel(parts).tolist()), (len(wanted), -1))
        if not np.isfinite(totals[:, 1:]).all():
            raise StepFailure(NOT_FINITE)
        for share, point, sums in zip(wanted, points, totals.tolist(), strict=True):
            self._add(
                share, point if share in (0, 1) else replace(point, energy=sums[0]), *sums[1:]
            )

    def _measure(self, share: float, with_energy: bool) -> tuple[Point, list[float]]:
        """The point, and this rank's shares of its sums."""
        solver, segment, stable = self.solver, self.segment, self._stable
        point = self.points[share] if share in (0, 1) else self._point(share, with_energy)
        dissipation = segment.dissipated / solver.ranks.size
        if solver.dissipation.varies:
            stable = self._between(solver.dissipation.at(point.t, point.x))
            dissipation = stable.value_and_slope(segment.change, segment.end.gradient)[0]
        imbalance = 0.0
        if self._read and 0 < share < 1 and (segment.slips or solver.snaps):
            residual = stable.residual(segment.change, point.gradient, (point.x, point.x))
            imbalance = float(residual**2 @ solver.state_metric.inverse_diagonal)
        distance = solver.distance.squared_share(point.gradient, stable)
        heading = segment.change
        if self._bulge is not None and self._is_unsettled(share):  # those fields do work too
            heading = segment.end.x - segment.start.x + 4 * (1 - 2 * share) * self._bulge
        power = float(point.gradient @ heading)
        return point, [point.energy, power, dissipation, distance, imbalance]

    def _point(self, share: float, with_energy: bool) -> Point:
        """Its energy is this rank's share."""
        t, x = self.place(share)
        if share in self._shares:
            return Point(t, x, self._shares[share], self._assembled[share])
        is_read = self._read and share in QUARTERS[:2]
        if self._supports and not (with_energy or is_read or share in self._supports):
            for support in set(self._supports) - self._assembled.keys():
                self._point(support, with_energy=True)
            gradients = np.array([self._assembled[support] for support in self._supports])
            return Point(t, x, math.nan, lagrange(self._supports, share) @ gradients)
        x, energy, gradient = self._settled(share, t, x)
        if share in self._supports:
            self._shares[share], self._assembled[share] = energy, gradient
        return Point(t, x, energy, gradient)

    def _settled(self, share: float, t: float, x: Vector) -> Evaluation:
        """The equilibrium fields set out from the parabola through those of the middle."""
        reduction = NODE_REDUCTION if self.segment.duration else CLOSE_NODE_REDUCTION
        if self._bulge is not None:
            x = x + 4 * share * (1 - share) * self._bulge
            reduction = 1.0 if self._keeps_to_parabola else CLOSE_NODE_REDUCTION
        found = self.solver.reach(t, x, reduction)
        if share == 0.5 and self.solver.energy.has_equilibrium_fields and not self.solver.snaps:
            self._bulge = found[0] - x
        return found

    def _is_unsettled(self, share: float) -> bool:
        return self._keeps_to_parabola and self._bulge is not None and share not in (0, 0.5, 1)

    def _add(
        self, share: float, point: Point, power: float, dissipation: float, *squares: float
    ) -> None:
        segment = self.segment
        distance, imbalance = (math.sqrt(max(each, 0.0)) for each in squares)
        defect, readings = power + dissipation + segment.norm * distance, np.zeros(1)
        if self._is_unsettled(share):
            # A probe would only echo the parabola, even across a snap. The energy cannot.
            readings = np.append(point.energy, np.nan * self[0.5].readings[1:])
        else:
            defect, readings = max(defect, 0.0), self._read(point) if self._read else readings
        self.nodes[share] = Node(
            segment.duration * distance, defect, power, dissipation, distance, imbalance, readings
        )
        worst = self.nodes.get(self._worst)
        if 0 < share < 1 and (worst is None or imbalance > worst.imbalance):
            self.points = {k: each for k, each in self.points.items() if k in (0, 0.5, 1)}
            self._worst = share
        if share in (0.5, self._worst):
            self.points[share] = point

    def suspects(self) -> list[float]:
        """Where to look for the chord's error. The middle shows at least half of any one kink's."""
        middle, worst = self[0.5].imbalance, self[self._worst].imbalance
        return [0.5] * (middle > 0) + [self._worst] * (worst > 2 * middle)
