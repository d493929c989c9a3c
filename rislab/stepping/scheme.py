"""What the loop needs from a scheme, and what all schemes share."""

import math
from abc import ABC, abstractmethod

import numpy as np

from rislab.errors import NOT_FINITE, InputError, StepFailure
from rislab.increment.predictor import Predictor
from rislab.increment.solver import Guess, Increment, Outcome, Solver
from rislab.stepping.attempts import Accepted, Event, Rejected, Segment
from rislab.stepping.chord import Chord
from rislab.stepping.course import Course, Phase
from rislab.stepping.residuals import integrate
from rislab.stepping.settings import Settings
from rislab.stepping.stops import Stops
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector
from rislab.system.spacing import Spacing


class Scheme(ABC):
    """Proposes steps and judges them. The loop tells it how each attempt has ended."""

    tried: float  # the size of the last proposal
    _lead: Vector | None = None  # of the last increment's start, over that of its step

    def __init__(self, model: Model, settings: Settings) -> None:
        self._settings, self.course = settings, Course(settings.tau0)
        self.stops = Stops(np.union1d(model.corners, settings.frame_times), settings.span)
        t_end, gap = settings.span, settings.load_spacing
        found = None if gap else model.load_spacing(t_end)
        self._spacing = found or Spacing.even(gap or c.FINEST_SPACING * t_end)
        self.bind(model)

    def bind(self, model: Model) -> None:
        """To the first model, or to that of another mesh."""
        self._model, self.predictor = model, Predictor(model)
        self._solver = Solver(model, self._settings.stability, self._settings.scheme == "lagged")

    def start_cycle(self, stops: Stops) -> None:
        """Time starts anew, so no event lies ahead. Only a state that has never rested may jump."""
        self.stops, course = stops, self.course
        if course.duration or course.frozen_length:
            course.phase, course.early, course.late = Phase.ADVANCE, 0.0, 0.0

    @property
    def solver(self) -> Solver:
        return self._solver

    def initial_point(self) -> Point:
        initial = self._model.initial
        try:
            if math.isfinite((point := self.solver.point(0.0, initial)).energy):
                return point
            cause = NOT_FINITE
        except StepFailure as failure:
            cause = str(failure)
        cause = self._model.diagnose(Point(0.0, initial, math.nan, initial)) or cause
        raise InputError(f"At the initial state {cause}.")

    @abstractmethod
    def propose(self, start: Point, s: float, stop: float) -> Segment | Event | Rejected | None:
        """A step that does not pass the time `stop`. None at the curve's end."""

    def judge(self, segment: Segment) -> Accepted | Event | Rejected:
        return self._by_residuals(Chord(self.solver, segment), self._settings.tol)

    @abstractmethod
    def retry(self, result: Event | Rejected) -> bool:
        """Adapt to an attempt that made no step. Returns whether another is allowed."""

    @abstractmethod
    def accept(self, step: Accepted, s: float) -> tuple[float, str]:
        """Adapt to a step that set out at `s`. Returns where it ends, and its regime."""

    def _by_residuals(self, chord: Chord, tol: float | None) -> Accepted | Rejected:
        residuals = integrate(chord, self._spacing, tol)
        if residuals.ratio < 1:
            chord.sample([0.5])
            self.solver.energy.admit(chord.segment.start, chord.segment.end, sorted(chord.nodes))
            return Accepted(chord.segment, chord.points[0.5], residuals, residuals.ratio)
        reason = (
            f"the residual {max(residuals.I1, residuals.I2):.2g} is not safely below "
            f"tol = {tol:g}. Raise tol, which is an energy, or lower tau_min"
        )
        return Rejected("residual", reason, residuals.ratio)

    def _remember(self, segment: Segment) -> None:
        course = self.course
        self.predictor.accept()
        _, course.extent, course.on_sphere = self.predictor.accepted
        course.duration = segment.duration
        course.frozen_length = 0.0 if segment.duration else course.frozen_length + segment.length
        course.speed = segment.norm / segment.duration if segment.slips else 0.0
        is_corner = segment.end.t == self.stops.after(segment.start.t)
        course.is_smooth = segment.slips and course.extent > 0 and not is_corner
        if course.phase == Phase.LOCATE and segment.slips and segment.end.t < course.late:
            return
        frozen = Phase.SNAP if self.solver.snaps else Phase.JUMP
        course.phase, course.late = frozen if segment.multiplier > 0 else Phase.ADVANCE, 0.0

    def _increment(self, start: Point, t: float) -> Increment:
        """At time `t`. A slip that goes on sets out from its lead, which makes it second order.

        Nor need its fields be at rest there, since the state will not stay.
        """
        solver, self._lead = self.solver, None
        if t == start.t:
            return Increment(solver, start)
        turns = bool(solver.dissipation.initial.surfaces)
        is_rough = bool(self._settings.rtol) and solver.energy.has_equilibrium_fields
        if self.course.is_smooth and (turns or is_rough) and not solver.snaps:
            lead = self.predictor.lead(t - start.t) if turns else None
            origin = start.x if lead is None else start.x + lead
            increment = Increment(solver, solver.point(t, origin, c.GUESS_REDUCTION * is_rough))
            if self._goes_on(increment) and not (is_rough and increment.stays):
                self._lead = lead
                return increment
        return Increment(solver, solver.point(t, start.x))

    def _goes_on(self, increment: Increment) -> bool:
        """Whether the forces drive the state the way that it last went."""
        last_move = self.predictor.accepted.v * self.solver.metric.measured
        return self._model.ranks.sum(increment.rest.residual @ last_move)[0] < 0

    def _guess(self, radius: float, span: float) -> Guess:
        """For an increment that answers the change of load over the time `span`."""
        v, on_sphere = self.predictor.guess(radius, span)
        return v if v is None or self._lead is None else v - self._lead, on_sphere

    def _segment(self, start: Point, t: float, outcome: Outcome, span: float) -> Segment:
        found, solver = outcome.found, self.solver
        self.predictor.note(found, span, self._lead)
        change = found.v if solver.snaps else found.v * solver.metric.measured
        norm, dissipated = found.norm, found.dissipated
        if self._lead is not None:
            change = change + self._lead
            dissipation = solver.fitted(solver.dissipation.initial)
            share = dissipation.value_and_slope(change, found.gradient)[0]
            squared, dissipated = solver.ranks.sum(change @ solver.metric.apply(change), share)
            norm = math.sqrt(squared)
        end, length = Point(t, found.x, found.energy, found.gradient), t - start.t + norm
        held, curvature = found.multiplier, outcome.curvature
        return Segment(start, end, change, norm, dissipated, held, length, curvature, outcome.mode)
