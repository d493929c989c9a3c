"""The loop over cycles: resolve one, try a skip, and keep it if the cycles after it agree."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rislab.errors import InputError, RislabError, SolveError, StepFailure
from rislab.stepping import landing
from rislab.stepping.attempts import Accepted, Rejected
from rislab.stepping.course import Course, Lap
from rislab.stepping.cycles import checks
from rislab.stepping.cycles.anchor import Anchor
from rislab.stepping.cycles.calendar import Calendar
from rislab.stepping.cycles.quantities import UNKNOWNS, Quantities
from rislab.stepping.cycles.repeating import Repetition
from rislab.stepping.cycles.sizing import Sizing, disturbs
from rislab.stepping.cycles.trend import Trend
from rislab.stepping.loop import Stepper
from rislab.stepping.settings import Settings
from rislab.system import constants as c
from rislab.system.curve import Step
from rislab.system.energy import Point
from rislab.system.model import Model, Refiner
from rislab.system.ranks import Vector


class _Passed(NamedTuple):
    ratio: float
    slopes: list[float]  # of the hidden cycles


class _Changed(NamedTuple):
    """A hidden cycle was of another kind than the last resolved one."""

    cycle: int
    how: str


class CycleStepper(Stepper):
    """Its points have the time within their cycle, and its steps that of the run."""

    _parts: Quantities
    _trend: Trend
    _drift: Vector  # as the last trial has shown it
    _farthest: tuple[float, Point] | None = None  # from the initial point, in the latest cycle

    @np.errstate(all="ignore")
    def __init__(self, model: Model, settings: Settings) -> None:
        if model.cannot_skip:
            raise InputError(
                f"Cycles cannot be skipped with {model.cannot_skip}. Leave out period, and give "
                "loads that cover all cycles."
            )
        super().__init__(model, settings)
        self._calendar = Calendar(settings, model.corners)
        self._sizing = Sizing(self.course, settings.rtol or c.DEFAULT_RTOL)
        self._repetition = Repetition(self._calendar, settings.t_end)
        self._repetition.check_loads(model)

    def _clock(self, t: float) -> float:
        return self._calendar.time(self.course.cycling.done, t)

    def begin(self) -> Step:
        super().begin()
        self._meet_model()
        cycling, count = self.course.cycling, len(self._parts.history_parts)
        cycling.ranges, cycling.swings = [0.0] * count, [0.0] * count
        cycling.awake = [False] * count
        self._scheme.start_cycle(self._calendar.stops(0))
        return self.step

    def _meet_model(self) -> None:
        self._parts, self._farthest = Quantities(self.model), None
        self._trend = Trend.unknown(self._parts.at(self.point.x))
        self.course.cycling.alike = 0 if self.point.t == 0 else -1

    def _refine(self, refiner: Refiner) -> None:
        super()._refine(refiner)
        self._meet_model()

    @np.errstate(all="ignore")
    def advance(self) -> Step | None:
        while not (step := self._next_step()):
            if self._farthest:
                self._repetition.check_at(self.model, self._farthest[1].x, self.point)
            if self.was_stopped or self.course.cycling.done == self._calendar.last:
                self._finish()
                break
            self._close_cycle()
            if step := self._skip():
                break
        return step

    def _accept(self, accepted: Accepted) -> Step:
        cycling, parts = self.course.cycling, self._parts
        last, segment = self.step, accepted.segment
        step, now = super()._accept(accepted), parts.at(self.point.x)
        reach, swing = parts.sizes(now - parts.initial, now - self._trend.start)
        cycling.ranges = np.fmax(cycling.ranges, reach).tolist()
        cycling.swings = np.fmax(cycling.swings, swing).tolist()
        cycling.awake = np.logical_or(cycling.awake, swing > 0).tolist()
        distance = self.model.ranks.max(np.abs(self.point.x - self.model.initial).max(initial=0.0))
        if not (cycling.time and self._farthest and self._farthest[0] > distance):
            self._farthest = distance, self.point
        self.model.ranks.work.cycles += cycling.time == 0 < self.point.t
        cycling.time, lap = self.point.t, cycling.lap
        lap.path += segment.norm
        lap.dissipated += step.dissipated - last.dissipated
        lap.released += step.released - last.released
        lap.in_jumps += 0.0 if segment.slips else accepted.residuals.viscous - step.I2
        lap.jumps += step.regime == "jump" and last.regime != "jump"
        return step

    def _close_cycle(self) -> None:
        cycling, parts = self.course.cycling, self._parts
        cycling.done += 1
        cycling.baseline = cycling.done - cycling.rated
        self._trend = self._trend.after(parts.at(self.point.x), cycling.baseline)
        is_like = cycling.lap.jumps == cycling.last.jumps
        cycling.alike = cycling.alike + 1 if is_like else min(cycling.alike + 1, 1)
        if cycling.baseline == 1:
            self._sizing.start(parts, self._trend.slope)
        cycling.rated, cycling.last, cycling.lap = cycling.done, cycling.lap, Lap()

        # An error in a state that reverses comes back in each cycle, so it gets its share alone.
        ranges = np.array(cycling.ranges) * ~parts.history_parts
        shares = np.maximum(cycling.swings, ranges / cycling.done)
        scale = math.hypot(*np.where(parts.reversing_parts, shares, ranges))
        self.course.cycle_range = scale if ranges[parts.reversing_parts].any() else 0.0
        cycling.swings = [0.0] * len(ranges)
        self._open_cycle()

    def _open_cycle(self) -> None:
        cycling = self.course.cycling
        # The model remembers its last answers by the time and the array.
        cycling.time, self.point = 0.0, replace(self.point, t=0.0, x=self.point.x.copy())
        self._scheme.start_cycle(self._calendar.stops(cycling.done))

    def _skip(self) -> Step | None:
        """The longest that passes, if any does. Each trial is shorter, or has a finer mesh."""
        while self.course.cycling.alike >= 2 and (count := self._sizing.count(self._room())):
            vectors = super().vectors() | self.model.history.values()
            anchor = Anchor(self.step, copy.deepcopy(self.course), vectors, self._trend)
            outcome = self._trial(anchor, count)
            refiner = self.model.refiner if isinstance(outcome, _Passed) else None
            if refiner and self._is_too_coarse(refiner):
                self._go_back(anchor, count, "refinement", "the mesh is too coarse for its end")
                self._refine(refiner)
            elif isinstance(outcome, _Passed):
                return self._keep(anchor, count, outcome)
            elif isinstance(outcome, Rejected):
                self._go_back(anchor, count, "skip", outcome.reason.split(". ")[0])
                self._sizing.reject(count, outcome.ratio)
            else:
                self._go_back(anchor, count, "cycle", outcome.how)
                self.course.cycling.event = outcome.cycle
                if count <= self._sizing.resolution(self.course.cycling.done):
                    return self._cross(anchor, count)
        return None

    def _is_too_coarse(self, refiner: Refiner) -> bool:
        """For the last hidden cycle, whose end may bear no load."""
        points = [self._farthest[1], self.point] if self._farthest else [self.point]
        return any(refiner.is_too_coarse(each, self._mesh_tolerance) for each in points)

    def _room(self) -> int:
        cycling, longest = self.course.cycling, self.settings.tau_max or math.inf
        room = self._calendar.room(cycling.done)
        return int(min(room, longest / (self._calendar.period + cycling.last.path)))

    def _trial(self, anchor: Anchor, count: int) -> _Passed | _Changed | Rejected:
        """Skip, and follow hidden cycles from there until they show whether that was right."""
        self._is_trial, self._drift = True, anchor.trend.drift
        try:
            return self._settle(anchor, count)
        except StepFailure as failure:
            return Rejected("solver", str(failure))
        except SolveError as failure:  # whose first sentence says where
            return Rejected("solver", str(failure).partition(". ")[2])
        except Exception as error:
            # Other errors may have struck this rank alone, which must then not communicate.
            if isinstance(error, RislabError) or self.model.ranks.size == 1:
                with suppress(RislabError, StepFailure):
                    self._restore_anchor(anchor)
            raise
        finally:
            self._is_trial = False

    def _settle(self, anchor: Anchor, count: int) -> _Passed | _Changed | Rejected:
        before, parts, room = anchor.cycling, self._parts, self._room() - count
        reverses = np.any(parts.reversing_parts & before.awake)
        sizing, target = self._sizing, anchor.target(self.model, parts, self._scheme.solver, count)
        excursion = checks.excursion(self.model, parts, anchor.trend.start, target)
        if (ratio := sizing.of_way(excursion, count, anchor)) > 1:
            return Rejected("error", "a force or a threshold rises and falls on its way", ratio)
        self._land(anchor, count, target)
        landed, slopes = self._trend.start, []
        for hidden in range(1, min(room, c.MOST_HIDDEN) + 1):
            if how := self._change_in_cycle(anchor):
                return _Changed(before.done + count + hidden, how)
            slopes.append(self._sizing.of_slope(parts, self._trend.slope))
            if hidden >= c.LEAST_HIDDEN and not (reverses and disturbs(slopes[-1], before.size)):
                break
        self._drift = anchor.trend.drift_shown(landed, self._trend, count, hidden)
        later = self._trend._replace(drift=self._drift)
        if (ratio := sizing.error(parts, anchor, later, count)) <= 1:
            ratio = max(
                ratio, sizing.of_probes(self.model, parts, anchor, later, self.point, count)
            )
        if ratio > 1:
            return Rejected("error", f"its error is {ratio:.3g} times that allowed", ratio)
        return _Passed(ratio, slopes)

    def _land(self, anchor: Anchor, count: int, target: Vector) -> None:
        """At the start of the cycle after so many."""
        model, parts, trend, cycling = self.model, self._parts, anchor.trend, self.course.cycling
        named = parts.named(target)
        self.point = landing.put(model, 0.0, named.pop(UNKNOWNS), named)
        self._trend = trend._replace(start=parts.at(self.point.x))
        cycling.done, cycling.rated = cycling.done + count, cycling.rated + count
        cycling.awake = [False] * len(cycling.awake)
        self._open_cycle()
        self.point, _ = landing.balance(self._scheme, model, self.point)
        model.history.commit(self.point)
        self._write_row(anchor, trend.rate)

    def _change_in_cycle(self, anchor: Anchor) -> str | None:
        """Follow a hidden cycle, unless it shows an event that the results must have."""
        cycling, before = self.course.cycling, anchor.cycling
        rests = ~self._parts.history_parts & np.logical_not(before.awake)
        while self._next_step():
            if cycling.lap.jumps > before.last.jumps:
                return "a jump sets in"
            if np.any(rests & cycling.awake):
                return "a state starts to move"
        if self.was_stopped:
            return "the test given as stop is met"
        if cycling.lap.jumps < before.last.jumps:
            return "a jump has ceased"
        self._close_cycle()
        return None

    def _write_row(self, anchor: Anchor, rate: Vector) -> None:
        cycling, period = self.course.cycling, self._calendar.period
        self.step = anchor.row(self.model, self._parts, self.point, cycling, rate, period)
        self.change, self.mode = self.point.x - anchor.vectors["x"], None
        self._tested = self.step.k  # the user's test is for steps

    def _keep(self, anchor: Anchor, count: int, passed: _Passed) -> Step:
        cycling, before = self.course.cycling, anchor.cycling
        self._write_row(anchor, self._trend.rate)
        # The next slope is taken over the whole skip, where noise is of least account.
        back = before.baseline if before.damping else 0  # or from before the disturbance
        rate = anchor.trend.rate - back * anchor.trend.slope
        self._trend = self._trend._replace(rate=rate, drift=self._drift)
        cycling.rated = before.done - back
        self._sizing.accept(before, count, *passed)
        self._log_skip(anchor, count, f"accepted, at {passed.ratio:.2g} of the error allowed")
        return self.step

    def _cross(self, anchor: Anchor, count: int) -> Step | None:
        """A brief skip, after which the cycles with the event are resolved for all to see."""
        try:
            anchor = anchor._replace(trend=self._trend)
            self._land(
                anchor, count, anchor.target(self.model, self._parts, self._scheme.solver, count)
            )
        except StepFailure as failure:
            self._go_back(anchor, count, "skip", str(failure).split(". ")[0])
            return None
        self.course.cycling.alike = 0
        self._log_skip(anchor, count, "accepted, as it is brief")
        return self.step

    def _go_back(self, anchor: Anchor, count: int, cause: str, reason: str) -> None:
        self._restore_anchor(anchor)
        self._trend = self._trend._replace(drift=self._drift)
        self._count_rejection(cause)
        self._log_skip(anchor, count, f"rejected ({cause}): {reason}")

    def _restore_anchor(self, anchor: Anchor) -> None:
        course = replace(copy.deepcopy(anchor.course), rejections=self.course.rejections)
        self._scheme.predictor.start_afresh()
        super().restore(anchor.step, course, anchor.vectors, 0.0)
        self._trend, self._tested, self.was_stopped = anchor.trend, anchor.step.k, False
        self._open_cycle()

    def _log_skip(self, anchor: Anchor, count: int, verdict: str) -> None:
        self._say(anchor.step, f"skip by {count} cycles", verdict)

    def vectors(self) -> dict[str, Vector]:
        return super().vectors() | self._trend.stored(self._parts)

    def restore(self, step: Step, course: Course, vectors: dict[str, Vector], t: float) -> None:
        super().restore(step, course, vectors, course.cycling.time)
        self._tested = step.k if step.regime == "skip" else self._tested
        self._scheme.stops = self._calendar.stops(course.cycling.done)
        self._parts = Quantities(self.model)
        self._trend = Trend.read(self._parts, vectors)
