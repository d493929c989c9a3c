"""The loop over cycles: resolve one, try a skip, and keep it if the cycles after it agree."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rislab.errors import RislabError, SolveError, StepFailure
from rislab.stepping import landing
from rislab.stepping.attempts import Accepted, Rejected
from rislab.stepping.course import Course, Lap
from rislab.stepping.cycles import repeating
from rislab.stepping.cycles.calendar import Calendar
from rislab.stepping.cycles.quantities import UNKNOWNS, Quantities
from rislab.stepping.cycles.sizing import Error, Sizing, settles_further
from rislab.stepping.cycles.trend import Trend, like, summed
from rislab.stepping.loop import Stepper
from rislab.stepping.settings import Settings
from rislab.system import constants as c
from rislab.system.curve import Step
from rislab.system.model import OF, Model, Refiner
from rislab.system.ranks import Vector


class _Anchor(NamedTuple):
    """The end of a resolved cycle, from which skips set out."""

    step: Step
    course: Course
    vectors: dict[str, Vector]
    trend: Trend


class _Passed(NamedTuple):
    hidden: int
    ratio: float


class _Changed(NamedTuple):
    """A hidden cycle was of another kind than the last resolved one."""

    cycle: int
    how: str


class CycleStepper(Stepper):
    """Its points have the time within their cycle, and its steps that of the run."""

    _parts: Quantities
    _trend: Trend
    _drift: Vector  # as the last trial has shown it

    @np.errstate(all="ignore")
    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self._calendar = Calendar(settings, model.corners)
        self._sizing = Sizing(self.course, settings.rtol or c.DEFAULT_RTOL)
        repeating.check(model, self._calendar, settings.t_end)

    def _clock(self, t: float) -> float:
        return self._calendar.time(self.course.cycling.done, t)

    def begin(self) -> Step:
        super().begin()
        self._meet_model()
        cycling, count = self.course.cycling, len(self._parts.history_parts)
        cycling.ranges, cycling.swings, cycling.awake = (
            [0.0] * count,
            [0.0] * count,
            [False] * count,
        )
        self._scheme.start_cycle(self._calendar.stops(0))
        return self.step

    def _meet_model(self) -> None:
        self._parts = Quantities(self.model)
        self._trend = Trend.unknown(self._parts.at(self.point.x))
        self.course.cycling.alike = 0 if self.point.t == 0 else -1

    def _refine(self, refiner: Refiner) -> None:
        super()._refine(refiner)
        self._meet_model()

    @np.errstate(all="ignore")
    def advance(self) -> Step | None:
        while not (step := self._next_step()):
            if self.was_stopped or self.course.cycling.done == self._calendar.last:
                self._finish()
                break
            self._close_cycle()
            if step := self._skip():
                break
            self.course.cycling.awake = [False] * len(self.course.cycling.awake)
        return step

    def _accept(self, accepted: Accepted) -> Step:
        cycling, parts, last, segment = (
            self.course.cycling,
            self._parts,
            self.step,
            accepted.segment,
        )
        step, now = super()._accept(accepted), parts.at(self.point.x)
        reach, swing = parts.sizes(now - parts.initial, now - self._trend.start)
        cycling.ranges = np.fmax(cycling.ranges, reach).tolist()
        cycling.swings = np.fmax(cycling.swings, swing).tolist()
        cycling.awake = np.logical_or(cycling.awake, swing > 0).tolist()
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
        self.model.ranks.work.cycles += 1
        self._trend = self._trend.after(parts.at(self.point.x), cycling.done - cycling.rated)
        is_like = cycling.lap.jumps == cycling.last.jumps
        cycling.alike = cycling.alike + 1 if is_like else min(cycling.alike + 1, 1)
        if cycling.done - cycling.rated == 1:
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
        """The longest that passes, if any does."""
        while self.course.cycling.alike >= 2 and (count := self._sizing.count(self._room())):
            vectors = super().vectors() | self.model.history.values()
            anchor = _Anchor(self.step, copy.deepcopy(self.course), vectors, self._trend)
            outcome = self._trial(anchor, count)
            refiner = self.model.refiner if isinstance(outcome, _Passed) else None
            if refiner and refiner.is_too_coarse(self.point, self._mesh_tolerance):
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

    def _room(self) -> int:
        cycling, longest = self.course.cycling, self.settings.tau_max or math.inf
        room = self._calendar.room(cycling.done)
        return int(min(room, longest / (self._calendar.period + cycling.last.path)))

    def _trial(self, anchor: _Anchor, count: int) -> _Passed | _Changed | Rejected:
        """Skip, and follow hidden cycles from there until they show whether that was right."""
        self._is_trial, self._drift = True, anchor.trend.drift
        try:
            return self._settle(anchor, count)
        except (StepFailure, SolveError) as failure:
            return Rejected("solver", str(failure).split(". ", isinstance(failure, SolveError))[-1])
        except Exception as error:
            # Other errors may have struck this rank alone, which must then not communicate.
            if isinstance(error, RislabError) or self.model.ranks.size == 1:
                with suppress(RislabError, StepFailure):
                    self._restore_anchor(anchor)
            raise
        finally:
            self._is_trial = False

    def _settle(self, anchor: _Anchor, count: int) -> _Passed | _Changed | Rejected:
        room, parts = self._room() - count, self._parts
        reverses = np.any(parts.reversing_parts & anchor.course.cycling.awake)
        horizon = anchor.course.cycling.done if reverses else 0
        self._land(anchor, count)
        landed, errors = self._trend.start, []
        for hidden in range(1, room + 1):
            if how := self._change_in_cycle(anchor):
                return _Changed(anchor.course.cycling.done + count + hidden, how)
            errors.append(self._error_of(anchor, count, hidden))
            if hidden >= c.LEAST_HIDDEN and not settles_further(
                errors[-2], errors[-1], hidden, horizon
            ):
                break
        self._drift = anchor.trend.drift_shown(landed, self._trend, count, hidden)
        if (ratio := errors[-1].ratio) > 1:
            return Rejected("error", f"its error is {ratio:.3g} times that allowed", ratio)
        return _Passed(hidden, ratio)

    def _land(self, anchor: _Anchor, count: int) -> None:
        """At the start of the cycle after so many."""
        model, parts, trend = self.model, self._parts, anchor.trend
        clip, change = model.dissipation.initial.box.clip, trend.change(count)
        withheld = trend.withheld(change, parts.is_one_way)
        if model.history.initial and model.ranks.sum(np.count_nonzero(withheld))[0]:
            # What the histories gain as that is made up must not count twice.
            x = clip((trend.start + withheld)[parts.unknowns])
            model.history.commit(self._scheme.solver.point(0.0, x))
            withheld = parts.at(x) - trend.start + withheld * 0
            withheld[parts.unknowns] = trend.withheld(change, parts.is_one_way)[parts.unknowns]
        named = parts.named(trend.start + like(change, change - withheld))
        self.point = landing.put(model, 0.0, clip(named.pop(UNKNOWNS)), named)
        self._trend = trend._replace(start=parts.at(self.point.x))
        self.course.cycling.done += count
        self.course.cycling.rated += count
        self._open_cycle()
        self.point, _ = landing.balance(self._scheme, model, self.point)
        model.history.commit(self.point)
        self._write_row(anchor, trend.rate)

    def _change_in_cycle(self, anchor: _Anchor) -> str | None:
        """Follow a hidden cycle, unless it shows an event that the results must have."""
        cycling, before = self.course.cycling, anchor.course.cycling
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

    def _error_of(self, anchor: _Anchor, count: int, hidden: int) -> Error:
        sizing, before, cycles = self._sizing, anchor.course.cycling, count + hidden
        defect = anchor.trend.defect(self._trend, cycles)
        bend = cycles / 8 * (self._trend.rate - anchor.trend.rate)
        lasting, passing = sizing.error(
            self._parts, defect, bend, cycles, anchor.course.cycle_range
        )
        # The energy lost in a cycle may change where no state shows it at the cycle's end.
        first, last, step = before.last.lost, self.course.cycling.last.lost, self.step
        lost = abs(step.dissipated) + abs(step.released) + step.viscous
        of_losses = sizing.ratio(np.array(cycles / 8 * abs(last - first)), np.array(lost))
        return Error(lasting, max(passing, float(of_losses)), sizing.brevity(count, before.done))

    def _write_row(self, anchor: _Anchor, last_rate: Vector) -> None:
        """Of the skip up to the present point, with the sums of the cycles at its two ends."""
        model, point, parts, last = self.model, self.point, self._parts, anchor.step
        cycling, before = self.course.cycling, anchor.course.cycling
        cycles = cycling.done - before.done
        sums = summed(before.last.sums, cycling.last.sums, cycles)
        path, dissipated, released, in_jumps = sums.tolist()
        # A one-way state dissipates by how far it has gone, whatever its rates have said.
        later = Trend(parts.at(point.x), last_rate, last_rate, last_rate)
        beyond, box = anchor.trend.defect(later, cycles), model.dissipation.at(0.0, point.x).box
        thresholds = np.where(np.isinf(box.down), box.up, -box.down)
        chosen = np.flatnonzero(parts.is_one_way)
        dissipated = max(dissipated + model.ranks.sum(thresholds[chosen] @ beyond[chosen])[0], 0.0)
        length = cycles * self._calendar.period + path
        self.change, self.mode = point.x - anchor.trend.start[parts.unknowns], None
        self.step = Step(
            k=last.k + 1,
            s=last.s + length,
            t=self._clock(0.0),
            tau=length,
            I1=0.0,
            I2=0.0,
            multiplier=0.0,
            energy=point.energy,
            dissipated=last.dissipated + dissipated,
            regime="skip",
            viscous=last.viscous + in_jumps,
            # The work of a cycle is a small difference, whose error the skip would multiply.
            work=last.work + point.energy - last.energy + dissipated + released + in_jumps,
            probes=model.probe(point),
            z=model.expose(point),
            nodes=model.nodes,
            released=last.released + released,
            mesh_error=model.refiner.error if model.refiner else math.nan,
        )
        self._tested = last.k

    def _keep(self, anchor: _Anchor, count: int, passed: _Passed) -> Step:
        cycling, before = self.course.cycling, anchor.course.cycling
        self._write_row(anchor, self._trend.rate)
        # The next slope is taken over the whole skip, where noise is of least account.
        self._trend = self._trend._replace(rate=anchor.trend.rate, drift=self._drift)
        cycling.rated, cycling.size = before.done, before.size
        cycling.passing_size = before.passing_size
        self._sizing.accept(count, passed.hidden, passed.ratio)
        verdict = f"accepted, at {passed.ratio:.2g} of the error allowed"
        self._log_skip(anchor, count, f"{verdict}, after {passed.hidden} hidden cycles")
        return self.step

    def _cross(self, anchor: _Anchor, count: int) -> Step:
        """A brief skip, after which the cycles with the event are resolved for all to see."""
        self._land(anchor._replace(trend=self._trend), count)
        self.course.cycling.alike = 0
        self._log_skip(anchor, count, "accepted, as it is brief")
        return self.step

    def _go_back(self, anchor: _Anchor, count: int, cause: str, reason: str) -> None:
        self._restore_anchor(anchor)
        self._trend = self._trend._replace(drift=self._drift)
        self._count_rejection(cause)
        self._log_skip(anchor, count, f"rejected ({cause}): {reason}")

    def _restore_anchor(self, anchor: _Anchor) -> None:
        course = replace(copy.deepcopy(anchor.course), rejections=self.course.rejections)
        self._scheme.predictor.start_afresh()
        super().restore(anchor.step, course, anchor.vectors, 0.0)
        self._trend, self._tested, self.was_stopped = anchor.trend, anchor.step.k, False
        self._open_cycle()

    def _log_skip(self, anchor: _Anchor, count: int, verdict: str) -> None:
        self._say(anchor.step, f"skip by {count} cycles", verdict)

    def vectors(self) -> dict[str, Vector]:
        own = {
            f"{role}{OF}{name}": values
            for role, whole in self._trend._asdict().items()
            for name, values in self._parts.named(whole).items()
        }
        return super().vectors() | own

    def restore(self, step: Step, course: Course, vectors: dict[str, Vector], t: float) -> None:
        super().restore(step, course, vectors, course.cycling.time)
        self._scheme.stops, self._parts = (
            self._calendar.stops(course.cycling.done),
            Quantities(self.model),
        )
        self._trend = Trend(
            *(
                self._parts.joined(
                    {
                        k.removeprefix(role + OF): v
                        for k, v in vectors.items()
                        if k.startswith(role + OF)
                    }
                )
                for role in Trend._fields
            )
        )
