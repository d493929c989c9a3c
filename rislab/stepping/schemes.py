"""What the loop needs from a scheme, and the two whose step has one size in s."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from rislab.increment.predictor import Predictor
from rislab.increment.solver import Increment, Outcome, Solvers
from rislab.stepping.control import Control
from rislab.stepping.relaxation import Relaxed, relax, relaxes
from rislab.stepping.residuals import Residuals, Tolerances, measure
from rislab.stepping.segment import Segment
from rislab.stepping.settings import Settings
from rislab.system.model import Model, Point, Successor
from rislab.system.spacing import FINEST, Spacing


class Scheme(ABC):
    """Proposes steps and judges them. The loop tells it which were accepted."""

    tried: float  # the size of the last proposal

    def __init__(self, model: Model, settings: Settings) -> None:
        self._settings = settings
        t_end, gap = settings.t_end, settings.load_spacing
        found = None if gap else model.load_spacing(t_end)
        self._spacing = found or Spacing.even(gap or FINEST * t_end)
        self.bind(model)

    def bind(self, model: Model) -> None:
        """To the first model, or to that of another mesh."""
        self._model, self._solvers = model, Solvers(model)
        self.predictor = Predictor(model.metric, model.team)
        # The lagged scheme only reports, and must not feel it in Newton's method.
        shared = self._settings.scheme == "implicit"
        self._curvature = self._solvers.curvature(shared) if self._settings.stability else None

    def move_to(self, finer: Successor, start: Point) -> Relaxed:
        """Go on from `start` on a finer mesh, with all that has been learnt."""
        predictor, mode = self.predictor, self._curvature and self._curvature.last
        self.bind(finer.model)
        self.predictor.take_over(predictor, finer.carry)
        if self._curvature and mode:
            self._curvature.last = mode._replace(shape=finer.carry(mode.shape))
        if self._is_jumping:
            return Relaxed(start, 0.0, is_stable=False)
        relaxed = relax(self._solvers, start)
        self._resume_from(relaxed)
        return relaxed

    @property
    @abstractmethod
    def _is_jumping(self) -> bool: ...

    @abstractmethod
    def _resume_from(self, relaxed: Relaxed) -> None: ...

    @abstractmethod
    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        """A step that does not pass the time `stop`. None at the curve's end."""

    @abstractmethod
    def judge(self, segment: Segment) -> Residuals:
        """Measure the last proposal."""

    @abstractmethod
    def accept(self, segment: Segment, residuals: Residuals, s: float) -> float:
        """Adapt to a step that set out at `s`, and return where it ends."""

    @abstractmethod
    def shorten(self, s: float) -> bool:
        """Adapt to a proposal that failed. Returns whether a shorter one is allowed."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]:
        """The numbers from which `restore` goes on."""

    @abstractmethod
    def restore(self, numbers: dict[str, Any], point: Point) -> None: ...

    def progress(self, s: float, t: float) -> float:
        """How far the run has come, in runs of its usual length."""
        return s / self._settings.t_end

    def runs_away(self, s: float) -> bool:
        """Whether the curve has grown so long that it will not end."""
        return s > 1e15 * self._settings.t_end

    def curvature_at_rest(self, point: Point) -> float:
        if self._curvature is None:
            return math.nan
        increment = Increment(self._solvers, point)
        return increment.least_curvature(increment.at_start, self._curvature)

    def _segment(self, start: Point, t: float, outcome: Outcome) -> Segment:
        found = outcome.found
        return Segment(
            start,
            Point(t, found.x, found.energy, found.gradient),
            found.v * self._model.metric.measured,
            found.norm,
            found.dissipated,
            found.multiplier,
            t - start.t + found.norm,
            curvature=outcome.curvature,
            mode=outcome.mode,
        )


def _slack(size: float, stop: float) -> float:
    """A time this close to `stop` is on it, so that rounding leaves no sliver of a step."""
    return 1e-9 * size + 1e-13 * stop


def time_after(t: float, duration: float, stop: float) -> float:
    later = max(t + duration, float(np.nextafter(t, np.inf)))
    return stop if later >= stop - _slack(duration, stop) else later


class _Sized(Scheme):
    """A scheme with one size, which a `Control` sets."""

    def __init__(self, model: Model, settings: Settings, control: Control) -> None:
        super().__init__(model, settings)
        self._control = control
        self._duration = 0.0  # of the last step
        self._unstable = True

    @property
    def _is_jumping(self) -> bool:
        return self._unstable

    def _resume_from(self, relaxed: Relaxed) -> None:
        self._unstable = not relaxed.is_stable

    def judge(self, segment: Segment) -> Residuals:
        tol = self._settings.tol
        tolerances = None if tol is None else Tolerances(tol, tol)
        return measure(self._solvers, segment, tolerances, self._spacing)

    def accept(self, segment: Segment, residuals: Residuals, s: float) -> float:
        settings = self._settings
        self.predictor.accept()
        self._duration, self._unstable = segment.duration, segment.multiplier > 0
        s = self._control.arrival(s, segment.length)
        self._control.accept(residuals.largest, settings.tau_max or max(settings.t_end, s))
        return s

    def shorten(self, s: float) -> bool:
        self._control.reject(self.tried)
        return self._control.size >= max(self._settings.tau_min, 1e-15 * s)

    def snapshot(self) -> dict[str, Any]:
        memory = {"duration": self._duration, "unstable": self._unstable}
        return {"size": self._control.size, "scheme": memory}

    def restore(self, numbers: dict[str, Any], point: Point) -> None:
        self._control.size, memory = numbers["size"], numbers["scheme"]
        self._duration, self._unstable = memory["duration"], memory["unstable"]

    def _solve(self, increment: Increment, radius: float, span: float) -> Outcome:
        """Solve an increment that answers the change of load over the time `span`."""
        outcome = increment.solve(radius, *self.predictor.guess(radius, span))
        self.predictor.note(outcome.found, span)
        return outcome


class Lagged(_Sized):
    """The paper's scheme: solve at the old time, then spend what is left of the step on time."""

    _solved: tuple[Point, Outcome] | None = None

    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        if start.t >= stop:
            return None
        self.tried = size = self._control.next_size(s)
        outcome = self._increment(start, size)
        found, frozen = outcome.found, self._segment(start, start.t, outcome)
        if found.on_sphere:
            return replace(frozen, length=size)

        t, share, x = start.t + (size - found.norm), 1.0, found.x
        if t > stop + _slack(size, stop):
            share = (stop - start.t) / (t - start.t)
            x = self._model.resistance.move(start.x, share * found.v)
        if t >= stop - _slack(size, stop):
            t = stop
        return replace(
            frozen,
            end=self._model.point(t, x),
            change=share * frozen.change,
            norm=share * found.norm,
            dissipated=share * found.dissipated,
            length=share * size,
        )

    def _increment(self, start: Point, radius: float) -> Outcome:
        # A retry solves the same problem in a smaller ball, which may still hold the solution.
        if self._solved and self._solved[0] is start and self._solved[1].found.norm < radius:
            return self._solved[1]
        increment = Increment(self._solvers, start)
        outcome = self._solve(increment, radius, self._duration)
        if self._curvature is not None:
            outcome = Outcome(
                outcome.found, increment.least_curvature(outcome.found, self._curvature)
            )
        self._solved = None if outcome.found.on_sphere else (start, outcome)
        return outcome


