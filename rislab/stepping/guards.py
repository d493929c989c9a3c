"""The reasons to end a run that is taking good steps, and will not get anywhere."""

import math

from rislab.stepping.schemes import Scheme
from rislab.stepping.segment import Segment
from rislab.stepping.settings import Settings
from rislab.system.curve import Step
from rislab.system.model import Model, Point
from rislab.system.team import EPS, Vector

_STALL_STEPS, _STALL_SHARE = 2000, 2e-6  # a pace at which the run would need 1e9 steps


class Guards:
    size_before_jump: float

    def __init__(self, model: Model, settings: Settings, scheme: Scheme) -> None:
        self._model, self._settings, self._scheme = model, settings, scheme
        self._milestone = -math.inf
        self._jump: Segment | None = None  # the last step, if the ball held it in a jump

    def size(self, point: Point) -> float:
        """Of the further fields or, if there are none, of the state's change."""
        model = self._model
        x = (
            point.x * ~model.metric.measured
            if model.has_further_fields
            else point.x - model.initial
        )
        return math.sqrt(model.team.sum(x @ x)[0])

    def note(self, segment: Segment) -> None:
        self._jump = segment if segment.duration == 0 and segment.multiplier > 0 else None
        if segment.duration > 0 and segment.multiplier > 0:
            # Further fields follow a sudden load at once, which is no part of the jump.
            before = segment.end if self._model.has_further_fields else segment.start
            self.size_before_jump = self.size(before)
        elif segment.duration > 0 and self._settings.scheme == "lagged":
            self.size_before_jump = self.size(segment.end)

    def objection(self, step: Step) -> str | None:
        """To going on from `step`."""
        settings = self._settings
        if step.k >= settings.max_steps:
            return (
                f"It took max_steps = {settings.max_steps} steps. Raise max_steps, or take longer "
                "steps with a larger rtol, tol or tau."
            )
        if self._jump and (how := self._collapse(self._jump)):
            return (
                f"The body collapses under its load: {how}. So this is the limit load"
                f"{self._model.describe_loads(step.t)}. To go past it, prescribe a displacement "
                "and not a force. To end here as a success, give stop; to follow on, "
                "raise collapse."
            )
        spent = step.dissipated + step.viscous
        if settings.tol is not None and settings.tol < EPS * spent:
            return (
                f"tol = {settings.tol:g} is below the rounding error of the energy spent, "
                f"{spent:.3g}. Raise tol or, if the energy is unbounded below, bound the state."
            )
        if self._scheme.runs_away(step.s):
            return (
                "The state runs away, so the energy seems unbounded below"
                f"{self._model.describe_loads(step.t)}. Add a term that grows with the state, or "
                "bounds."
            )
        return self._stall(step)

    def _stall(self, step: Step) -> str | None:
        if self._settings.tau is not None or step.k % _STALL_STEPS != 1:
            return None
        before, self._milestone = self._milestone, self._scheme.progress(step.s, step.t)
        if not 0 < self._milestone - before < _STALL_SHARE:
            return None
        return (
            f"The last {_STALL_STEPS} steps covered only {self._milestone - before:.2g} of the "
            f"run. Raise {'rtol' if self._settings.rtol else 'tol, which is an energy'}."
        )

    def _collapse(self, jump: Segment) -> str | None:
        """How the jump has lost all that could stop it, once it has gone very far."""
        model, end, factor = self._model, jump.end, self._settings.collapse
        far = factor if model.has_further_fields else factor**2
        if not self.size(end) > far * self.size_before_jump > 0:
            return None
        bend, bounded = model.team.sum(
            (end.gradient - jump.start.gradient) @ jump.change, model.resistance.bounded
        )
        if abs(bend) <= 1e-3 * jump.dissipated and not bounded:
            return "it flows, and its resistance does not grow"
        move = (end.x - model.initial) * ~model.metric.measured

        def stiffness(x: Vector) -> float:
            before, after = (model.evaluate(end.t, y)[1] for y in (x, x + move))
            return model.team.sum((after - before) @ move)[0]

        if model.has_further_fields and stiffness(model.initial) > factor * stiffness(end.x - move):
            return (
                f"it has lost all but 1/{factor:g} of its stiffness, and would come to rest only "
                "on its residual stiffness"
            )
        return None
