"""The adaptive implicit scheme: advance time, then solve; stand still while the state jumps.

Time steps and jump steps have a size each, and every length is compared with one that the run
has shown. So no unit matters, but for those of `tol`.
"""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rislab.errors import StepFailure
from rislab.increment.solver import Increment, Outcome
from rislab.stepping import onset
from rislab.stepping.control import LADDER, growth
from rislab.stepping.extent import Extent
from rislab.stepping.judge import SHORT_STEP_LICENCE, Judge, Trial, Verdict
from rislab.stepping.relaxation import Relaxed, relaxes
from rislab.stepping.residuals import Residuals
from rislab.stepping.schemes import Scheme, time_after
from rislab.stepping.segment import Segment
from rislab.stepping.settings import Settings
from rislab.system.model import Model, Point

_ROOM = 6  # how much faster than in the last step a slip may become, before the ball must widen
_MAX_WIDENINGS = 16
# A departure from a bifurcation must be long enough for the energy to tell its two ways apart.
_FINEST_BIFURCATION, _DEPARTURE = 1e-4, 8  # of the time; in resolutions
_SUDDEN = 1e-3  # in resolutions: what is not straight over so short a time is a discontinuity


@dataclass(slots=True)
class _Memory:
    """What goes from one step to the next."""

    duration: float  # of the next step in time
    radius: float = 0.0  # of the next step in a jump
    unstable: bool = True
    stuck: bool = False
    speed: float = 0.0  # of the last step, if it slipped
    onset_duration: float = 0.0  # if the next step crosses the onset of slip
    onset_drive: float = 0.0  # of the longer step that showed that onset
    bend: float = 0.0  # of the last step: its deviation over its size squared
    on_saddle: bool = False
    has_looked_ahead: bool = False
    unit: float = 0.0  # of the ladder of radii


@dataclass(slots=True)
class _Attempts:
    """What the failed proposals from one point have taught."""

    count: int = 0
    cap: float = math.inf  # on the radius of a step into a jump
    departs: bool = False  # from a bifurcation at the start


