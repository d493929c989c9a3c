"""The scales of a run, gathered from the run itself: no unit of the user's enters them."""

from dataclasses import dataclass, field

import numpy as np

from rislab.stepping.segment import Segment
from rislab.system.team import Vector


@dataclass(slots=True)
class Extent:
    state: float = 0.0  # the greatest distance from the initial state
    way: float = 0.0  # that distance, and the length of a jump under way on top of it
    path: float = 0.0  # the length that the state has travelled
    drive: float = 0.0  # the summed force that its slips have answered
    spent: float = 0.0  # the energy dissipated, or released in jumps
    duration: float = 0.0  # of the longest step
    doubt: float = 0.0  # by which the forces at the last point may be out of balance
    lows: list[float] = field(default_factory=list)  # of the energy and the probes
    highs: list[float] = field(default_factory=list)

    def reach(self, distance: float, readings: Vector) -> None:
        """Take in a point on or near the curve. Rejected steps count, since they look ahead."""
        self.state = max(self.state, distance)
        self.lows, self.highs = (each.tolist() for each in self.bounds(readings))

    def bounds(self, readings: Vector) -> tuple[Vector, Vector]:
        lows, highs = (np.array(each or readings, dtype=float) for each in (self.lows, self.highs))
        return np.fmin(lows, readings), np.fmax(highs, readings)

    def energy(self, distance: float, norm: float, spent: float) -> float:
        """The mean force on the state times its range, with one more step. Cycles do not add up."""
        state = max(self.state, distance)
        return state * (state * self.drive + self.spent + spent) / (self.path + norm)

    def add(self, segment: Segment, drive: float, spent: float) -> None:
        self.way = self.state if segment.duration > 0 else self.way + segment.norm
        self.path += segment.norm
        self.drive += drive
        self.spent += spent
        self.duration = max(self.duration, segment.duration)
