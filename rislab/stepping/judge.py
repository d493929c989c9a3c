"""The verdict on an adaptive implicit step: its residuals, and how straight the curve is."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rislab.increment.solver import Increment, Outcome, Solvers
from rislab.stepping.extent import Extent
from rislab.stepping.residuals import Residuals, Tolerances, measure
from rislab.stepping.segment import Segment
from rislab.stepping.settings import Settings
from rislab.stepping.straightness import Straightness, readings
from rislab.system.model import Point
from rislab.system.resistance import none_but_holding
from rislab.system.spacing import Spacing
from rislab.system.team import Vector

# Where a front travels, the direction of a jump turns in each step, and no error builds up.
SHORT_STEP_LICENCE = 1e4
# The lag falls only as the step does, so the full accuracy of the state would be dear.
_LAG_LICENCE = 4


@dataclass(frozen=True, slots=True)
class Accuracy:
    """Shares of the run's own scales."""

    event: float  # of the time, to which events are located
    state: float  # of its range, by which the state may stray from a segment
    reading: float  # the same for the energy and the probes
    jump: float = 0.0  # of the energy, for I2
    short: float = 0.0  # of the way so far. A jump step this short may have a far larger I2.

    @classmethod
    def of(cls, rtol: float | None) -> Self:
        if rtol is None:  # beside tol. Between two nodes a kink can stray twice as far as at them.
            return cls(1e-4, 2e-2, 5e-3)
        return cls(rtol / 5, 2 * rtol, min(2 * rtol, 5e-3), rtol / 1000, math.sqrt(rtol))


class Trial(NamedTuple):
    """A proposed step, and how it came about."""

    segment: Segment
    increment: Increment
    outcome: Outcome
    departs: bool  # from a bifurcation
    onset_drive: float  # if it crosses the onset of slip: that of the longer step that showed it
    instant: bool  # too short in time for any load but a discontinuous one to change

    @property
    def slips(self) -> bool:
        """Or sticks: time passes, and no ball holds the state."""
        return self.segment.duration > 0 and self.segment.multiplier == 0

    @property
    def is_plain(self) -> bool:
        return self.slips and not self.departs

    @property
    def spent(self) -> float:
        released = self.increment.start.energy - self.segment.end.energy
        return max(0.0 if self.is_plain else released, self.segment.dissipated)


class Verdict(NamedTuple):
    residuals: Residuals
    deviation: float  # from a straight line, over what is allowed
    distance: float  # of the end from the initial state
    readings: Vector  # at the end
    doubt: float  # that the end passes on to the next step, as a force