class AdaptiveImplicit(Scheme):
    def __init__(self, model: Model, settings: Settings) -> None:
        self._memory, self._attempts, self._extent = _Memory(settings.tau0), _Attempts(), Extent()
        super().__init__(model, settings)
        self._accuracy = self._judge.accuracy

    def bind(self, model: Model) -> None:
        super().bind(model)
        self._judge = Judge(self._solvers, self._settings, self._spacing, self._extent)

    @property
    def _is_jumping(self) -> bool:
        return self._memory.unstable

    def _resume_from(self, relaxed: Relaxed) -> None:
        memory = self._memory
        memory.stuck &= relaxed.dissipated == 0
        if not relaxed.is_stable:
            memory.unstable, memory.radius, memory.onset_duration = True, 0.0, 0.0
            self._attempts = _Attempts()

    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        self._verdict: Verdict | None = None
        self._start, self._onset_ahead = start, (0.0, 0.0)
        if self._memory.unstable:
            outcome = self._jump(start)
            if outcome.found.norm > 0:
                return self._propose(start, start.t, outcome)
            self._memory.unstable = False
        if start.t >= stop:
            return None
        if not self._memory.has_looked_ahead and (
            self._memory.speed or not (self._extent.duration or self._attempts.count)
        ):
            self._look_ahead(start, stop)
        t = self._next_time(start, stop)
        outcome = self._slip(t - start.t)
        met_saddle = outcome.mode is not None or (outcome.on_saddle and not self._memory.on_saddle)
        if met_saddle and not (outcome.found.multiplier or self._attempts.departs):
            if self._is_brief(t - start.t, _FINEST_BIFURCATION):
                self._attempts.departs, self._memory.onset_duration = True, 0.0
                shortest = _DEPARTURE * self._resolution(_FINEST_BIFURCATION)
                self._memory.duration = max(t - start.t, shortest)
                return self.propose(start, s, stop)
        return self._propose(start, t, outcome)

    def _look_ahead(self, start: Point, stop: float) -> None:
        """Learn the scales from one long step. Else the first steps would be their own measure.

        From a state that is held it goes no further than that lasts, and again once it slips.
        """
        is_held = not self._memory.speed and onset.excess_force(self._model, start) < 0
        self._memory.has_looked_ahead = not is_held
        latest = self.predictor.latest
        for halvings in range(1, 7):
            t = min(start.t + (self._settings.t_end - start.t) / 2**halvings, stop)
            with suppress(StepFailure):
                self._increment = self._load(t)
                if self._is_brief(t - start.t) or not math.isfinite(self._increment.start.energy):
                    continue
                if is_held and not self._increment.stays:
                    continue
                self._judge.glimpse(self._segment(start, t, self._slip(t - start.t)).end)
                break
        self.predictor.latest = latest

    def _propose(self, start: Point, t: float, outcome: Outcome) -> Segment:
        segment = replace(
            self._segment(start, t, outcome), begins_jump=outcome.found.multiplier > 0
        )
        if segment.length > 3 * (self._settings.tau_max or math.inf):
            raise StepFailure("the step is longer than tau_max allows. Raise tau_max")
        onset_drive = self._memory.onset_drive if self._memory.onset_duration else 0.0
        instant = segment.duration <= _SUDDEN * self._resolution()
        self._trial = Trial(
            segment, self._increment, outcome, self._attempts.departs, onset_drive, instant
        )
        return segment

    def _load(self, t: float) -> Increment:
        return Increment(self._solvers, self._model.point(t, self._start.x), self._curvature)

    def _resolution(self, share: float | None = None) -> float:
        """To which events near the start are located."""
        settings = self._settings
        share = (share or self._accuracy.event) * max(self._start.t, settings.t_end / 1000)
        return max(min(share, (self._extent.duration or settings.tau0) / 100), 2 * settings.tau_min)

    def _is_brief(self, duration: float, finest: float = 0.0) -> bool:
        resolution = self._resolution(max(self._accuracy.event, finest))
        return duration <= max(resolution, self._memory.onset_duration) * (1 + 1e-6)

    def _next_time(self, start: Point, stop: float) -> float:
        """Load the state, but only up to the onset of slip, or just across it."""
        memory = self._memory
        self.tried = memory.onset_duration or memory.duration
        t = time_after(start.t, self.tried, stop)
        self.tried = t - start.t
        self._increment = ahead = self._load(t)
        if memory.onset_duration or self._attempts.departs or ahead.stays:
            return t
        held = self._held_point(start, ahead)
        if held is None:
            return t
        share = self._accuracy.event * max(start.t, t / 8, self._settings.t_end / 1000)
        resolution = max(min(share, self.tried / 100), 2 * self._settings.tau_min)
        before, after = onset.locate(self._model, held, ahead.start, resolution, self._load)
        if before > start.t:
            t, self._onset_ahead = before, (after - before, ahead.drive)
        else:
            t, memory.onset_duration, memory.onset_drive = after, after - before, ahead.drive
        self.tried = t - start.t
        self._increment = self._load(t)
        return t

    def _held_point(self, start: Point, ahead: Increment) -> Point | None:
        """A point at which the state is at rest, if it does not simply slip on."""
        if self._memory.stuck:
            return start
        (heading,) = self._model.team.sum(ahead.at_start.residual @ self.predictor.last_move)
        soon = start.t + min(self._resolution(), self.tried / 128)
        if heading < 0 or not soon > start.t:
            return None
        point = self._load(soon).start
        return point if onset.excess_force(self._model, point) < 0 else None

    def _on_ladder(self, radius: float) -> float:
        """Rounding must not steer the steps, or ranks and restarts would find different ones."""
        self._memory.unit = unit = self._memory.unit or radius
        return unit * 2 ** (round(LADDER * math.log2(radius / unit)) / LADDER)

    def _first_radius(self, increment: Increment) -> float:
        """Without curvature the problem has no length of its own, and any small one will do."""
        mass, squared = self._model.team.sum(
            self._model.metric.diagonal.sum(), self._model.metric.diagonal @ increment.start.x**2
        )
        fallback = 1e-6 * (self._extent.state or math.sqrt(squared or mass))
        return self._on_ladder(2 * increment.natural_length or fallback)

    def _jump(self, start: Point) -> Outcome:
        memory = self._memory
        self._increment = increment = Increment(self._solvers, start, self._curvature)
        self.tried = memory.radius
        if not memory.radius:  # at the initial state, or one that a finer mesh has tipped
            if increment.stays:
                return increment.stabilise_rest(leaves=True)
            by_hand = self._settings.rtol is None
            memory.radius = self._settings.tau0 if by_hand else self._first_radius(increment) / 64
        self.tried = radius = min(memory.radius, self._settings.tau_max or math.inf)
        outcome = increment.solve(radius, *self.predictor.guess(radius, 0.0))
        self.predictor.note(outcome.found, 0.0)
        return outcome

    def _slip(self, duration: float) -> Outcome:
        """Solve in a ball that is wide enough for a slip. Only a brief step may enter a jump."""
        increment, memory, cap = self._increment, self._memory, self._attempts.cap
        brief = self._is_brief(duration)
        leaves = (
            self._is_brief(duration, _FINEST_BIFURCATION)
            or self._attempts.departs
            or memory.on_saddle
        )
        if increment.stays:
            outcome = increment.stabilise_rest(leaves, cap)
        else:
            expected = _ROOM * memory.speed * duration
            radius = self._on_ladder(expected) if expected else self._first_radius(increment)
            outcome = self._widen(min(radius, cap), duration, leaves)
        self.predictor.note(outcome.found, duration)
        if outcome.found.multiplier > 0 and not brief:
            raise StepFailure("a jump begins within the step. Lower tau_min")
        if memory.speed and not (brief or self._attempts.departs) and self._wakes_a_state(outcome):
            raise StepFailure("another state sets out within the step. Lower tau_min")
        return outcome

    def _wakes_a_state(self, outcome: Outcome) -> bool:
        """Whether one of several moves that was at rest in the last step."""
        moves = self.predictor.last_move, outcome.found.v
        counts = [np.count_nonzero(v[state]) for state in self._model.states for v in moves]
        totals = self._model.team.sum(*counts) if counts else []
        return any(
            now and not before for before, now in zip(totals[::2], totals[1::2], strict=True)
        )

    def _widen(self, radius: float, duration: float, leaves: bool) -> Outcome:
        """While the drive falls, and does not level off as it does beyond a limit load."""
        increment, cap = self._increment, self._attempts.cap
        drives, mode = [increment.drive], None
        for _ in range(_MAX_WIDENINGS):
            guess = self.predictor.guess(radius, duration)
            outcome = increment.solve(radius, *guess, leaves=leaves, widens=cap == math.inf)
            found, mode = outcome.found, outcome.mode if mode is None else mode
            if found.multiplier == 0 or radius >= cap:
                break
            if not relaxes(self._model, increment, found, 1.001 * drives[-1]):
                if found.norm < 1e-9 * self._extent.state:  # a saddle, but for rounding
                    return increment.stabilise_rest(leaves, cap)
                break
            drives.append(found.multiplier * found.norm)
            falls = -np.diff(drives[-4:])
            if len(falls) == 3 and falls[2] <= falls[1] <= min(falls[0], drives[-1] / 100):
                break
            self.predictor.note(found, duration)
            radius = min(max(self._on_ladder(4 * found.norm), self._first_radius(increment)), cap)
        return outcome._replace(mode=mode)

    def judge(self, segment: Segment) -> Residuals:
        self._verdict = self._judge(self._trial)
        self._was_short = self._judge.is_short(segment)
        return self._verdict.residuals

    def accept(self, segment: Segment, residuals: Residuals, s: float) -> float:
        memory, trial, settings = self._memory, self._trial, self._settings
        assert self._verdict is not None
        self.predictor.accept()
        self._judge.accept(trial, self._verdict)
        deviation = self._expected_deviation(self._verdict.deviation)
        # Where a step has just failed, the curve is tightening: do not grow into the next failure.
        most = 1.0 if self._attempts.count else 2.0 if segment.duration else 4.0
        if segment.duration == 0:
            memory.radius = self._next_radius(residuals.ratio, deviation, most)
        elif segment.multiplier > 0:
            memory.radius = 2 * self._on_ladder(segment.norm)
            memory.duration = max(memory.duration, (self._extent.duration or settings.tau0) / 2)
        elif not (memory.onset_duration or self._onset_ahead[0]):
            factor = growth(residuals.ratio, deviation, most)
            if factor < 1 or segment.duration > 0.99 * memory.duration:  # unless a corner cut it
                memory.duration = min(memory.duration, segment.duration * (1 + 1e-9)) * factor
        memory.speed = segment.norm / segment.duration if trial.slips else 0.0
        longest = (settings.tau_max or math.inf) / (1 + memory.speed)
        memory.duration = min(memory.duration, longest, settings.t_end)
        memory.has_looked_ahead |= segment.duration == 0 and self._extent.duration > 0
        memory.unstable, memory.stuck = segment.multiplier > 0, segment.norm == 0
        memory.onset_duration, memory.onset_drive = self._onset_ahead
        memory.on_saddle, self._attempts = trial.outcome.on_saddle, _Attempts()
        return max(s + segment.length, float(np.nextafter(s, np.inf)))

    def _expected_deviation(self, deviation: float) -> float:
        """Of a like step after this one. Towards a fold the curve bends ever more."""
        memory, segment = self._memory, self._trial.segment
        before = memory.bend if memory.unstable != self._trial.slips else 0.0
        comparable = segment.norm > 0 and (self._trial.slips or segment.duration == 0)
        memory.bend = deviation / (segment.duration or segment.norm) ** 2 if comparable else 0.0
        if before == 0 or deviation <= 0.1:
            return deviation
        return deviation * min(max(memory.bend / before, 1.0), 4.0)

    def _next_radius(self, residual: float, deviation: float, most: float) -> float:
        segment = self._trial.segment
        radius = self.tried or self._on_ladder(segment.norm)
        if self._settings.rtol is None:
            return radius * growth(residual, deviation, most)
        # The next step may be long and accurate, or short and less so.
        strict = residual * (SHORT_STEP_LICENCE if self._was_short else 1)
        short = self._on_ladder(0.95 * self._accuracy.short * self._extent.way)
        lenient = min(radius * growth(strict / SHORT_STEP_LICENCE, deviation, most), short)
        return max(radius * growth(strict, deviation, most), lenient)

    def shorten(self, s: float) -> bool:
        memory, attempts, settings = self._memory, self._attempts, self._settings
        segment = self._verdict and self._trial.segment
        attempts.count += 1
        self.predictor.forget()
        # The least length of the state is to its range what tau_min is to t_end.
        least = settings.tau_min * min(1.0, (self._extent.state or memory.unit) / settings.t_end)
        if memory.unstable:
            length = min(self.tried or math.inf, segment.norm if segment else math.inf)
            if length < math.inf:
                memory.radius = min(self.tried or math.inf, self._on_ladder(length)) / 2
            return length < math.inf and memory.radius >= least and attempts.count < 100

        if self._verdict and segment and segment.norm > 0 and self._is_brief(self.tried):
            late = settings.tol is not None and settings.tol <= self._verdict.residuals.I1
            sudden = self._trial.instant or self.tried <= 2 * settings.tau_min
            if (segment.multiplier > 0 or sudden) and not late:  # then time is not to blame
                attempts.cap = self._on_ladder(segment.norm / (2 if segment.multiplier else 16))
                return attempts.cap >= least and attempts.count < 200
        memory.duration, memory.onset_duration = self.tried / 2, 0.0
        return memory.duration >= max(settings.tau_min, 1e-15 * self._start.t)

    def progress(self, s: float, t: float) -> float:
        extent = self._extent
        return t / self._settings.t_end + (math.log(extent.path) if extent.path else 0.0)

    def runs_away(self, s: float) -> bool:
        return self._extent.path > 1e40 * self._memory.unit > 0

    def snapshot(self) -> dict[str, Any]:
        return {"adaptive": asdict(self._memory), "extent": asdict(self._extent)}

    def restore(self, numbers: dict[str, Any], point: Point) -> None:
        if "adaptive" in numbers:
            self._memory = _Memory(**numbers["adaptive"])
            self._extent = self._judge.extent = Extent(**numbers["extent"])
            return
        # Format 1 had one size in s, and no scales.
        size, old = numbers["size"], numbers["scheme"]
        self._memory = _Memory(size * old["time_rate"], size, old["unstable"], old["norm"] == 0)
        distance = self._judge.distance_from_initial(point)
        self._extent = self._judge.extent = Extent(state=distance, way=distance, path=distance)
