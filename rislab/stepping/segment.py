"""A straight piece of the curve."""

import math
from dataclasses import dataclass

from rislab.system.model import Point
from rislab.system.team import Vector


@dataclass(frozen=True, slots=True)
class Segment:
    start: Point
    end: Point
    change: Vector  # of the state; zero on equilibrium fields
    norm: float
    dissipated: float
    multiplier: float
    length: float  # in s
    begins_jump: bool = False  # as far as the scheme knows
    curvature: float = math.nan  # the least, at the end
    mode: Vector | None = None  # along which it leaves a bifurcation

    @property
    def duration(self) -> float:
        return self.end.t - self.start.t
