"""Leaving a saddle of the increment along a mode of negative curvature.

Newton's method cannot: at a symmetric saddle, the residual has no part along the mode.
"""

import math
from typing import NamedTuple

import numpy as np

from rislab.increment.eigen import Operator
from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.resistance import clip
from rislab.system.team import Vector

_MAX_RUNGS = 200


class Push(NamedTuple):
    """A point down the mode."""

    iterate: Iterate
    steepens: bool  # whether the slope gets ever steeper there, so that a jump begins


def push(
    problem: Subproblem, tangent: Tangent, curve: Operator, saddle: Iterate, shape: Vector
) -> Push | None:
    """Go along `shape` until the objective rises, steepens, or the way bends round a limit.

    The fall is far below the rounding of the energy at first, so it is integrated from gradients.
    It leaves out the saddle's own residual. `curve` is its second derivative.
    """
    team, metric = problem.team, problem.metric
    v = saddle.v
    limits = problem.resistance.way_out(v, saddle.gradient, problem.limits)

    at_work = v != 0

    def force(at: Iterate) -> Vector:
        """A node that stops keeps the slope with which it came."""
        slope = problem.resistance.value_and_slope(np.where(at.v == 0, v, at.v))[1]
        return at.gradient + slope * at_work

    def size(x: Vector) -> float:
        return tangent.size(x / tangent.unit**2)

    shape = shape / size(shape)
    length = 1e-9 * max(size(saddle.x), size(v)) or 1e-40
    last, best, fall = saddle, None, 0.0
    for _ in range(_MAX_RUNGS):
        wanted = v + length * shape
        trial = problem.at(*problem.retract(wanted, limits, saddle.multiplier > 0))
        move = trial.v - v
        mean_force = (force(trial) + force(last)) / 2 - force(saddle)
        gained, bent, squared = team.sum(
            mean_force @ (trial.v - last.v),
            move @ curve(move),
            move @ metric.apply(move),
        )
        pulled = saddle.multiplier * squared / 2
        measured, predicted = fall + gained + pulled, bent / 2 + pulled
        if best is None and not abs(measured - predicted) < abs(predicted) / 4:
            length *= 8  # too short to tell from rounding
            if length > 1e6 * size(saddle.x) > 0 or not math.isfinite(measured):
                break
            continue
        if not measured < (0.0 if best is None else best):
            break
        cut = size(clip(wanted, *limits) - wanted) / length
        if best is None:
            first_cut = cut
        last, best, fall = trial, measured, fall + gained
        if measured < 2 * predicted:
            return Push(trial, True)
        if cut > first_cut + 0.1 or size(trial.v - clip(wanted, *limits)) > 0.2 * length:
            break
        length *= 2
    return None if best is None else Push(last, False)
