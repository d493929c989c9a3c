"""Telling a state that merely relaxes from one that jumps."""

from typing import NamedTuple

from rislab.increment.solver import Increment, Solvers
from rislab.increment.subproblem import Iterate
from rislab.system.model import Model, Point

_FIRST_RADIUS = 64  # in natural lengths, which are those of the stiffest modes
_MAX_WIDENINGS = 16


class Relaxed(NamedTuple):
    point: Point
    dissipated: float
    is_stable: bool


def relax(solvers: Solvers, start: Point) -> Relaxed:
    """The balance that a finer mesh finds at the same time. If it jumps, the state is left."""
    increment = Increment(solvers, start)
    if increment.stays:
        return Relaxed(start, 0.0, is_stable=True)
    radius, drive = _FIRST_RADIUS * increment.natural_length, increment.drive
    guess = 0 * start.x
    for _ in range(_MAX_WIDENINGS if radius else 0):
        found = increment.solve(radius, guess).found
        if found.multiplier == 0:
            end = Point(start.t, found.x, found.energy, found.gradient)
            return Relaxed(end, found.dissipated, is_stable=True)
        if not relaxes(solvers.model, increment, found, drive):
            break
        radius, drive, guess = 4 * radius, found.multiplier * found.norm, found.v
    return Relaxed(start, 0.0, is_stable=False)


def relaxes(model: Model, increment: Increment, found: Iterate, drive: float) -> bool:
    """Whether the energy is convex up to a point that the ball holds, which has less `drive`."""
    before = increment.start.gradient
    bend, gross = model.team.sum((found.gradient - before) @ found.v, abs(before) @ abs(found.v))
    return bend > 1e-13 * gross and found.multiplier * found.norm < drive
