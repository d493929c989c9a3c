"""The energy balance. The work comes from the loads and the reactions alone, so it can fail."""

import warnings

import numpy as np

from rislab.stepping.attempts import Accepted
from rislab.stepping.course import Course
from rislab.stepping.settings import Settings
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model

# The trapezoidal rule on each half of a step, extrapolated with that on the whole.
_WEIGHTS = np.array([[0, -4, 1], [4, 0, -4], [-1, 4, 0]]) / 6


def work_and_wear(model: Model, step: Accepted) -> tuple[float, float]:
    """The energy that the loads have put in, and that accumulated quantities have taken out."""
    start, end, energy = step.segment.start, step.segment.end, model.energy
    if start.x is end.x and not energy.remembers:
        return end.energy - start.energy, 0.0
    if step.is_sudden:  # no rule integrates across a step in a load, but the energy shows it
        return end.energy - start.energy + step.residuals.dissipated, 0.0
    points = start, step.middle, end
    work = np.sum(_WEIGHTS * energy.load_changes(points)) if step.segment.duration else 0.0
    work, wear = model.ranks.sum(work, -np.sum(_WEIGHTS * energy.history_changes(points)))
    return work, wear


def book(course: Course, settings: Settings, step: Accepted, work: float, wear: float) -> None:
    """Under `tol` and `tau`, what the residuals report is the user's choice, and is left out."""
    segment, residuals = step.segment, step.residuals
    stored = segment.end.energy - segment.start.energy
    released = 0.0 if settings.rtol and segment.slips else residuals.viscous - residuals.I2
    course.gap += stored + residuals.dissipated + released + wear - work
    course.turnover += max(abs(stored), abs(work), abs(residuals.dissipated))


def check(model: Model, settings: Settings, course: Course, end: Point) -> None:
    """Warn if the gap is too large for the tolerance."""
    allowed = c.BALANCE_GAP * (settings.rtol or c.LOOSEST_READING) * course.turnover
    if abs(course.gap) <= allowed or abs(course.gap) <= allowed + _rounding(model, end):
        return
    remedy = "Lower rtol" if settings.rtol else "Use rtol in place of tol, tau and scheme"
    warnings.warn(
        f"The energy does not balance: {abs(course.gap):.3g} is unaccounted for, or "
        f"{abs(course.gap) / course.turnover:.2%} of the energy turned over. A step may have "
        f"passed over a snap or a narrow pulse; energy.png shows where. {remedy}, and give "
        "the times of short pulses as corners.",
        stacklevel=1,
    )


def _rounding(model: Model, end: Point) -> float:
    """Of an energy whose terms cancel: how far it belies its gradient, on the way back."""
    move = c.INSTANT * (model.initial - end.x)
    share, gradient = model.energy.landscape(end.t, end.x).evaluate(end.x + move)
    energy, power = model.ranks.sum(share, (gradient + end.gradient) @ move / 2)
    return abs(energy - end.energy - power) / c.INSTANT
