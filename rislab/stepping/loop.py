"""The one loop: attempt a step, then accept it, retry it, or change the phase."""

import logging
import math
from dataclasses import fields, replace

import numpy as np

from rislab.errors import NOT_FINITE, InputError, SolveError, StepFailure
from rislab.increment.predictor import Trace
from rislab.increment.solver import Increment
from rislab.stepping import balance, guards, refinement
from rislab.stepping.attempts import Accepted, Event, Rejected, Segment
from rislab.stepping.course import Course, Phase
from rislab.stepping.phases import Adaptive
from rislab.stepping.scheme import Scheme
from rislab.stepping.settings import Settings
from rislab.stepping.sized import Lagged, Uniform
from rislab.system.curve import Step
from rislab.system.energy import Point
from rislab.system.model import Model, Refiner
from rislab.system.ranks import Vector

_LOG = logging.getLogger("rislab")


class Stepper:
    """Walks along the curve. `step`, `point`, `change` and `mode` alter with a new step or mesh."""

    step: Step
    point: Point
    change: Vector
    mode: Vector | None = None
    was_stopped = False  # by the user's test
    _tested = 0  # the last step that it has seen
    _is_trial = False  # whether the steps may be taken back, and must leave no trace

    @np.errstate(all="ignore")
    def __init__(self, model: Model, settings: Settings, grid: Vector | None = None) -> None:
        if model.refiner:
            refinement.check_refinable(settings)
        model.prepare(settings.span)
        model.warn_of_end(settings.t_end)
        kind = Lagged if settings.scheme == "lagged" else Uniform if settings.tau else None
        self._scheme: Scheme = kind(model, settings, grid) if kind else Adaptive(model, settings)
        self.model, self.settings, self.course = model, settings, self._scheme.course
        self._guards = guards.Guards(model, settings, self.course)
        self._mesh_tolerance = refinement.tolerance(settings)

    # Trial points may overflow. That is caught on reduced values, so NumPy need not warn.
    @np.errstate(all="ignore")
    def advance(self) -> Step | None:
        """Take the next step, or return None at the end of the curve."""
        if not (step := self._next_step()):
            self._finish()
        return step

    def _clock(self, t: float) -> float:
        """The run's time, from the model's."""
        return t

    def _next_step(self) -> Step | None:
        while not self._user_stops() and (result := self._attempt()):
            self._log(result)
            if isinstance(result, Accepted):
                return self._accept(result)
            self._count_rejection(result.cause)
            if not self._scheme.retry(result):
                cause = self.model.diagnose(self.point) or result[1]
                tried, advice = self._scheme.tried, self.model.advice()
                raise self._error(f"Even with a step of {tried:.2g}, {cause}.{advice}")
        return None

    def _count_rejection(self, cause: str) -> None:
        self.model.ranks.work.rejected_steps += 1
        self.course.rejections[cause] = self.course.rejections.get(cause, 0) + 1

    def _finish(self) -> None:
        balance.check(self.model, self.settings, self.course, self.point)
        self.model.expose(self.point)  # the last attempt may have tried others

    def _attempt(self) -> Accepted | Event | Rejected | None:
        stop = self._scheme.stops.after(self.point.t)
        try:
            while isinstance(step := self._scheme.propose(self.point, self.step.s, stop), Segment):
                if reason := self._guards.objection(self.step, self.point.t):
                    raise self._error(reason)
                if not math.isfinite(step.end.energy):
                    return Rejected("solver", NOT_FINITE)
                result = self._scheme.judge(step)
                may_refine = isinstance(result, Accepted) and self.course.phase != Phase.SNAP
                refiner = self.model.refiner if may_refine and not self._is_trial else None
                if not (refiner and refiner.is_too_coarse(step.end, self._mesh_tolerance)):
                    return result
                self._refine(refiner)
        except StepFailure as failure:
            return Rejected("solver", str(failure))
        return step

    def _accept(self, accepted: Accepted) -> Step:
        model, course, last = self.model, self.course, self.step
        segment, residuals, end = accepted.segment, accepted.residuals, accepted.segment.end
        if not self._is_trial:
            model.audit(end, -segment.change if segment.norm > 0 else None)
        work, wear = balance.book(model, self.settings, course, accepted)
        s, regime = self._scheme.accept(accepted, last.s)
        self.step = Step(
            k=last.k + 1,
            s=s,
            t=self._clock(end.t),
            tau=segment.length,
            I1=residuals.I1,
            I2=residuals.I2,
            multiplier=segment.multiplier,
            energy=end.energy,
            dissipated=last.dissipated + course.dissipated + residuals.dissipated,
            regime=regime,
            viscous=last.viscous + residuals.viscous,
            work=last.work + work,
            probes=model.probe(end),
            z=model.expose(end),
            curvature=segment.curvature,
            bifurcation=segment.mode is not None,
            nodes=model.nodes,
            released=last.released + course.released + wear,
            mesh_error=model.refiner.error if model.refiner else math.nan,
            _bulges=accepted.bulges,
        )
        end = model.history.commit(end)
        course.dissipated = course.released = 0.0
        self.point, self.change, self.mode = end, segment.change, segment.mode
        self._guards.note(segment)
        return self.step

    def _log(self, result: Accepted | Event | Rejected) -> None:
        match result:
            case Accepted():
                verdict = f"accepted, at {result.ratio:.2g} of the error allowed"
            case Rejected(cause, reason):
                verdict = f"rejected ({cause}): {reason.split('. ')[0]}"  # no remedy is due yet
            case Event(cause, early, late):
                early, late = self._clock(early), self._clock(late)
                verdict = f"rejected ({cause}): it lies between t = {early:.9g} and {late:.9g}"
        self._say(self.step, f"{self.course.phase} by {self._scheme.tried:.3g}", verdict)

    def _say(self, last: Step, attempt: str, verdict: str) -> None:
        if self.model.ranks.rank == 0:
            kind = "hidden step" if self._is_trial else "step"
            _LOG.debug("%s %d from t = %.9g, %s: %s", kind, last.k + 1, last.t, attempt, verdict)

    def _user_stops(self) -> bool:
        """On any rank, since the test may look at a rank's own part of the state."""
        test, ranks = self.settings.stop, self.model.ranks
        if test is not None and self.step.k > self._tested:
            met, self._tested = False, self.step.k
            with ranks.together():
                met = bool(test(self.step))
            self.was_stopped = bool(ranks.sum(met)[0])
        return self.was_stopped

    def _error(self, reason: str) -> SolveError:
        step = self.step
        return SolveError(
            f"The run stopped after step {step.k}, at t = {step.t:.9g}, s = {step.s:.9g}. {reason}"
        )

    def _refine(self, refiner: Refiner) -> None:
        """Carry the last point to a finer mesh, from which the step will be taken again."""
        size, where = guards.size(self.model, self.point), ""
        try:
            finer = refiner.refine(self.settings.max_nodes)
            finer.model.prepare(self.settings.span)
            where = "On the refined mesh "
            self.point = refinement.move(self._scheme, self.point, size, finer)
        except StepFailure as failure:
            raise self._error(f"{where}{failure}.") from None
        self.model, self.change = finer.model, finer.carry(self.change)
        self.mode = None if self.mode is None else finer.carry(self.mode)
        self._guards = guards.Guards(self.model, self.settings, self.course)
        self.model.ranks.work.refinements += 1

    def adopt(self, model: Model) -> None:
        """Another mesh, before the first point."""
        model.prepare(self.settings.span)
        self._scheme.bind(model)
        self.model, self._guards = model, guards.Guards(model, self.settings, self.course)

    @np.errstate(all="ignore")
    def begin(self) -> Step:
        """Go to the initial state, as it is stated on a mesh that resolves it."""
        try:
            for finer in refinement.first_meshes(self._scheme, self.model, self.settings):
                self.adopt(finer)
        except StepFailure as failure:
            raise InputError(f"The initial state cannot be resolved. {failure}.") from None
        model, point = self.model, self._scheme.initial_point()
        model.audit(point)
        point = model.history.commit(point)
        self.point, self.change = point, np.zeros_like(point.x)
        self.course.size_before_jump = guards.size(model, point)
        increment = Increment(self._scheme.solver, point)
        self.step = replace(
            Step(0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, point.energy, 0.0, "stick", 0.0, 0.0),
            curvature=increment.least_curvature(increment.rest),
            probes=model.probe(point),
            z=model.expose(point),
            nodes=model.nodes,
            mesh_error=model.refiner.error if model.refiner else math.nan,
        )
        return self.step

    def vectors(self) -> dict[str, Vector]:
        """With `step` and `course`, all from which `restore` goes on."""
        increment = self._scheme.predictor.accepted.v
        vectors = {"x": self.point.x, "change": self.change, "increment": increment}
        return vectors | ({} if self.mode is None else {"mode": self.mode})

    def restore(self, step: Step, course: Course, vectors: dict[str, Vector], t: float) -> None:
        """`t` is the model's time."""
        for field in fields(course):
            setattr(self.course, field.name, getattr(course, field.name))
        if course.phase == Phase.DEPART:  # it must meet the saddle again
            self.course.phase = Phase.ADVANCE
        self.model.history.recall(t, vectors["x"], vectors)
        self.point = self._scheme.solver.point(t, vectors["x"])
        self.change, self.mode = vectors["change"], vectors.get("mode")
        predictor = self._scheme.predictor
        predictor.latest = Trace(vectors["increment"], course.extent, course.on_sphere)
        predictor.accept()
        self.step = replace(step, z=self.model.expose(self.point))
        self._guards = guards.Guards(self.model, self.settings, self.course)
