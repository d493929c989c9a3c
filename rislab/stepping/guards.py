"""The reasons to end a run that is taking good steps, and will not get anywhere."""

import math
import warnings

from rislab.stepping.attempts import Segment
from rislab.stepping.course import Course, Phase
from rislab.stepping.settings import Settings
from rislab.system import constants as c
from rislab.system.curve import Step
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import EPS, Vector


def size(model: Model, point: Point) -> float:
    """Of the equilibrium fields or, if there are none, of the state's change."""
    if model.energy.has_equilibrium_fields:
        return model.ranks.norm(point.x, (~model.metric.measured).astype(float))
    return model.ranks.norm(point.x - model.initial, model.metric.measured.astype(float))


class Guards:
    def __init__(self, model: Model, settings: Settings, course: Course) -> None:
        self._model, self._settings, self._course = model, settings, course
        self._milestone, self._has_warned = -math.inf, False
        self._jump: Segment | None = None  # the last step, if the ball held it in a jump

    def note(self, segment: Segment) -> None:
        model, is_held = self._model, segment.multiplier > 0
        jumps = segment.duration == 0 and is_held and self._course.phase != Phase.SNAP
        self._jump = segment if jumps else None
        if self._settings.scheme == "lagged":
            if self._jump and self._course.frozen_length == segment.length:
                self._course.size_before_jump = size(model, segment.start)
        elif segment.duration > 0 and is_held:
            # Equilibrium fields follow a sudden load at once, which is no part of the jump.
            before = segment.end if model.energy.has_equilibrium_fields else segment.start
            self._course.size_before_jump = size(model, before)

    def objection(self, step: Step, t: float) -> str | None:
        """To going on from `step`, which is at the model's time `t`."""
        settings = self._settings
        if step.k >= settings.max_steps:
            return (
                f"It took max_steps = {settings.max_steps} steps. Raise max_steps, or take longer "
                "steps with a larger rtol, tol or tau."
            )
        spent = step.dissipated + step.viscous
        if settings.tol is not None and settings.tol < EPS * spent:
            return (
                f"tol = {settings.tol:g} is below the rounding error of the energy spent, "
                f"{spent:.3g}. Raise tol or, if the energy is unbounded below, bound the state."
            )
        if step.s > c.ENDLESS * settings.t_end:
            return (
                "The state runs away, so the energy seems unbounded below"
                f"{self._model.describe_loads(t)}. Add a term that grows with the state, or "
                "bounds."
            )
        return (self._jump and self._collapse(self._jump)) or self._stall(step)

    def _stall(self, step: Step) -> str | None:
        settings, before = self._settings, self._milestone
        if settings.tau is not None or step.k % c.STALL_STEPS != 1:
            return None
        # In the unit of time that suits `rtol`, the state's path may vanish or dwarf it.
        path = math.log(max(step.s - step.t, EPS * step.s))
        is_lagged = settings.scheme == "lagged"
        self._milestone = step.s / settings.t_end if is_lagged else step.t / settings.span + path
        if not 0 < self._milestone - before < c.STALL_SHARE:
            return None
        return (
            f"The last {c.STALL_STEPS} steps covered only {self._milestone - before:.2g} of the "
            f"run. Raise {'rtol' if settings.rtol else 'tol, which is an energy'}."
        )

    def _collapse(self, jump: Segment) -> str | None:
        """Whether the jump has lost all that could stop it, once it has gone very far."""
        model, settings, end = self._model, self._settings, jump.end
        factor, has_fields = settings.collapse or c.COLLAPSE, model.energy.has_equilibrium_fields
        far = (factor if has_fields else factor**2) * self._course.size_before_jump
        if not size(model, end) > far > 0:
            return None
        move = (end.x - model.initial) * ~model.metric.measured

        def stiffness(x: Vector) -> float:
            evaluate = model.energy.landscape(end.t, end.x).evaluate
            return model.ranks.sum((evaluate(x + move)[1] - evaluate(x)[1]) @ move)[0]

        def message(how: str) -> str:
            return (
                f"The body collapses under its load: {how}. This is then the limit load"
                f"{model.describe_loads(end.t)}. To go past it, prescribe a displacement and not a "
                "force. To end here as a success, give stop; to follow on, raise collapse."
            )

        (bend,) = model.ranks.sum((end.gradient - jump.start.gradient) @ jump.change)
        spent = jump.dissipated or has_fields * jump.multiplier * jump.norm**2
        if abs(bend) <= spent * c.NO_HARDENING and not model.dissipation.may_stop(jump.start, end):
            return message("it flows far without hardening, so its energy seems unbounded below")
        if self._has_warned or not has_fields:
            return None
        if stiffness(model.initial) > factor * stiffness(end.x - move):
            how = f"it has lost all but 1/{factor:g} of its stiffness"
            if settings.collapse or settings.rtol:
                return message(how)
            self._has_warned = True
            warnings.warn(f"{message(how)} Under tol and tau it is followed.", stacklevel=1)
        return None
