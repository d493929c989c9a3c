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
from rislab.stepping.scheme import Scheme
from rislab.stepping.stops import Stops, time_after
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector

_PHASE_AFTER = {"bifurcation": Phase.DEPART, "jump": Phase.JUMP, "snap": Phase.SNAP}  # or LOCATE


class Adaptive(Scheme):
    _start: Point  # these four are those of the attempt under way
    _stop: float
    _solved: Increment
    _outcome: Outcome

    def bind(self, model: Model) -> None:
        super().bind(model)
        self._snap_solver: Solver | None = None
        self._mode: Vector | None = None  # of the bifurcation that is to be left
        self._sighting: events.Sighting | None = None
        self._estimator = Estimator(model, self._settings.rtol, self.course)

    def start_cycle(self, stops: Stops) -> None:
        super().start_cycle(stops)
        self._mode = self._sighting = None

    @property
    def solver(self) -> Solver:
        return self._for_snaps() if self.course.phase == Phase.SNAP else self._solver

    def _for_snaps(self) -> Solver:
        self._snap_solver = self._snap_solver or self._solver.for_snaps()
        return self._snap_solver

    def _resolution(self, t: float, finest: float = 0.0) -> float:
        """To which events near `t` are located. A long hold before must not coarsen it."""
        settings, (count, stage) = self._settings, self.stops.stage(self._start.t)
        share = c.EVENT_SHARE * settings.rtol if settings.rtol else c.EVENT_BESIDE_TOL
        of_time = max(share, finest) * min(max(t, c.EARLIEST * settings.span), count * stage)
        of_steps = c.LONGEST_EVENT * min(self.course.longest or settings.tau0, stage)
        return max(min(of_time, of_steps), 2 * settings.tau_min)

    def _is_brief(self, t: float, finest: float = 0.0) -> bool:
        """Whether a step to `t` is short enough to have an event in it."""
        is_short = t <= self._start.t + self._resolution(self._start.t, finest) * (
            1 + c.TIME_ROUNDING
        )
        return is_short or self.course.phase == Phase.DEPART

    def propose(self, start: Point, s: float, stop: float) -> Segment | Event | Rejected | None:
        self._start, self._stop = start, stop
        if self.course.is_frozen:
            if segment := self._jump():
                return segment
            self.course.phase = Phase.ADVANCE
        return self._advance() if start.t < stop else None

    def _jump(self) -> Segment | None:
        """The first step of a jump may have to reach its time. None if the state is at rest."""
        start, course, settings = self._start, self.course, self._settings
        t, self.tried = max(start.t, course.late), course.radius
        self._solved = increment = self._increment(start, t)
        if not (course.radius or increment.stays):  # at the initial state, or on a finer mesh
            if t == start.t and increment.natural_length < self._model.least_move:
                return None
            course.radius = increment.natural_length / c.FINE if settings.rtol else settings.tau0
        self.tried = radius = min(course.radius or math.inf, settings.tau_max or math.inf)
        guess, reduction = self._guess(radius, 0.0), c.JUMP_REDUCTION * (settings.rtol or 0.0)
        self._outcome = increment.solve(
            radius, guess, widens=not course.radius, reduction=reduction
        )
        if self._outcome.found is increment.rest and t == start.t:
            return None
        self.tried = min(radius, self._outcome.found.norm or math.inf)
        return self._segment(start, t, self._outcome, t - start.t)

    def _advance(self) -> Segment | Event | Rejected:
        start, t = self._start, self._next_time()
        self.tried = t - start.t
        self._solved = increment = self._increment(start, t)
        if not self._is_brief(t) and (onset := self._onset(increment)):
            return onset
        may_leave = self.course.on_saddle or self._is_brief(t, c.EVENT_BESIDE_TOL)
        outcome = self._slip(increment, may_leave)
        # Rounding may take a departure off the saddle before it is seen again.
        is_unseen = self.course.phase == Phase.DEPART and outcome.mode is None
        self._outcome = outcome._replace(mode=self._mode) if is_unseen else outcome
        segment = self._segment(start, t, self._outcome, self.tried)
        if segment.length > c.LENGTH_OVER_SIZE * (self._settings.tau_max or math.inf):
            return Rejected("tau_max", "the step is longer than tau_max allows. Raise tau_max")
        if outcome.on_saddle and self.course.is_smooth:
            last = self.predictor.accepted
            sighting = events.Sighting.of(self._model, segment, last.v / last.extent)
            self._sighting = sighting or self._sighting
        elif self._sighting and self._outcome.mode is None:
            self._outcome = outcome._replace(mode=self._sighting.turn(self._model, segment))
        return self._event_in(segment, self._outcome) or segment

    def _next_time(self) -> float:
        """Land before an event's bracket, halve that until it is brief, and then cross it."""
        course, t, stop, size = self.course, self._start.t, self._stop, self.course.size
        if course.phase == Phase.DEPART:
            return min(course.late, stop)
        if course.phase == Phase.LOCATE and t < course.early:
            stop = min(stop, course.early)
        elif course.phase == Phase.LOCATE:
            stop = min(stop, course.late if self._is_brief(course.late) else (t + course.late) / 2)
            if not course.failures:  # the curve may steepen without end towards it
                size = max(size, self._resolution(t))
        return time_after(t, size, stop)

    def _slip(self, increment: Increment, may_leave: bool) -> Outcome:
        duration, radius = increment.start.t - self._start.t, math.inf
        if not increment.stays:
            radius = c.ROOM * self.course.speed * duration or 2 * increment.natural_length
        return events.slip(increment, radius, self._guess(radius, duration), may_leave)

    def _onset(self, ahead: Increment) -> Event | None:
        """If the state rests for a while, and has set out by the time of `ahead`."""
        start, early, late = self._start, self._start.t, ahead.start.t

        def sign(t: float) -> tuple[bool, float]:
            known = {start.t: start, late: ahead.start}
            increment = Increment(self.solver, known.get(t) or self.solver.point(t, start.x))
            return not increment.stays, events.excess_force(increment)

        if self._lead is not None or ahead.stays:
            return None
        resolution = min(self._resolution(early), c.LONGEST_EVENT * self.tried)
        if self.course.extent or not early:  # it is not known to be at rest
            early += resolution
            if self._goes_on(ahead) or not sign(early)[1] < 0:
                return None
        early = events.last_before(sign, early, late, resolution / c.FINE)
        return Event("onset", early, early + self._resolution(early))

    def _event_in(self, segment: Segment, outcome: Outcome) -> Event | None:
        """That the solve has shown, unless the step is the one to cross it."""
        course, early, late = self.course, segment.start.t, segment.end.t
        is_new = outcome.mode is not None or (outcome.on_saddle and not course.on_saddle)
        if is_new and not self._is_brief(late, c.EVENT_BESIDE_TOL):
            return Event("saddle", early, late)
        if segment.multiplier > 0:
            return None if self._is_brief(late) else Event("fold", early, late)
        if outcome.steepens and self.solver.energy.can_snap:  # and no ball holds those fields
            return self._snap(segment, outcome.found.v)
        if is_new and course.phase != Phase.DEPART:
            departure = c.DEPARTURE * self._resolution(early, c.EVENT_BESIDE_TOL)
            self._mode, self._sighting = outcome.mode, None
            self.predictor.start_afresh()
            return Event("bifurcation", early, max(early + departure / 2**course.failures, late))
        if not self._is_brief(late) and events.meets_or_leaves(self._model, segment):
            return Event("onset", early, late)
        if course.speed and not self._is_brief(late):
            if events.wakes_a_state(self._model, self.predictor.accepted.v, segment):
                return Event("onset", early, late)
        return None

    def judge(self, segment: Segment) -> Accepted | Event | Rejected:
        course, start = self.course, segment.start
        chord = Chord(self.solver, segment, self._estimator.read, is_rough=not self._settings.tol)
        result: Accepted | Rejected = self._by_residuals(chord, self._settings.tol or math.inf)
        if isinstance(result, Accepted) and self._is_instant(segment) and not self.solver.snaps:
            result = result._replace(is_sudden=True)
        if course.is_entering:  # that step is short by construction, and has a kink
            return result
        if isinstance(result, Rejected):
            return self._discontinuity(segment) or result
        if segment.slips and segment.norm > 0 and course.lacks_range(chord[1.0].readings):
            self._learn_ranges()
        error = self._estimator(chord, self._solved, self.predictor)
        if error.ratio > 1:
            reason = f"the error of {error.culprit} is {error.ratio:.3g} times that allowed"
            if not self._is_least(segment):  # or no shorter step would be any better
                result = Rejected("error", f"{reason}. Raise rtol", error.ratio)
            return self._discontinuity(segment) or result
        if error.peak and not self._is_brief(segment.end.t):
            return Event("peak", t := start.t + error.peak * segment.duration, t)
        ratio = max(result.ratio ** (2 / 3), error.ratio)  # the residuals are of third order
        return result._replace(ratio=ratio, bulges=error.bulges, corrected=error.corrected)

    def _is_instant(self, segment: Segment) -> bool:
        shortest = c.INSTANT * self._resolution(segment.start.t)
        return 0 < segment.duration <= max(shortest, 2 * self._settings.tau_min)

    def _is_least(self, segment: Segment) -> bool:
        """A probe that first moves in a jump has no range yet, so no step would be short enough."""
        if segment.duration:
            return self._is_instant(segment)
        least = c.INSTANT * c.EVENT_BESIDE_TOL * self.course.frozen_length
        may_hide_a_snap = not (self.solver.snaps or self.course.failures)
        return self.course.radius <= least and not may_hide_a_snap

    def _discontinuity(self, segment: Segment) -> Event | None:
        """Which makes a step fail, however short it is."""
        start, t = segment.start, segment.end.t
        is_located = self._is_brief(t) if segment.duration else self.course.failures > 0
        if is_located and not self.solver.snaps:
            if (move := events.snap_of(self._model, segment)) is not None:
                return self._snap(segment, move)
        # A move that does not vanish with its step is a jump, as after a step in the load.
        has_room = self._stop - start.t > c.FINE * segment.duration
        if self._is_instant(segment) and segment.norm > 0 and has_room:
            longer = self._foresee(t + self._resolution(start.t))
            if longer is None or longer.found.norm < 2 * segment.norm:
                return Event("jump", start.t, t, segment.norm)
        return None

    def _giving_way(self, t: float) -> Event | None:
        """Beyond a fold, Newton's method may not find the next rest of the state or the fields.

        The states follow a snap at once, so one that softens would pass for a snap too.
        """
        energy = self._model.energy
        for cause in ("jump", "snap") if energy.has_equilibrium_fields else ():
            if cause == "snap" and not energy.can_snap:
                break
            solver = self._for_snaps() if cause == "snap" else self._solver
            with suppress(StepFailure):
                increment = Increment(solver, solver.point(t, self._start.x))
                if not increment.stays and events.gives_way(increment, increment.natural_length):
                    return Event(cause, self._start.t, t)
        return None

    def _snap(self, segment: Segment, move: Vector) -> Event:
        length = self._for_snaps().metric.length(move, self._model.ranks)
        return Event("snap", segment.start.t, segment.end.t, length)

    def _foresee(self, t: float) -> Outcome | None:
        """One long slip towards time `t`, if there is one."""
        with suppress(StepFailure):
            outcome = self._slip(self._increment(self._start, min(t, self._stop)), may_leave=False)
            return None if outcome.on_saddle or outcome.found.multiplier else outcome
        return None

    def _learn_ranges(self) -> None:
        """As the state or a probe first moves. Else the first steps would be their own measure."""
        rest = self._settings.span - self._start.t
        for t in self._start.t + rest / 2.0 ** np.arange(1, math.log2(c.FINE) + 1):
            if outcome := self._foresee(float(t)):
                found = outcome.found
                end = Point(min(float(t), self._stop), found.x, found.energy, found.gradient)
                before, after = map(self._estimator.read, (self._start, end))
                return self.course.take_in(found.norm, before + c.TRIAL_SHARE * (after - before))
        return None

    def retry(self, result: Event | Rejected) -> bool:
        if isinstance(result, Event):
            self._turn_to(result)
            return True
        self.course.failures += 1
        return self.course.failures < c.MAX_FAILURES and self._shorten(result)

    def _turn_to(self, event: Event) -> None:
        course = self.course
        if event.cause != "bifurcation":  # only there is what lies beyond a guide: to its side
            self.predictor.forget_latest()
        course.phase = _PHASE_AFTER.get(event.cause, Phase.LOCATE)
        course.early, course.late = event.early, event.late
        # A jump's first step is to its length what its duration is to the run.
        share = (event.late - event.early) / self._settings.span or c.EVENT_BESIDE_TOL
        course.radius = share * event.length

    def _shorten(self, rejected: Rejected) -> bool:
        """The radius in a jump, or else the duration. Returns whether any is left."""
        course, settings, t = self.course, self._settings, self._start.t
        factor = control.after_rejection(rejected.ratio)
        if course.is_frozen and course.late <= t:
            course.radius = factor * self.tried
            least = settings.tau_min * min(1.0, course.state_range / settings.span)
            return least < course.radius < math.inf
        if self.predictor.latest.on_sphere and not course.is_frozen:
            self.predictor.forget_latest()
        if rejected.cause == "solver" and self._is_brief(t + self.tried) and not course.is_frozen:
            if self._model.diagnose(self._start):  # shorter steps would only creep
                return False
            if not course.is_entering and (event := self._giving_way(t + self.tried)):
                self._turn_to(event)
                return True
        if course.is_entering:  # come closer, and try again
            course.phase, self.tried = Phase.LOCATE, min(course.late - t, self._resolution(t))
        course.size = factor * self.tried
        return course.size >= max(settings.tau_min, c.ROUNDING * t)

    def accept(self, step: Accepted, s: float) -> tuple[float, str]:
        course, settings, segment = self.course, self._settings, step.segment
        if segment.duration == 0 or segment.slips:
            self._resize(step)
        else:  # it has entered a jump, after which the curve is another
            course.radius, course.passing_size = c.MAX_GROWTH * segment.norm, 0.0
            course.size = max(course.size, (course.longest or settings.tau0) / 2)
        self._remember(segment)
        longest = (settings.tau_max or math.inf) / (1 + course.speed)
        course.size = min(course.size, longest, settings.span)
        course.longest = max(course.longest, segment.duration)
        if not segment.slips:  # or the estimate has seen it
            distance = self._estimator.length(segment.end.x - self._model.initial)
            course.state_range = max(course.state_range, distance)
        course.on_saddle, course.failures = self._outcome.on_saddle, 0
        regime = "slip" if events.slips(self._model, segment) else "stick"
        regime = regime if segment.duration else "jump"
        return max(s + segment.length, float(np.nextafter(s, np.inf))), regime

    def _resize(self, step: Accepted) -> None:
        course, duration = self.course, step.segment.duration
        before = course.passing_size if (duration > 0) == (course.duration > 0) else 0.0
        course.passing_size = control.passing_size(self.tried, step.ratio)
        factor = control.after_acceptance(self.tried, step.ratio, before, course.failures > 0)
        was_whole = duration > (1 - c.NEGLIGIBLE) * course.size
        if duration == 0:
            course.radius = factor * self.tried
        # A step that an event or a corner has cut short says nothing for a longer one.
        elif was_whole or (factor < 1 and not self._is_brief(step.segment.end.t)):
            course.size = factor * min(course.size, duration)