class Judge:
    def __init__(
        self, solvers: Solvers, settings: Settings, spacing: Spacing, extent: Extent
    ) -> None:
        self._solvers, self._model = solvers, solvers.model
        self._settings, self._spacing = settings, spacing
        self.accuracy, self.extent = Accuracy.of(settings.rtol), extent
        self._start: tuple[Point, Vector] | None = None  # with its readings

    def distance_from_initial(self, point: Point) -> float:
        away = point.x - self._model.initial
        return math.sqrt(max(self._model.team.sum(away @ self._model.metric.apply(away))[0], 0.0))

    def glimpse(self, point: Point) -> tuple[float, Vector]:
        """Learn the scales from a point on or near the curve."""
        seen = self.distance_from_initial(point), readings(self._model, point)
        self.extent.reach(*seen)
        return seen

    def is_short(self, segment: Segment) -> bool:
        return segment.norm <= self.accuracy.short * self.extent.way

    def __call__(self, trial: Trial) -> Verdict:
        model, segment, found = self._model, trial.segment, trial.outcome.found
        gross = np.abs(found.gradient) + model.resistance.magnitude
        weights = model.metric.inverse_diagonal
        residual, force = np.sqrt(model.team.sum(found.residual**2 @ weights, gross**2 @ weights))
        # Forces are only known to the tolerance of Newton's method.
        doubt = float(4 * residual + 1e-9 * force) + self.extent.doubt

        if self._start is None or self._start[0] is not segment.start:
            self._start = segment.start, self.glimpse(segment.start)[1]
        if trial.slips:
            distance, end = self.glimpse(segment.end)
        else:
            distance, end = self.distance_from_initial(segment.end), readings(model, segment.end)
        imbalance = self._allowed_imbalance(trial) + doubt
        straightness = Straightness(
            model,
            segment,
            imbalance,
            (self._start[1], end),
            self.extent.bounds(end),
            self._reading_shares(trial, len(end)),
        )
        # Squared, since the controller expects a deviation to grow as the square of the step.
        straightness.state_ratio = self._lag(trial, imbalance) ** 2
        tolerances = self._tolerances(trial, distance, doubt)
        residuals = measure(self._solvers, segment, tolerances, self._spacing, straightness)
        passed_on = float(4 * residual) + trial.outcome.mismatch
        return Verdict(residuals, straightness.ratio, distance, end, passed_on)

    def accept(self, trial: Trial, verdict: Verdict) -> None:
        self.extent.reach(verdict.distance, verdict.readings)
        self.extent.add(trial.segment, trial.increment.drive if trial.slips else 0.0, trial.spent)
        self.extent.doubt = verdict.doubt
        self._start = trial.segment.end, verdict.readings

    def _load_change(self, trial: Trial) -> float:
        """By which the step's time alone changes the force on the state, at both its ends."""
        model, start, end = self._model, trial.segment.start, trial.segment.end
        loaded, nothing = trial.increment.start, none_but_holding(model.resistance.is_held)
        changes = [
            loaded.gradient - start.gradient,
            end.gradient - model.evaluate(start.t, end.x)[1],
        ]
        if model.remembers:
            before, after = (
                model.resistance_at(each.t, each.x).magnitude for each in (start, loaded)
            )
            changes[0] = np.abs(changes[0]) + np.abs(after - before)
        measured = model.metric.measured
        return max(self._solvers.distance(each * measured, nothing) for each in changes)

    def _tolerances(self, trial: Trial, distance: float, doubt: float) -> Tolerances:
        segment, tol = trial.segment, self._settings.tol
        if tol is not None:
            return Tolerances(tol, tol)
        if trial.slips:  # the imbalance bounds both residuals, and a departure is short in time
            return Tolerances(math.inf, math.inf)
        share = self.accuracy.jump * (SHORT_STEP_LICENCE if self.is_short(segment) else 1)
        energy = self.extent.energy(distance, segment.norm, trial.spent)
        if segment.duration > 0:  # the load that rises within it has been located
            doubt += self._load_change(trial)
        return Tolerances(math.inf, share * energy + doubt * segment.norm or math.inf)

    def _allowed_imbalance(self, trial: Trial) -> float:
        """A force moves the state as far as the step's drive has, in proportion."""
        if not trial.is_plain:
            return math.inf
        if trial.segment.norm == 0:
            return 0.0
        allowed = (
            self.accuracy.state * self.extent.state * trial.increment.drive / trial.segment.norm
        )
        if trial.onset_drive:  # a kink, but a slight one
            allowed = max(allowed, min(2 * self._load_change(trial), trial.onset_drive / 20))
        return allowed

    def _lag(self, trial: Trial, imbalance: float) -> float:
        """The error of a slip that takes the direction of its end, over what is allowed.

        It is of first order in the angle that the force turns, and the residuals of second.
        """
        model, segment = self._model, trial.segment
        if not model.resistance.norms or not trial.is_plain or trial.instant or segment.norm == 0:
            return 0.0
        share = model.resistance.turning(segment.change, segment.start.gradient)
        lag = float(model.team.sum(share)[0]) / segment.norm / 2
        # However soft the body, as at a limit load, the state strays by at most angle times path.
        straight = self.extent.state / max(self.extent.path, self.extent.state)
        harmless = self.accuracy.state * straight * segment.dissipated / segment.norm
        return lag / (_LAG_LICENCE * max(imbalance, harmless) or math.inf)

    def _reading_shares(self, trial: Trial, count: int) -> Vector:
        segment = trial.segment
        shares = np.full(count, self.accuracy.reading)
        if segment.duration == 0:  # there the energy has I2 to control it
            shares[0] = 10 * (self._settings.rtol or math.inf)
        tiny = trial.instant and segment.norm <= self.accuracy.event * self.extent.state
        crosses = segment.duration > 0 and (trial.onset_drive or not trial.is_plain)
        return shares * math.inf if tiny or crosses else shares
