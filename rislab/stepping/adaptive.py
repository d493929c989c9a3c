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
from rislab.stepping.residuals import Residuals, Tolerances, measure
from rislab.stepping.schemes import Scheme, relaxes, time_after
from rislab.stepping.segment import Segment
from rislab.stepping.settings import Settings
from rislab.stepping.straightness import Straightness, readings
from rislab.system.model import Model, Point

_ROOM = 6  # how much faster than in the last step a slip may become, before the ball must widen
_MAX_WIDENINGS = 16
# A departure from a bifurcation must be long enough for the energy to tell its two ways apart.
_FINEST_BIFURCATION, _DEPARTURE = 1e-4, 8  # of the time; in resolutions
# Where a front travels, the direction of a jump turns in each step, and no error builds up.
_SHORT_STEP_LICENCE = 1e4
_SUDDEN = 1e-3  # in resolutions: what is not straight over so short a time is a discontinuity


@dataclass(frozen=True, slots=True)
class Accuracy:
    """Shares of the run's own scales."""

    event: float  # of the time, to which events are located
    state: float  # of its range, by which the state may stray from a segment
    reading: float  # the same for the energy and the probes
    jump: float = 0.0  # of the energy, for I2
    short: float = 0.0  # of the way so far. A jump step this short may have a far larger I2.

    @classmethod
    def of(cls, rtol: float | None) -> "Accuracy":
        if rtol is None:  # beside tol. Between two nodes a kink can stray twice as far as at them.
            return cls(1e-4, 2e-2, 5e-3)
        return cls(rtol / 5, 2 * rtol, min(2 * rtol, 5e-3), rtol / 1000, math.sqrt(rtol))


@dataclass(slots=True)
class _Memory:
    """What goes from one step to the next."""

    duration: float  # of the next step in time
    radius: float = 0.0  # of the next step in a jump
    unstable: bool = True
    stuck: bool = False
    speed: float = 0.0  # of the last step, if it slipped
    residual: float = 0.0  # of the forces at its end
    onset_duration: float = 0.0  # if the next step crosses the onset of slip
    onset_drive: float = 0.0  # of the longer step that showed that onset
    bend: float = 0.0  # of the last step if it slipped: its error's root over its duration
    on_saddle: bool = False
    unit: float = 0.0  # of the ladder of radii


@dataclass(slots=True)
class _Attempts:
    """What the failed proposals from one point have taught."""

    count: int = 0
    cap: float = math.inf  # on the radius of a step into a jump
    departs: bool = False  # from a bifurcation at the start


