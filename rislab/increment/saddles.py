"""Leaving a saddle of the increment along a mode of negative curvature.

Newton's method cannot: at a symmetric saddle, the residual has no part along the mode.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rislab.increment.curvature import Examination
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system import constants as c
from rislab.system.nodal import clip
from rislab.system.ranks import Vector


class Descended(NamedTuple):
    """A point down one side of the mode."""

    iterate: Iterate
    mode: Vector
    steepens: bool  # whether the slope gets ever steeper, so that a jump begins
    has_rival: bool = False  # on the other side


def leave(
    problem: Subproblem,
    tangent: Tangent,
    examination: Examination,
    minimise: Callable[[Subproblem, Iterate], Iterate],
    widens: bool,
) -> tuple[Subproblem, Descended | None]:
    """The ball, which it `widens` to follow the mode, and the lower minimiser of the two sides."""
    saddle, shape = examination.iterate, examination.way_down.shape
    room = problem.within(math.inf) if widens and saddle.multiplier == 0 else problem
    both = (_push(room, tangent, examination, sign * shape) for sign in (1.0, -1.0))
    pushes = [each for each in both if each is not None]
    if not pushes:
        return problem, None
    # Both sides get the same ball. A jump is held at once, and a new branch has room.
    wanted = min(each.iterate.norm * (1 if each.steepens else c.WIDENING) for each in pushes)
    outside = max(each.iterate.norm for each in pushes) > problem.radius
    if wanted > 0 and (outside or problem.radius == math.inf):
        problem = problem.within(wanted)

    ends, rounding = [], tangent.scales(problem, saddle, 0.0).rounding
    for push in pushes:
        start = push.iterate
        if start.norm >= problem.radius:
            start = problem.at(*problem.retract(start.v, problem.limits, True))
        if start.objective <= saddle.objective + rounding:
            ends.append(push._replace(iterate=minimise(problem, start)))
    if len(ends) < 2:
        return problem, ends[0] if ends else None
    # In a tie the first side wins, which the unknowns' noise has chosen.
    first, second = (each.iterate.objective for each in ends)
    tie = rounding + c.TIE * abs(saddle.objective - first)
    return problem, ends[second < first - tie]._replace(has_rival=True)


def _push(
    problem: Subproblem, tangent: Tangent, examination: Examination, mode: Vector
) -> Descended | None:
    """Go along the `mode` until the objective rises, steepens, or the way bends round a limit.

    The fall is far below the rounding of the energy at first, so it is integrated from gradients.
    It leaves out the saddle's own residual.
    """
    saddle, box = examination.iterate, problem.dissipation.box
    v = saddle.v
    # A node at rest sets out on its less resistant side.
    rises = np.abs(saddle.gradient + box.up) <= np.abs(saddle.gradient - box.down)
    limits = box.orthant(np.where(v == 0, np.where(rises, 1.0, -1.0), v), problem.limits)

    def force(at: Iterate) -> Vector:
        """A node that stops keeps the slope with which it came."""
        return at.gradient + np.where(at.v == 0, saddle.slope, at.slope) * (v != 0)

    def size(x: Vector) -> float:
        return tangent.size(x / tangent.unit**2)

    shape = mode / size(mode)
    length = c.TOLERANCE * max(size(saddle.x), size(v)) or 1 / c.ENDLESS
    last, best, fall = saddle, None, 0.0
    while length < c.ENDLESS:
        wanted = v + length * shape
        trial = problem.at(*problem.retract(wanted, limits, saddle.multiplier > 0))
        move = trial.v - v
        gained, bent, squared = problem.ranks.sum(
            ((force(trial) + force(last)) / 2 - force(saddle)) @ (trial.v - last.v),
            move @ examination.curve(move),
            move @ problem.metric.apply(move),
        )
        pulled = saddle.multiplier * squared / 2
        measured, predicted = fall + gained + pulled, bent / 2 + pulled
        if best is None and not abs(measured - predicted) < c.SADDLE_MISFIT * abs(predicted):
            length *= 8  # too short to tell from rounding
            if length > c.FARTHEST_PUSH * size(saddle.x) > 0 or not math.isfinite(measured):
                break
            continue
        if not measured < (0.0 if best is None else best):
            break
        cut = size(clip(wanted, *limits) - wanted) / length
        bent_by_ball = size(trial.v - clip(wanted, *limits)) / length
        if best is None:
            first, first_cut = trial, cut
        last, best, fall = trial, measured, fall + gained
        if measured < 2 * predicted:
            return Descended(trial, mode, True)
        if cut > first_cut + c.CUT_BY_LIMITS or bent_by_ball > c.BENT_BY_BALL:
            break
        length *= 2
    if best is None:
        return None
    return Descended(last, mode, False) if length < c.ENDLESS else Descended(first, mode, True)
