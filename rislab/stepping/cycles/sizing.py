"""The error of a skip, the cycles that it gets to settle, and the size of the next."""

import math

import numpy as np

from rislab.stepping import control
from rislab.stepping.course import Course, Cycling
from rislab.stepping.cycles import checks
from rislab.stepping.cycles.anchor import Anchor
from rislab.stepping.cycles.quantities import Quantities
from rislab.stepping.cycles.trend import Trend
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector


class Sizing:
    def __init__(self, course: Course, rtol: float) -> None:
        self._course, self._rtol = course, rtol

    @property
    def _cycling(self) -> Cycling:
        return self._course.cycling

    def resolution(self, done: int) -> float:
        """In cycles, to which an event is located once so many are `done`."""
        return c.CYCLE_EVENT_SHARE * self._rtol * done

    def error(self, parts: Quantities, anchor: Anchor, later: Trend, count: int) -> float:
        """Of a skip by `count` and the hidden cycles after it, as a ratio to that allowed."""
        cycles, ranges = self._cycling.done - anchor.cycling.done, np.array(self._cycling.ranges)
        carried = _carried(parts, anchor, later)
        defect = carried * anchor.trend.defect(later, cycles)
        bend = carried * cycles / 8 * (later.rate - anchor.trend.rate)  # off a straight line
        # A long drift must not excuse an error that so many resolved cycles could not have.
        recurring = np.minimum(ranges, cycles * anchor.course.cycle_range)
        spans = np.where(parts.reversing_parts, recurring, ranges)
        defects, bends = parts.sizes(defect, bend)
        ratios = np.maximum(
            # Defects add up from skip to skip, so they get no more than a reading does.
            c.STATE_SHARE * self._ratio(defects, spans),
            self._ratio(bends, ranges),
        )
        kinked = max(ratios[parts.one_way_parts].max(), self._of_losses(anchor, cycles))
        lasting = ratios[~parts.one_way_parts].max()
        return float(max(lasting, self._unless_brief(kinked, count, anchor)))

    def of_probes(
        self,
        model: Model,
        parts: Quantities,
        anchor: Anchor,
        later: Trend,
        point: Point,
        count: int,
    ) -> float:
        cycles = self._cycling.done - anchor.cycling.done
        defect = _carried(parts, anchor, later) * anchor.trend.defect(later, cycles)
        errors = checks.probe_errors(model, parts, point, defect)
        ranges = np.subtract(self._course.highs, self._course.lows)[1:]
        ratio = c.STATE_SHARE * self._ratio(errors, ranges).max(initial=0.0)
        return self._unless_brief(ratio, count, anchor)

    def of_way(self, excursion: float, count: int, anchor: Anchor) -> float:
        return self._unless_brief(excursion / (c.STATE_SHARE * self._rtol), count, anchor)

    def _unless_brief(self, ratio: float, count: int, anchor: Anchor) -> float:
        """For what may have a kink, which a skip as brief as an event's place is free to hold."""
        return float(min(ratio, (count / self.resolution(anchor.cycling.done)) ** 2))

    def _of_losses(self, anchor: Anchor, cycles: int) -> float:
        """By how much the trapezoidal rule would miss a loss that changes exponentially."""
        first, last, step = anchor.cycling.last.lost, self._cycling.last.lost, anchor.step
        mean = (abs(first) + abs(last)) / 2
        lost = abs(step.dissipated) + abs(step.released) + step.viscous + cycles * mean
        rounding = c.ENERGY_NOISE * max(abs(self._course.lows[0]), abs(self._course.highs[0]))
        change = max(abs(last - first) - rounding, 0.0)
        error = cycles / 12 * change**2 / mean if mean else 0.0
        return float(self._ratio(np.array(error), np.array(lost)))

    def _ratio(self, errors: Vector, ranges: Vector) -> Vector:
        ratios = np.where(errors == 0, 0.0, errors / (c.STATE_SHARE * self._rtol * ranges))
        return np.where(np.isnan(ratios), np.inf, ratios)

    def of_slope(self, parts: Quantities, slope: Vector) -> float:
        """The change of the rates from one cycle to the next, as a ratio to the error allowed."""
        ratios = self._ratio(parts.sizes(slope)[0], np.array(self._cycling.ranges))
        return float(ratios[~parts.one_way_parts].max())

    def start(self, parts: Quantities, slope: Vector) -> None:
        """From two cycles in a row."""
        cycling, ratio = self._cycling, self.of_slope(parts, slope) / 2
        cycling.size = min(c.SAFETY / math.sqrt(ratio) if ratio else math.inf, cycling.done)
        cycling.passing_size, cycling.damping = 0.0, 0

    def count(self, room: int) -> int:
        """Of the cycles to skip next. It halves the way to an event, until that is brief."""
        cycling = self._cycling
        count = min(cycling.damping or cycling.size, room - c.LEAST_HIDDEN)
        if (ahead := cycling.event - cycling.done) > 0:
            is_brief = ahead - 1 <= self.resolution(cycling.done)
            count = min(count, ahead - 1 if is_brief else (ahead - c.MOST_HIDDEN) // 2)
        return max(int(count), 0) if cycling.done >= cycling.pause else 0

    def reject(self, count: int, ratio: float) -> None:
        """Where even one cycle is too many, the pauses grow, so that the trials cost little."""
        cycling = self._cycling
        cycling.failures, cycling.damping = cycling.failures + 1, 0
        cycling.size = count * control.after_rejection(ratio)
        if cycling.size < 1:
            cycling.pause = cycling.done + cycling.failures

    def accept(self, before: Cycling, count: int, ratio: float, slopes: list[float]) -> None:
        cycling = self._cycling
        cycling.size, cycling.passing_size, cycling.failures = before.size, before.passing_size, 0
        if not before.damping:
            was_retried = before.failures > 0
            factor = control.after_acceptance(count, ratio, before.passing_size, was_retried)
            cycling.passing_size = control.passing_size(count, ratio)
            # A skip that an event or a frame has cut short says nothing for a longer one.
            if count == int(before.size) or factor < 1:
                cycling.size = max(factor * min(before.size, count + 1), 1.0)
        # One that has not halved the disturbance has met noise, which no further one removes.
        is_vain = before.damping and slopes[-1] > before.disturbance / 2
        cycling.damping = 0 if is_vain else _damping(slopes, cycling.size)
        cycling.disturbance = slopes[-1]


def _carried(parts: Quantities, anchor: Anchor, later: Trend) -> Vector:
    """The share that counts. A one-way unknown that follows the others is solved for."""
    return np.where(parts.is_one_way, np.maximum(anchor.trend.drift, later.drift), 1.0)


def disturbs(slope: float, size: float) -> bool:
    """Whether this, as `Sizing.of_slope` gives it, would keep skips of that size from growing."""
    return slope * (c.MAX_GROWTH * size) ** 2 / 2 > 1


def _damping(slopes: list[float], size: float) -> int:
    """The count of cycles whose skip removes what the last has disturbed, or 0 if none is needed.

    A state that reverses forgets a disturbance by some factor in each cycle. A skip that is longer
    than this memory magnifies it, and one of just that length lands where it would have died out.
    """
    if len(slopes) < c.MOST_HIDDEN or not (slopes[-2] > slopes[-1] and disturbs(slopes[-1], size)):
        return 0
    memory = slopes[-1] / (slopes[-2] - slopes[-1])
    return max(round(memory), 1) if memory + 1 < size else 0
