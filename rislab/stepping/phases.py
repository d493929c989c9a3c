"""The adaptive implicit scheme: advance in time, locate each event, and stand still in a jump."""

import math
from contextlib import suppress

import numpy as np

from rislab.errors import StepFailure
from rislab.increment.solver import Increment, Outcome, Solver
from rislab.stepping import control, events
from rislab.stepping.attempts import Accepted, Event, Rejected, Segment
from rislab.stepping.chord import Chord
from rislab.stepping.course import Phase
from rislab.stepping.error import Estimator
from rislab.stepping.scheme import Scheme, time_after
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector

_FROZEN = (Phase.JUMP, Phase.SNAP)
_AFTER = {"bifurcation": Phase.DEPART, "jump": Phase.JUMP, "snap": Phase.SNAP}


class Adaptive(Scheme):
    _failures = 0  # since the last step

    def bind(self, model: Model) -> None:
        super().bind(model)
        self._snap_solver: Solver | None = None
        rtol = self._settings.rtol
        self._event_share = c.EVENT_SHARE * rtol if rtol else c.EVENT_BESIDE_TOL
        self._estimator = Estimator(model, rtol, self.course)

    @property
    def solver(self) -> Solver:
        return self._for_snaps() if self.course.phase == Phase.SNAP else self._solver

    def _for_snaps(self) -> Solver:
        self._snap_solver = self._snap_solver or self._solver.for_snaps(self._model.initial)
        return self._snap_solver

    def _resolution(self, t: float, finest: float = 0.0) -> float:
        """To which events near `t` are located."""
        settings = self._settings
        share = max(self._event_share, finest) * max(t, c.EARLIEST * settings.t_end)
        longest = c.LONGEST_EVENT * (self.course.longest or settings.tau0)
        return max(min(share, longest), 2 * settings.tau_min)

    def _is_brief(self, start: Point, t: float, finest: float = 0.0) -> bool:
        """Whether a step to `t` may have an event in it."""
        is_short = t <= start.t + self._resolution(start.t, finest) * (1 + c.CONCAVE)
        return is_short or self.course.phase == Phase.DEPART

    def propose(self, start: Point, s: float, stop: float) -> Segment | Event | Rejected | None:
        self._start, self.tried, self._outcome = start, self.course.radius, None
        if self.course.phase in _FROZEN:
            if segment := self._jump(start):
                return segment
            self.course.phase = Phase.ADVANCE
        return self._advance(start, stop) if start.t < stop else None

    def _jump(self, start: Point) -> Segment | None:
        """The first step of a jump may have to reach its time. None if the state is at rest."""
        course, t = self.course, max(start.t, self.course.late)
        self._solved = increment = self._increment(start, t)
        if not (course.radius or increment.stays):  # at the initial state, or on a finer mesh
            first = increment.natural_length / c.ONSET_GRID
            course.radius = first if self._settings.rtol else self._settings.tau0
        self.tried = radius = min(course.radius or math.inf, self._settings.tau_max or math.inf)
        self._outcome = increment.solve(radius, self._guess(radius, 0.0), widens=not course.radius)
        is_step = self._outcome.found.norm > 0 or t > start.t
        return self._segment(start, t, self._outcome, t - start.t) if is_step else None

    def _advance(self, start: Point, stop: float) -> Segment | Event | Rejected:
        course, t = self.course, self._next_time(start, stop)
        self.tried, self._stop = t - start.t, stop
        self._solved = increment = self._increment(start, t)
        is_brief = self._is_brief(start, t)
        if not is_brief and (onset := self._onset(start, increment)):
            return onset
        leaves = course.on_saddle or self._is_brief(start, t, c.EVENT_BESIDE_TOL)
        self._outcome = outcome = self._slip(increment, self.tried, leaves)
        segment, is_held = (
            self._segment(start, t, outcome, self.tried),
            outcome.found.multiplier > 0,
        )

        if outcome.on_saddle and not leaves:
            return Event("saddle", start.t, t)
        if is_held and not is_brief:
            return Event("fold", start.t, t)
        if not is_held and course.phase != Phase.DEPART:
            if outcome.mode is not None or (outcome.on_saddle and not course.on_saddle):
                late = start.t + c.DEPARTURE * self._resolution(start.t, c.EVENT_BESIDE_TOL)
                return Event(
                    "bifurcation" if self._is_brief(start, t, c.EVENT_BESIDE_TOL) else "saddle",
                    start.t,
                    min(late, t) if not self._is_brief(start, t, c.EVENT_BESIDE_TOL) else late,
                )
            last = self.predictor.accepted.v
            if (
                course.speed
                and not is_brief
                and events.wakes_a_state(self._model, last, segment.change)
            ):
                return Event("onset", start.t, t)
        if outcome.steepens and not is_held and self.solver.energy.has_equilibrium_fields:
            return self._snap(segment, outcome.found.v)
        if segment.length > 3 * (self._settings.tau_max or math.inf):
            return Rejected("tau_max", "the step is longer than tau_max allows. Raise tau_max")
        return segment

    def _next_time(self, start: Point, stop: float) -> float:
        """Land before an event's bracket, halve that until it is brief, and then cross it."""
        course = self.course
        if course.phase == Phase.DEPART:
            return min(course.late, stop)
        if course.phase == Phase.LOCATE:
            if start.t < course.early:
                stop = min(stop, course.early)
            else:
                is_brief = self._is_brief(start, course.late)
                stop = min(stop, course.late if is_brief else (start.t + course.late) / 2)
            if not self._failures and start.t >= course.early:  # no event is sought more finely
                return time_after(start.t, max(course.size, self._resolution(start.t)), stop)
        return time_after(start.t, course.size, stop)

    def _onset(self, start: Point, ahead: Increment) -> Event | None:
        """If the state rests for a while, and has set out by the time of `ahead`."""

        def sign(t: float) -> tuple[bool, float]:
            point = start if t == start.t else self.solver.point(t, start.x)
            increment = ahead if t == ahead.start.t else Increment(self.solver, point)
            return not increment.stays, events.excess_force(increment)

        if self._lead is not None or ahead.stays:
            return None
        early, late = start.t, ahead.start.t
        gap = min(self._resolution(late), c.LONGEST_EVENT * self.tried) / c.ONSET_GRID
        if self.course.extent or not early:  # it is not known to be at rest
            early += min(self._resolution(early), c.LONGEST_EVENT * self.tried)
            if self._goes_on(ahead) or not sign(early)[1] < 0:
                return None
        early = events.last_before(sign, early, late, gap)
        return Event("onset", early, early + self._resolution(early))

    def _slip(self, increment: Increment, duration: float, leaves: bool) -> Outcome:
        radius = math.inf
        if not increment.stays:
            radius = c.ROOM * self.course.speed * duration or 2 * increment.natural_length
        return events.slip(increment, radius, self._guess(radius, duration), leaves)

    def _foresee(self, start: Point, t: float) -> Outcome | None:
        """One long slip to time `t`, if there is one."""
        with suppress(StepFailure):
            outcome = self._slip(self._increment(start, t), t - start.t, leaves=False)
            if not (outcome.on_saddle or outcome.found.multiplier):
                return outcome
        return None

    def _learn_ranges(self, start: Point) -> None:
        """As the state first moves. Else the first steps would be their own measure."""
        for halvings in range(1, 7):
            t = min(start.t + (self._settings.t_end - start.t) / 2**halvings, self._stop)
            if outcome := self._foresee(start, t):
                end = Point(t, outcome.found.x, outcome.found.energy, outcome.found.gradient)
                self.course.take_in(outcome.found.norm, self._estimator.read(end))
                return

    def judge(self, segment: Segment) -> Accepted | Event | Rejected:
        course, start, t = self.course, segment.start, segment.end.t
        chord = Chord(self.solver, segment, self._estimator.read)
        result = by_residuals = self._by_residuals(chord, self._settings.tol or math.inf)
        # These steps are short by construction, and have a kink or a discontinuity in them.
        is_entry = course.phase in (*_FROZEN, Phase.DEPART) and segment.duration > 0
        if isinstance(result, Accepted) and not is_entry:
            if segment.slips and segment.norm > 0 and not course.state_range:
                self._learn_ranges(start)
            error = self._estimator(chord, self._solved, self.predictor.accepted)
            if error.ratio > 1:
                reason = f"the error of {error.culprit} is {error.ratio:.3g} times that allowed"
                result = Rejected("error", f"{reason}. Raise rtol", error.ratio)
            elif error.peak and segment.duration > 0 and not self._is_brief(start, t):
                return Event("peak", *[start.t + error.peak * segment.duration] * 2)
            else:
                result = result._replace(ratio=max(result.ratio, error.ratio), bulges=error.bulges)
        self._end_readings = chord.nodes.get(1.0)
        if isinstance(result, Accepted) or is_entry or course.phase == Phase.SNAP:
            return result
        return self._discontinuity(segment, by_residuals) or result

    def _discontinuity(
        self, segment: Segment, verdict: Accepted | Rejected
    ) -> Accepted | Event | None:
        """What to make of a step that fails, though it is as short as an event needs."""
        start, t = segment.start, segment.end.t
        is_located = self._is_brief(start, t) if segment.duration else self._failures > 0
        if is_located and (move := events.snap_of(self._model, segment)) is not None:
            return self._snap(segment, move)
        resolution = self._resolution(start.t)
        if not 0 < segment.duration <= max(c.INSTANT * resolution, 2 * self._settings.tau_min):
            return None
        # A move that does not vanish with its step is a jump, as after a step in the load.
        if segment.norm > 0:
            longer = self._foresee(start, min(t + resolution, self._stop))
            if longer is None or longer.found.norm < 2 * segment.norm:
                return Event("jump", start.t, t, segment.norm)
        return verdict if isinstance(verdict, Accepted) else None

    def _snap(self, segment: Segment, move: Vector) -> Event:
        length = self._for_snaps().metric.length(move, self._model.ranks)
        return Event("snap", segment.start.t, segment.end.t, length)

    def retry(self, result: Event | Rejected, s: float) -> bool:
        course, settings = self.course, self._settings
        self.predictor.forget()
        if isinstance(result, Event):
            course.phase = _AFTER.get(result.cause, Phase.LOCATE)
            if course.phase == Phase.DEPART:  # it must meet the saddle again, to choose a side
                self.predictor.latest = self.predictor.accepted
            course.early, course.late = result.early, result.late
            # A jump's first step is to its length what its duration is to the run.
            share = (result.late - result.early) / settings.t_end or self._event_share
            course.radius = share * result.length
            return True
        self._failures += 1
        factor, t = control.after_rejection(result.ratio), self._start.t
        if course.phase in _FROZEN and course.late <= t:
            moved = self._outcome.found.norm if self._outcome else math.inf
            course.radius = factor * min(self.tried or math.inf, moved or math.inf)
            least = settings.tau_min * min(1.0, course.state_range / settings.t_end)
            return least < course.radius < math.inf and self._failures < c.MAX_ITERATIONS
        if course.phase not in (Phase.ADVANCE, Phase.LOCATE):
            course.phase, self.tried = (
                Phase.LOCATE,
                min(self.tried if course.phase == Phase.DEPART else math.inf, course.late - t),
            )
        course.size = factor * self.tried
        return course.size >= max(settings.tau_min, 1e-15 * t)

    def accept(self, step: Accepted, s: float) -> tuple[float, str]:
        course, settings, segment = self.course, self._settings, step.segment
        matters = step.ratio > c.MAX_GROWTH**-3 and (segment.slips or segment.duration == 0)
        passing = (segment.duration or segment.norm) / step.ratio ** (1 / 3) if matters else 0.0
        is_alike = course.passing_size and passing and (segment.duration > 0) == (course.duration > 0)
        trend, course.passing_size = passing / course.passing_size if is_alike else 1.0, passing
        factor = control.after_acceptance(step.ratio, trend, self._failures > 0)
        if segment.duration == 0:
            course.radius = factor * min(
                self.tried, segment.norm if self.tried == math.inf else math.inf
            )
        elif segment.multiplier > 0:
            course.radius = c.MAX_GROWTH * segment.norm
            course.size = max(course.size, (course.longest or settings.tau0) / 2)
        elif segment.duration > (1 - c.NEGLIGIBLE) * course.size or (
            factor < 1 and not self._is_brief(segment.start, segment.end.t)
        ):
            course.size = factor * min(course.size, segment.duration)  # unless an event cut it
        self._remember(segment)
        if course.phase != Phase.LOCATE:
            course.late = 0.0
        longest = (settings.tau_max or math.inf) / (1 + course.speed)
        course.size = min(course.size, longest, settings.t_end)
        course.longest = max(course.longest, segment.duration)
        course.on_saddle, self._failures = self._outcome.on_saddle, 0
        assert self._end_readings
        course.take_in(
            self._estimator.length(segment.end.x - self._model.initial), self._end_readings.readings
        )
        regime = "jump" if segment.duration == 0 else "slip" if segment.norm > 0 else "stick"
        return max(s + segment.length, float(np.nextafter(s, np.inf))), regime
