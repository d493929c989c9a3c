"""A straight piece of the curve, and the three ways in which an attempt at one can end."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from rislab.system.energy import Point
from rislab.system.ranks import Vector


@dataclass(frozen=True, slots=True)
class Segment:
    start: Point
    end: Point
    change: Vector  # of the state, and in a snap of the equilibrium fields too
    norm: float
    dissipated: float
    multiplier: float
    length: float  # in s
    curvature: float = math.nan  # the least, at the end
    mode: Vector | None = None  # along which it leaves a bifurcation

    @property
    def duration(self) -> float:
        return self.end.t - self.start.t

    @property
    def slips(self) -> bool:
        """Or sticks: time passes, and no ball holds the state."""
        return self.duration > 0 and self.multiplier == 0


class Residuals(NamedTuple):
    """What the quadrature found. Of a rejected step, I1 and I2 may be lower bounds."""

    I1: float
    I2: float
    ratio: float  # the greater of the two over tol. It is 1 or more unless they are safely below.
    dissipated: float  # ∫ R(z') ds
    viscous: float  # ∫ ‖z'‖ d ds
    force_grows: bool  # whether d rises above its value at the start


class Accepted(NamedTuple):
    segment: Segment
    middle: Point
    residuals: Residuals
    ratio: float  # of its error to that allowed
    bulges: Vector | None = None  # of the energy and each probe, at the step's quarters
    corrected: Point | None = None  # the middle, moved onto the curve
    is_sudden: bool = False  # too short in time for any load but a discontinuous one to change


class Rejected(NamedTuple):
    cause: Literal["solver", "residual", "error", "tau_max"]
    reason: str  # with a remedy
    ratio: float = 1.0


class Event(NamedTuple):
    """It lies between two times, and the attempt has run into it."""

    cause: Literal["onset", "peak", "fold", "saddle", "bifurcation", "jump", "snap"]
    early: float
    late: float
    length: float = 0.0  # of the move that has shown a jump or a snap
