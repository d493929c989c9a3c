"""The error of a skip, the cycles that it gets to settle, and the size of the next."""

import math
from typing import NamedTuple

import numpy as np

from rislab.stepping import control
from rislab.stepping.course import Course, Cycling
from rislab.stepping.cycles.quantities import Quantities
from rislab.system import constants as c
from rislab.system.ranks import Vector


class Error(NamedTuple):
    """Each is a ratio to that allowed."""

    lasting: float  # of what is carried, which no later cycle mends
    passing: float  # of what follows that
    brevity: float  # the skip's, squared: below 1 it may hold an event, and so any passing error

    @property
    def ratio(self) -> float:
        return max(self.lasting, min(self.passing, self.brevity))


class Sizing:
    def __init__(self, course: Course, rtol: float) -> None:
        self._course, self._rtol = course, rtol

    @property
    def _cycling(self) -> Cycling:
        return self._course.cycling

    def resolution(self, done: int) -> float:
        """In cycles, to which an event is located once so many are `done`."""
        return c.CYCLE_EVENT_SHARE * self._rtol * done

    def error(
        self, parts: Quantities, defect: Vector, bend: Vector, cycles: int, cycle_range: float
    ) -> tuple[float, float]:
        """The lasting and the passing one. The `bend` is how far a straight line misses the way.

        A state that reverses may err no more than so many resolved `cycles` could. Else a long
        drift would excuse any error in its forces.
        """
        ranges, (defects, bends) = np.array(self._cycling.ranges), parts.sizes(defect, bend)
        tighter = np.where(parts.reversing_parts, np.minimum(ranges, cycles * cycle_range), ranges)
        ratios = np.maximum(self.ratio(defects, tighter), self.ratio(bends, ranges))
        return float(ratios[~parts.one_way_parts].max()), float(ratios[parts.one_way_parts].max())

    def ratio(self, errors: Vector, ranges: Vector) -> Vector:
        ratios = np.where(errors == 0, 0.0, errors / (c.STATE_SHARE * self._rtol * ranges))
        return np.where(np.isnan(ratios), np.inf, ratios)

    def brevity(self, count: int, done: int) -> float:
        return (count / self.resolution(done)) ** 2

    def start(self, parts: Quantities, slope: Vector) -> None:
        """From two cycles in a row."""
        cycling, errors = self._cycling, self.error(parts, 0 * slope, slope / 2, 1, 0.0)
        ratio = Error(*errors, self.brevity(1, cycling.done)).ratio
        cycling.size = min(c.SAFETY / math.sqrt(ratio) if ratio else math.inf, cycling.done)
        cycling.passing_size = 0.0

    def count(self, room: int) -> int:
        """Of the cycles to skip next. It halves the way to an event, until that is brief."""
        cycling = self._cycling
        count = min(cycling.size, room - max(cycling.hidden, c.LEAST_HIDDEN))
        if (ahead := cycling.event - cycling.done) > 0:
            is_brief = ahead - 1 <= self.resolution(cycling.done)
            count = min(count, ahead - 1 if is_brief else (ahead - c.LEAST_HIDDEN) // 2)
        return max(int(count), 0) * (cycling.done >= cycling.pause)

    def reject(self, count: int, ratio: float) -> None:
        """Where even one cycle is too many, the pauses grow, so that the trials cost little."""
        cycling = self._cycling
        cycling.failures += 1
        cycling.size = count * control.after_rejection(ratio)
        cycling.pause = cycling.done + cycling.failures * (cycling.size < 1)

    def accept(self, count: int, hidden: int, ratio: float) -> None:
        cycling = self._cycling
        factor = control.after_acceptance(count, ratio, cycling.passing_size, cycling.failures > 0)
        cycling.passing_size = control.passing_size(count, ratio)
        # A skip that an event or a frame has cut short says nothing for a longer one.
        if count == int(cycling.size) or factor < 1:
            cycling.size = max(factor * min(cycling.size, count + 1), 1.0)
        cycling.hidden, cycling.failures = hidden, 0


def settles_further(before: Error, now: Error, hidden: int, horizon: int) -> bool:
    """Whether more hidden cycles pay, if the error goes on to decay as it did in the last.

    A state that reverses takes some cycles to forget a skip, and the next skip magnifies what is
    left. So to pass a `horizon` of cycles, it takes `decay · horizon` short skips, or one long one
    and the cycles that damp it.
    """
    worst = max(now.lasting, now.passing)
    fall = max(before.lasting, before.passing) / worst if worst else 1.0
    if not (fall > 1 and control.passing_size(1.0, now.ratio)):
        return False
    decay = math.log(fall)
    if 0 < math.log(now.ratio) <= 2 * hidden * decay:  # a shorter trial would get half as far
        return True
    return math.log(math.e + decay * horizon) / decay < decay * horizon
