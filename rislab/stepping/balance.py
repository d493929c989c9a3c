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


def book(model: Model, settings: Settings, course: Course, step: Accepted) -> tuple[float, float]:
    """Add the step to the gap. Returns its work, and the energy that histories have worn away."""
    segment, residuals = step.segment, step.residuals
    stored = segment.end.energy - segment.start.energy
    # What the residuals report counts as a gap only in a slip that rtol has sized.
    rtol = settings.rtol if segment.slips and segment.mode is None else None
    released = 0.0 if rtol else residuals.viscous - residuals.I2
    spent = stored + residuals.dissipated + released
    work, wear, gross = _work_and_wear(model, step, step.middle)
    if rtol and step.corrected and abs(spent + wear - work) > rtol * abs(work):
        # In a stiff body the chord meets forces that the curve does not.
        work, wear, gross = _work_and_wear(model, step, step.corrected)
    gap = spent + wear - work
    course.gap += 0.0 if abs(gap) <= c.TOLERANCE * gross else gap
    course.turnover += max(abs(stored), abs(work), abs(residuals.dissipated), abs(gap))
    return work, wear


def _work_and_wear(model: Model, step: Accepted, middle: Point) -> list[float]:
    """And the size of the work's terms."""
    start, end, energy = step.segment.start, step.segment.end, model.energy
    if start.x is end.x and not energy.remembers:
        return [end.energy - start.energy, 0.0, 0.0]
    if step.is_sudden:  # no rule integrates across a step in a load, but the energy shows it
        return [end.energy - start.energy + step.residuals.dissipated, 0.0, 0.0]
    points = start, middle, end
    terms = _WEIGHTS * (energy.load_changes(points) if step.segment.duration else 0.0)
    wear = -np.sum(_WEIGHTS * energy.history_changes(points))
    return model.ranks.sum(terms.sum(), wear, np.abs(terms).sum())


def check(model: Model, settings: Settings, course: Course, end: Point) -> None:
    """Warn if the gap is too large for the tolerance."""
    share = c.BALANCE_GAP * settings.rtol if settings.rtol else c.BALANCE_BESIDE_TOL
    excess = abs(course.gap) - share * course.turnover
    if excess <= 0 or excess <= _rounding(model, end):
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
    move = c.BRIEF_WAY * (model.initial - end.x)
    share, gradient = model.energy.landscape(end.t, end.x).evaluate(end.x + move)
    energy, power = model.ranks.sum(share, (gradient + end.gradient) @ move / 2)
    return abs(energy - end.energy - power) / c.BRIEF_WAY
