"""The schemes whose step has one size: the paper's, and uniform implicit steps."""

import math
from dataclasses import replace

import numpy as np

from rislab.increment.solver import Increment, Outcome
from rislab.stepping import events
from rislab.stepping.attempts import Accepted, Event, Rejected, Segment
from rislab.stepping.course import Phase
from rislab.stepping.scheme import Scheme
from rislab.stepping.settings import Settings
from rislab.stepping.stops import slack, time_after
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector


class _Sized(Scheme):
    """Algorithm 1 under `tol`. Without it the size is `tau`, and is left only after a failure."""

    def __init__(self, model: Model, settings: Settings, grid: Vector | None = None) -> None:
        """Algorithm 2 also lands on each point of `grid`, the union of all coarser levels."""
        super().__init__(model, settings)
        self._grid = np.append([] if grid is None else grid, math.inf)

    def _landing(self, s: float, length: float) -> float | None:
        """The next point of the grid, if a step reaches it, or misses it only by rounding."""
        point = float(self._grid[np.searchsorted(self._grid, s, side="right")])
        return point if s + length + slack(length, 10 * s) >= point else None

    def _size(self, s: float) -> float:
        self._s, point = s, self._landing(s, self.course.size)
        self.tried = self.course.size if point is None else point - s
        return self.tried

    def retry(self, result: Event | Rejected) -> bool:
        """Each cause halves it, so that the grid does not depend on how a step came to fail."""
        self.course.size = self.tried / 2
        return self.course.size >= max(self._settings.tau_min, c.ROUNDING * self._s)

    def accept(self, step: Accepted, s: float) -> tuple[float, str]:
        course, settings = self.course, self._settings
        self._remember(step.segment)
        s = self._landing(s, step.segment.length) or s + step.segment.length
        if settings.tol is None:
            course.size = min(2 * course.size, settings.tau0)
        elif step.ratio < 1 / 2 and 2 * course.size <= (settings.tau_max or max(settings.t_end, s)):
            course.size *= 2
        return s, self._regime(step)

    def _regime(self, step: Accepted) -> str:
        """Time also stands still when a state that lags in slip catches up; that is no jump.

        Catching up is short, and relaxes the driving force. In a jump the force grows as the state
        moves, or the freeze is long. An unstable initial state has no step before it, so it jumps.
        """
        course, segment = self.course, step.segment
        if segment.duration > 0:
            course.jumping = segment.multiplier > 0 and self._settings.scheme == "implicit"
            course.last_length = segment.length
            return "slip" if events.slips(self._model, segment) else "stick"
        is_long = course.frozen_length > c.LONG_FREEZE * course.last_length
        course.jumping = course.jumping or step.residuals.force_grows or is_long
        return "jump" if course.jumping else "slip"


class Lagged(_Sized):
    """The paper's scheme: solve at the old time, then spend what is left of the step on time."""

    _solved: tuple[Point, Outcome] | None = None

    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        if start.t >= stop:
            return None
        size = self._size(s)
        outcome = self._solve(start, size)
        found, frozen = outcome.found, self._segment(start, start.t, outcome, self.course.duration)
        if found.on_sphere:
            return replace(frozen, length=size)

        t, share, x = start.t + (size - found.norm), 1.0, found.x
        if t > stop + slack(size, stop):
            share = (stop - start.t) / (t - start.t)
            x = self.solver.dissipation.initial.box.move(start.x, share * found.v)
        return replace(
            frozen,
            end=self.solver.point(stop if t >= stop - slack(size, stop) else t, x),
            change=share * frozen.change,
            norm=share * found.norm,
            dissipated=share * found.dissipated,
            length=share * size,
        )

    def _solve(self, start: Point, radius: float) -> Outcome:
        # A retry solves the same problem in a smaller ball, which may still hold the solution.
        if self._solved and self._solved[0] is start and self._solved[1].found.norm < radius:
            return self._solved[1]
        increment = Increment(self.solver, start, checks=False)
        found = increment.solve(radius, self._guess(radius, self.course.duration)).found
        outcome = Outcome(found, increment.least_curvature(found))
        self._solved = None if found.on_sphere else (start, outcome)
        return outcome


class Uniform(_Sized):
    """Advance time by the size, then solve. While the state is unstable, move it by the size."""

    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        size = self._size(s)
        if self.course.phase == Phase.JUMP:
            outcome = self._increment(start, start.t).solve(size, self._guess(size, 0.0))
            if outcome.found.norm > slack(0.0, stop):
                return self._segment(start, start.t, outcome, 0.0)
            self.course.phase = Phase.ADVANCE
        if start.t >= stop:
            return None
        t = time_after(start.t, size, stop)
        outcome = events.slip(self._increment(start, t), size, self._guess(size, t - start.t))
        return self._segment(start, t, outcome, t - start.t)
