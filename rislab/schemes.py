"""How a step is proposed: the paper's lagged scheme, and the implicit one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from rislab.predictor import Predictor
from rislab.problem import Model, Point
from rislab.subproblem import Iterate
from rislab.team import Vector

_ROOM = 6  # how much faster than in the last step a slip may become


@dataclass(frozen=True, slots=True)
class Segment:
    """A straight piece of the curve."""

    start: Point
    end: Point
    change: Vector  # of the state; zero on equilibrium fields
    norm: float
    dissipated: float
    multiplier: float
    length: float  # in s
    begins_jump: bool = False  # as far as the scheme knows

    @property
    def duration(self) -> float:
        return self.end.t - self.start.t


@dataclass(slots=True)
class Memory:
    """What a scheme carries from step to step, beside its predictor."""

    duration: float = 0.0  # of the last step
    travel: float = 0.0  # of the state, since time last advanced
    time_rate: float = 1.0  # the expected t'
    unstable: bool = True
    norm: float = 0.0  # of the last step
    slips: int = 0  # in a row, since the last stick, jump or corner


class Scheme(ABC):
    def __init__(self, model: Model, tol: float | None) -> None:
        self._model, self._tol = model, tol
        self.memory = Memory()
        self.predictor = Predictor(model.metric, model.team)

    @abstractmethod
    def propose(self, start: Point, size: float, stop: float) -> Segment | None:
        """A step of about `size` that does not pass the time `stop`. None at the curve's end."""

    def accept(self, segment: Segment) -> None:
        """Take note of an accepted step."""
        self.predictor.accept()

    def longest(self) -> float:
        """A limit on the size of the next step."""
        return math.inf

    def _solve(self, start: Point, radius: float, span: float, stake: float = math.inf) -> Iterate:
        """Solve an increment that answers the change of load over the time `span`."""
        found = self._model.increment(start, radius, *self.predictor.guess(radius, span), stake)
        self.predictor.note(found, span)
        return found

    def _segment(
        self, start: Point, end: Point, found: Iterate, length: float, share: float = 1.0
    ) -> Segment:
        change = found.v * (share * self._model.metric.measured)
        norm, dissipated = share * found.norm, share * found.dissipated
        return Segment(start, end, change, norm, dissipated, found.multiplier, length)


def _slack(size: float, stop: float) -> float:
    """A time this close to `stop` is on it, so that rounding leaves no sliver of a step."""
    return 1e-9 * size + 1e-13 * stop


def _reached(t: float, found: Iterate) -> Point:
    return Point(t, found.x, found.energy, found.gradient)


class Lagged(Scheme):
    """Solve at the old time, then spend what is left of the step on time."""

    _solved: tuple[Point, Iterate] | None = None

    def propose(self, start: Point, size: float, stop: float) -> Segment | None:
        if start.t >= stop:
            return None
        found = self._increment(start, size)
        if found.on_sphere:
            return self._segment(start, _reached(start.t, found), found, size)

        t, share, x = start.t + (size - found.norm), 1.0, found.x
        if t > stop + _slack(size, stop):
            share = (stop - start.t) / (t - start.t)
            x = self._model.friction.move(start.x, share * found.v)
        if t >= stop - _slack(size, stop):
            t = stop
        return self._segment(start, self._model.point(t, x), found, share * size, share)

    def _increment(self, start: Point, radius: float) -> Iterate:
        # A retry solves the same problem in a smaller ball, which may still hold the solution.
        if self._solved and self._solved[0] is start and self._solved[1].norm < radius:
            return self._solved[1]
        found = self._solve(start, radius, self.memory.duration)
        self._solved = None if found.on_sphere else (start, found)
        return found

    def accept(self, segment: Segment) -> None:
        super().accept(segment)
        self.memory.duration = segment.duration


class Implicit(Scheme):
    """Advance time, then solve at the new time. Time stands still while the state is unstable."""

    _on_corner = False

    def propose(self, start: Point, size: float, stop: float) -> Segment | None:
        if self.memory.unstable:
            found = self._solve(start, size, 0.0)
            if found.norm > _slack(0.0, stop):
                return self._segment(start, _reached(start.t, found), found, found.norm)
            self.memory.unstable = False
        if start.t >= stop:
            return None

        duration = size if self._tol is None else size * self.memory.time_rate
        t = max(start.t + duration, np.nextafter(start.t, np.inf))
        if t >= stop - _slack(duration, stop):
            t = stop
        loaded = self._model.point(float(t), start.x)
        duration = loaded.t - start.t
        if self._tol is None:
            found = self._slip(loaded, size, duration)
        else:
            # The ball leaves room for a slip that speeds up. But a step that runs far into a jump
            # is bound to fail the test, so it is held back or, if it is dear, given up early.
            stake = 0.2 * self._tol if self._model.has_further_fields else math.inf
            radius = 2 * size
            if self.memory.slips >= 2:
                radius = min(radius, _ROOM * self.memory.norm * duration / self.memory.duration)
            found = self._solve(loaded, radius, duration, stake)
        self._on_corner = loaded.t == stop
        segment = self._segment(start, _reached(loaded.t, found), found, duration + found.norm)
        return replace(segment, begins_jump=self._tol is None and found.multiplier > 0)

    def longest(self) -> float:
        # A jump sets out from the length that the state last moved, not from that of a time step.
        entering = self._tol is not None and self.memory.unstable and self.memory.norm > 0
        return 2 * self.memory.norm if entering else math.inf

    def _slip(self, loaded: Point, size: float, duration: float) -> Iterate:
        """Widen the ball while the driving force falls: that is a fast slip, and no jump."""
        first = found = self._solve(loaded, size, duration)
        drive = math.inf
        for factor in (2, 4, 8, 16, 32, 64):
            if found.multiplier == 0:
                return found
            (bend,) = self._model.team.sum((found.gradient - loaded.gradient) @ found.v)
            if bend <= 0 or found.multiplier * found.norm >= drive:
                break
            drive = found.multiplier * found.norm
            found = self._solve(loaded, factor * size, duration)
        self.predictor.note(first, duration)
        return first

    def accept(self, segment: Segment) -> None:
        super().accept(segment)
        memory = self.memory
        memory.unstable, memory.norm = segment.multiplier > 0, segment.norm
        slipped = segment.duration > 0 and segment.norm > 0
        memory.slips = memory.slips + 1 if slipped and not self._on_corner else 0
        if segment.duration > 0:
            memory.duration, memory.travel = segment.duration, 0.0
        memory.travel += segment.norm
        if memory.duration > 0:
            memory.time_rate = memory.duration / (memory.duration + memory.travel)


SCHEMES: dict[str, type[Scheme]] = {"implicit": Implicit, "lagged": Lagged}