class AdaptiveImplicit(Scheme):
    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self._accuracy = Accuracy.of(settings.rtol)
        self._memory, self._extent = _Memory(settings.tau0), Extent()
        self._attempts = _Attempts()
        self._segment_tried: Segment | None = None
        self._start_readings: tuple[Point, np.ndarray] | None = None

    # Proposing

    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        self._segment_tried, self._ratios = None, (0.0, 0.0)
        self._start, self._onset_ahead = start, (0.0, 0.0)
        if self._memory.unstable:
            outcome = self._jump(start)
            if outcome.found.norm > 0:
                return self._propose(start, start.t, outcome)
            self._memory.unstable = False
        if start.t >= stop:
            return None
        if not self._extent.duration and not self._attempts.count:
            self._look_ahead(start)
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

    def _look_ahead(self, start: Point) -> None:
        """Learn the scales from one long step. Else the first steps would be their own measure."""
        is_held = onset.excess_force(self._model, start) < 0  # then it is enough to look that far
        for halvings in range(1, 7):
            t = self._settings.t_end / 2**halvings
            with suppress(StepFailure):
                self._increment = self._load(t)
                if self._is_brief(t) or not math.isfinite(self._increment.start.energy):
                    continue
                if is_held and not self._increment.stays:
                    continue
                end = self._segment(start, t, self._slip(t)).end
                self._extent.reach(self._distance_from_initial(end), readings(self._model, end))
                break
        self.predictor.forget()

    def _distance_from_initial(self, point: Point) -> float:
        away = point.x - self._model.initial
        return math.sqrt(max(self._model.team.sum(away @ self._model.metric.apply(away))[0], 0.0))

    def _propose(self, start: Point, t: float, outcome: Outcome) -> Segment:
        segment = self._segment(start, t, outcome)
        self._outcome = outcome
        self._segment_tried = replace(segment, begins_jump=segment.multiplier > 0)
        if segment.length > 3 * (self._settings.tau_max or math.inf):
            raise StepFailure("the step is longer than tau_max allows. Raise tau_max")
        return self._segment_tried

    def _load(self, t: float) -> Increment:
        return Increment(self._model, self._model.point(t, self._start.x), self._curvature)

    def _resolution(self, share: float | None = None) -> float:
        """To which events near the start are located."""
        settings = self._settings
        share = (share or self._accuracy.event) * max(self._start.t, settings.t_end / 1000)
        return max(min(share, (self._extent.duration or settings.tau0) / 100), 2 * settings.tau_min)

    def _is_brief(self, duration: float, finest: float = 0.0) -> bool:
        return duration <= max(
            self._resolution(max(self._accuracy.event, finest)), self._memory.onset_duration
        ) * (1 + 1e-6)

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
        (heading,) = self._model.team.sum(ahead.rest.residual @ self.predictor.last_move)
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
        self._increment = increment = Increment(self._model, start, self._curvature)
        self.tried = memory.radius
        if not memory.radius:  # at the initial state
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
        return outcome

    def _widen(self, radius: float, duration: float, leaves: bool) -> Outcome:
        increment, cap = self._increment, self._attempts.cap
        drive, mode = increment.drive, None
        for _ in range(_MAX_WIDENINGS):
            guess = self.predictor.guess(radius, duration)
            outcome = increment.solve(radius, *guess, leaves=leaves, widens=cap == math.inf)
            found, mode = outcome.found, outcome.mode if mode is None else mode
            if found.multiplier == 0 or radius >= cap:
                break
            if not relaxes(self._model, increment, found, 1.001 * drive):
                if found.norm < 1e-9 * self._extent.state:  # a saddle, but for rounding
                    return increment.stabilise_rest(leaves, cap)
                break
            self.predictor.note(found, duration)
            drive = found.multiplier * found.norm
            radius = min(max(self._on_ladder(4 * found.norm), self._first_radius(increment)), cap)
        return outcome._replace(mode=mode)

    # Judging

    def judge(self, segment: Segment) -> Residuals:
        model, extent, found = self._model, self._extent, self._outcome.found
        residual, gross = model.team.sum(
            found.residual**2 @ model.metric.inverse_diagonal,
            (np.abs(found.gradient) + model.friction.magnitude) ** 2
            @ model.metric.inverse_diagonal,
        )
        self._distance, self._residual = (
            self._distance_from_initial(segment.end),
            math.sqrt(residual),
        )
        # Forces are only known to the tolerance of Newton's method.
        doubt = 4 * (self._residual + self._memory.residual) + 1e-9 * math.sqrt(gross)

        if self._start_readings is None or self._start_readings[0] is not segment.start:
            self._start_readings = segment.start, readings(model, segment.start)
            extent.reach(0.0, self._start_readings[1])
        self._readings = readings(model, segment.end)
        if segment.duration > 0 and segment.multiplier == 0:
            extent.reach(self._distance, self._readings)
        straightness = Straightness(
            model,
            segment,
            self._allowed_imbalance(segment) + doubt,
            (self._start_readings[1], self._readings),
            extent.bounds(self._readings),
            self._reading_shares(segment),
        )
        tolerances = self._tolerances(segment, doubt)
        self._residuals = residuals = measure(
            model, segment, tolerances, self._spacing, straightness
        )
        self._ratios = residuals.ratio, straightness.ratio
        return residuals

    def _is_plain(self, segment: Segment) -> bool:
        """Whether it sticks or slips, with no jump and no bifurcation."""
        return segment.duration > 0 and segment.multiplier == 0 and not self._attempts.departs

    def _is_short(self, segment: Segment) -> bool:
        return segment.norm <= self._accuracy.short * self._extent.way

    def _spent(self, segment: Segment) -> float:
        released = self._increment.start.energy - segment.end.energy
        return max(0.0 if self._is_plain(segment) else released, segment.dissipated)

    def _load_change(self, segment: Segment) -> float:
        """By which the step's time alone changes the force on the state, at both its ends."""
        model, start, end = self._model, segment.start, segment.end
        changes = [
            self._increment.start.gradient - start.gradient,
            end.gradient - model.evaluate(start.t, end.x)[1],
        ]
        nothing = np.where(model.friction.is_held, np.inf, 0.0)
        shares = (model.distance.squared_share(each, nothing, nothing) for each in changes)
        return math.sqrt(max(model.team.sum(*shares)))

    def _tolerances(self, segment: Segment, doubt: float) -> Tolerances:
        if self._settings.tol is not None:
            return Tolerances(self._settings.tol, self._settings.tol)
        # In slip the imbalance bounds both residuals, and a departure is short in time.
        if segment.norm == 0 or (segment.duration > 0 and segment.multiplier == 0):
            return Tolerances(math.inf, math.inf)
        share = self._accuracy.jump * (_SHORT_STEP_LICENCE if self._is_short(segment) else 1)
        energy = self._extent.energy(self._distance, segment.norm, self._spent(segment))
        if segment.duration > 0:  # the load that rises within it has been located
            doubt += self._load_change(segment)
        return Tolerances(math.inf, share * energy + doubt * segment.norm or math.inf)

    def _allowed_imbalance(self, segment: Segment) -> float:
        """A force moves the state as far as the step's drive has, in proportion."""
        if not self._is_plain(segment):
            return math.inf
        if segment.norm == 0:
            return 0.0
        drive = self._increment.drive
        allowed = self._accuracy.state * self._extent.state * drive / segment.norm
        if self._memory.onset_duration:  # a kink, but a slight one
            allowed = max(
                allowed, min(2 * self._load_change(segment), self._memory.onset_drive / 20)
            )
        return allowed

    def _reading_shares(self, segment: Segment) -> np.ndarray:
        shares = np.full(len(self._readings), self._accuracy.reading)
        if segment.duration == 0:  # there the energy has I2 to control it
            shares[0] = 10 * (self._settings.rtol or math.inf)
        short = segment.duration <= _SUDDEN * self._resolution() and (
            segment.norm <= self._accuracy.event * self._extent.state
        )
        crosses = segment.duration > 0 and (
            self._memory.onset_duration or not self._is_plain(segment)
        )
        return shares * math.inf if short or crosses else shares

    # Adapting

    def accept(self, segment: Segment, residuals: Residuals, s: float) -> float:
        memory, extent = self._memory, self._extent
        self.predictor.accept()
        slips = segment.duration > 0 and segment.multiplier == 0
        extent.reach(self._distance, self._readings)
        extent.add(segment, self._increment.drive if slips else 0.0, self._spent(segment))
        self._start_readings = segment.end, self._readings

        # Where a step has just failed, the curve is tightening: do not grow into the next failure.
        most = 1.0 if self._attempts.count else 2.0 if segment.duration else 4.0
        residual, deviation = self._ratios
        # Towards a fold the curve bends ever more, so expect it to go on as it has.
        size = segment.duration or segment.norm
        bend = (
            math.sqrt(deviation) / size
            if segment.norm and not (segment.duration and segment.multiplier)
            else 0.0
        )
        if memory.unstable == slips:
            memory.bend = 0.0
        trend = min(max(bend / memory.bend, 1.0), 2.0) if memory.bend and deviation > 0.1 else 1.0
        self._ratios = residual, deviation * trend**2
        factor, memory.bend = growth(*self._ratios, most), bend
        if segment.duration == 0:
            memory.radius = self._next_radius(segment, factor, most)
        elif segment.multiplier > 0:
            memory.radius = 2 * self._on_ladder(segment.norm)
            memory.duration = max(memory.duration, (extent.duration or self._settings.tau0) / 2)
        elif not (memory.onset_duration or self._onset_ahead[0]):
            if factor < 1 or segment.duration > 0.99 * memory.duration:  # unless a corner cut it
                memory.duration = min(memory.duration, segment.duration * (1 + 1e-9)) * factor
        memory.speed = segment.norm / segment.duration if slips else 0.0
        longest = (self._settings.tau_max or math.inf) / (1 + memory.speed)
        memory.duration = min(memory.duration, longest, self._settings.t_end)
        memory.unstable, memory.stuck = segment.multiplier > 0, segment.norm == 0
        memory.residual, memory.on_saddle = self._residual, self._outcome.on_saddle
        memory.onset_duration, memory.onset_drive = self._onset_ahead
        self._attempts = _Attempts()
        return max(s + segment.length, float(np.nextafter(s, np.inf)))

    def _next_radius(self, segment: Segment, factor: float, most: float) -> float:
        radius = self.tried or self._on_ladder(segment.norm)
        if self._settings.rtol is None:
            return radius * factor
        # The next step may be long and accurate, or short and less so.
        residual, reading = self._ratios
        strict = residual * (_SHORT_STEP_LICENCE if self._is_short(segment) else 1)
        short = self._on_ladder(0.95 * self._accuracy.short * self._extent.way)
        lenient = min(radius * growth(strict / _SHORT_STEP_LICENCE, reading, most), short)
        return max(radius * growth(strict, reading, most), lenient)

    def shorten(self, s: float) -> bool:
        memory, attempts, segment = self._memory, self._attempts, self._segment_tried
        settings = self._settings
        attempts.count += 1
        self.predictor.forget()
        # The least length of the state is to its range what tau_min is to t_end.
        least = settings.tau_min * min(1.0, (self._extent.state or memory.unit) / settings.t_end)
        if memory.unstable:
            length = min(self.tried or math.inf, segment.norm if segment else math.inf)
            memory.radius = min(self.tried or math.inf, self._on_ladder(length)) / 2
            return length < math.inf and memory.radius >= least and attempts.count < 100

        if segment and segment.norm > 0 and self._is_brief(self.tried):
            late = settings.tol is not None and settings.tol <= self._residuals.I1
            if segment.multiplier > 0 and not late:
                attempts.cap = self._on_ladder(segment.norm / 2)
                return attempts.cap >= least and attempts.count < 200
            sudden = self.tried <= max(_SUDDEN * self._resolution(), 2 * settings.tau_min)
            if sudden and not late:
                attempts.cap = self._on_ladder(segment.norm / 16)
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
            self._memory, self._extent = _Memory(**numbers["adaptive"]), Extent(**numbers["extent"])
            return
        # Format 1 had one size in s, and no scales.
        size, old = numbers["size"], numbers["scheme"]
        self._memory = _Memory(size * old["time_rate"], size, old["unstable"], old["norm"] == 0)
        distance = self._distance_from_initial(point)
        self._extent = Extent(state=distance, way=distance, path=distance)
