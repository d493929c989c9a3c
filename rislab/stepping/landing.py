"""Setting a run down at a point to which no step has led: on another mesh, or cycles later."""

import math
from collections.abc import Mapping

from rislab.errors import NOT_FINITE, StepFailure
from rislab.increment.solver import Increment
from rislab.stepping import events, guards
from rislab.stepping.course import Phase
from rislab.stepping.scheme import Scheme
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector


def put(model: Model, t: float, x: Vector, accumulated: Mapping[str, Vector]) -> Point:
    """This state with these histories, and the equilibrium fields at rest."""
    for _ in range(2 if accumulated else 1):  # the way into equilibrium accumulates nothing
        model.history.recall(t, x, accumulated)
        point = Point.of(t, model.energy.reach(t, x), model.ranks)
        x = point.x
    if not math.isfinite(point.energy):
        raise StepFailure(NOT_FINITE)
    return point


def balance(scheme: Scheme, model: Model, point: Point) -> tuple[Point, float]:
    """Where the state finds its balance at the same time, and what it dissipates on the way.

    If that is a jump, it gets its steps. So the first ball is too small to hide one.
    """
    course, increment = scheme.course, Increment(scheme.solver, point, checks=False)
    if (course.phase == Phase.JUMP and course.late <= point.t) or increment.stays:
        return point, 0.0
    radius = max(increment.natural_length / c.FINE, c.STATE_BESIDE_TOL * course.state_range)
    found = events.slip(increment, radius, (0 * point.x, False)).found
    if found.multiplier > 0:
        course.phase, course.radius, course.late, course.jumping = Phase.JUMP, 0.0, 0.0, True
        course.size_before_jump = guards.size(model, point)
        return point, 0.0
    return Point(point.t, found.x, found.energy, found.gradient), found.dissipated