class UniformImplicit(_Sized):
    """Advance time by the size, then solve. While the state is unstable, move it by the size."""

    def propose(self, start: Point, s: float, stop: float) -> Segment | None:
        self.tried = size = self._control.next_size(s)
        if self._unstable:
            outcome = self._solve(Increment(self._solvers, start, self._curvature), size, 0.0)
            if outcome.found.norm > _slack(0.0, stop):
                return self._segment(start, start.t, outcome)
            self._unstable = False
        if start.t >= stop:
            return None
        t = time_after(start.t, size, stop)
        increment = Increment(self._solvers, self._model.point(t, start.x), self._curvature)
        segment = self._segment(start, t, self._slip(increment, size, t - start.t))
        return replace(segment, begins_jump=segment.multiplier > 0)

    def _slip(self, increment: Increment, size: float, duration: float) -> Outcome:
        """Widen the ball while the driving force falls: that is a fast slip, and no jump."""
        first = outcome = self._solve(increment, size, duration)
        drive = math.inf
        for factor in (2, 4, 8, 16, 32, 64):
            if outcome.found.multiplier == 0:
                return outcome
            if not relaxes(self._model, increment, outcome.found, drive):
                break
            drive = outcome.found.multiplier * outcome.found.norm
            outcome = self._solve(increment, factor * size, duration)
        self.predictor.note(first.found, duration)
        return first
