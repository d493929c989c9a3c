"""The numbers that go from one step to the next.

A checkpoint stores this record by these names, so a change to it is a new format.
"""

from dataclasses import dataclass, field
from enum import StrEnum, auto

import numpy as np

from rislab.system.ranks import Vector


class Phase(StrEnum):
    ADVANCE = auto()  # in time
    LOCATE = auto()  # an event, which lies between `early` and `late`
    DEPART = auto()  # from a bifurcation
    JUMP = auto()  # at frozen time, with the state in a ball
    SNAP = auto()  # the same, with the equilibrium fields in the ball


@dataclass(slots=True)
class Lap:
    """The sums over the steps of one cycle."""

    path: float = 0.0
    dissipated: float = 0.0
    released: float = 0.0
    in_jumps: float = 0.0  # released there
    jumps: int = 0

    @property
    def sums(self) -> Vector:
        return np.array([self.path, self.dissipated, self.released, self.in_jumps])

    @property
    def lost(self) -> float:
        return self.dissipated + self.released + self.in_jumps


@dataclass(slots=True)
class Cycling:
    """Of a run with a period."""

    done: int = 0  # the cycles before the one under way
    time: float = 0.0  # within that
    lap: Lap = field(default_factory=Lap)
    last: Lap = field(default_factory=Lap)
    rated: int = 0  # the cycle of the last rate
    baseline: int = 0  # the cycles between that and the rate before
    alike: int = 0  # the whole cycles in a row with one mesh and as many jumps; -1 after a part

    # For each part of the states, and each history
    ranges: list[float] = field(default_factory=list)  # its greatest distance from the initial one
    swings: list[float] = field(default_factory=list)  # and from the start of this cycle
    awake: list[bool] = field(default_factory=list)  # it has moved since the last skip began

    # The next skip
    size: float = 0.0
    passing_size: float = 0.0
    damping: int = 0  # its count instead, if it is to calm what the last has disturbed
    disturbance: float = 0.0  # the slope that the last has left
    event: int = 0  # the cycle in which a trial has shown one, counted from 1
    failures: int = 0  # since the last skip
    pause: int = 0  # the cycles to be done before another trial


@dataclass(slots=True)
class Course:
    size: float  # of the next step: in time, or under `lagged` in s
    phase: Phase = Phase.JUMP  # the initial state may be unstable
    radius: float = 0.0  # of the next step in a jump, once one is known
    early: float = 0.0
    late: float = 0.0
    failures: int = 0  # of the attempts at it so far

    # The last step
    duration: float = 0.0
    speed: float = 0.0  # if it slipped
    is_smooth: bool = False  # whether its slip may go on without a kink
    passing_size: float = 0.0  # at which its error would just have passed, if it had one
    on_saddle: bool = False
    extent: float = 0.0  # of its increment, for the next guess
    on_sphere: bool = False

    # The run's own scales, so that no unit of the user's enters a decision
    longest: float = 0.0  # of its steps in time
    state_range: float = 0.0  # the greatest distance from the initial state
    lows: list[float] = field(default_factory=list)  # of the energy and the probes
    highs: list[float] = field(default_factory=list)
    size_before_jump: float = 0.0
    cycle_range: float = 0.0  # which bounds the state's, where errors recur in each cycle

    # Telling a jump from a lagging state that catches up
    jumping: bool = False
    frozen_length: float = 0.0  # since time last advanced
    last_length: float = 0.0  # of the last step in which time advanced

    # Accounts
    gap: float = 0.0  # in the energy balance, beyond what the residuals allow
    turnover: float = 0.0  # of energy
    dissipated: float = 0.0  # by changes of mesh since the last step
    released: float = 0.0
    rejections: dict[str, int] = field(default_factory=dict)  # by cause

    cycling: Cycling = field(default_factory=Cycling)

    @property
    def is_frozen(self) -> bool:
        return self.phase in (Phase.JUMP, Phase.SNAP)

    @property
    def is_entering(self) -> bool:
        """Whether the next step opens a jump, a snap or a departure. It then ends at `late`."""
        return self.phase not in (Phase.ADVANCE, Phase.LOCATE) and self.late > 0

    def lacks_range(self, readings: Vector) -> bool:
        """Whether the state, or one of these that has changed, has none so far."""
        ends = zip(self.lows, self.highs, readings.tolist(), strict=False)
        return not self.state_range or any(low == high != now for low, high, now in ends)

    def take_in(self, distance: float, readings: Vector) -> None:
        """Widen the ranges by a point on or near the curve."""
        self.state_range = max(self.state_range, distance)
        self.lows = np.fmin(self.lows or readings, readings).tolist()
        self.highs = np.fmax(self.highs or readings, readings).tolist()
