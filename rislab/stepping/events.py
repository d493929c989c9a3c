"""The signs of events: where a slip sets in, where the body gives way, and where a field snaps."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rislab.increment.solver import Guess, Increment, Outcome
from rislab.increment.subproblem import Iterate
from rislab.stepping.attempts import Segment
from rislab.system import constants as c
from rislab.system.curve import QUARTERS
from rislab.system.model import Model
from rislab.system.ranks import Vector


def last_before(
    sign: Callable[[float], tuple[bool, float]], early: float, late: float, gap: float
) -> float:
    """The last time before an event, on a grid of at most that `gap`, which rounding cannot steer.

    `sign` says whether a time is past the event, and gives a value that passes zero there.
    """
    cells = 2 ** max(math.ceil(math.log2((late - early) / gap) - c.TOLERANCE), 0)

    def time(k: int) -> float:
        return late if k == cells else early + (late - early) * k / cells

    low, high = 0, cells
    seen = [(k, sign(time(k))[1]) for k in (low, high)]
    while high - low > 1:
        (a, first), (b, second) = seen[-2:]
        root = b - second * (b - a) / (second - first) if second != first else math.nan
        # The secant finds a ramp's root at once. Bisection takes over where it strays or crawls.
        trusted = low <= root <= high and (
            len(seen) < 4 or abs(root - b) <= abs(a - seen[-3][0]) / 2
        )
        k = min(max(int(root), low + 1), high - 1) if trusted else (low + high) // 2
        is_past, value = sign(time(k))
        low, high = (low, k) if is_past else (k, high)
        seen.append((k, value))
    return time(low)


def excess_force(increment: Increment) -> float:
    """The most by which a force passes its threshold. It is negative while all are held."""
    start, metric = increment.start, increment.solver.metric
    margins = increment.problem.dissipation.between(start.x, start.x).margins(start.gradient)
    excess = margins[metric.measured] / metric.diagonal[metric.measured]
    return increment.solver.ranks.max(float(np.max(excess, initial=-np.inf)))


def reach_beyond(increment: Increment, near: Iterate, far: Iterate) -> float:
    """How far a minimiser lies beyond a held iterate at least, by the stiffness on the way there.

    That is the stiffness of all that the increment minimises, hardening too. If it is negative,
    the body gives way, and no slip will end.
    """
    unhardened = replace(increment.problem.dissipation, hardening=None)
    setting_out = unhardened.value_and_slope(far.v, far.gradient)[1]
    before = near.gradient + np.where(near.v == 0, setting_out, near.slope)
    after = far.gradient + np.where(far.v == 0, near.slope, far.slope)
    move, coulomb = far.v - near.v, increment.solver.dissipation.coulomb
    # A threshold that falls with a normal force is no softening: a slip may well go on through it.
    after[coulomb] = before[coulomb] + (far.gradient - near.gradient)[coulomb]
    bend, gross = increment.solver.ranks.sum(
        (after - before) @ move, abs(near.gradient) @ abs(move)
    )
    if bend < -c.CONCAVE * gross:
        return math.inf
    force = far.multiplier * far.norm
    return force * (far.norm - near.norm) ** 2 / (max(bend, 0.0) + c.TOLERANCE * gross or math.inf)


def slip(increment: Increment, radius: float, guess: Guess, may_leave: bool = True) -> Outcome:
    """The test for a jump: widen the ball until it holds nothing, or no minimiser is in reach.

    In a slip the outcome is that minimiser. In a jump it is that of a small ball, and held.
    """
    outcome = first = increment.solve(radius, guess, may_leave, widens=True)
    near, mode = increment.rest, first.mode
    while (far := outcome.found).multiplier > 0 and (may_leave or not outcome.on_saddle):
        reach = far.norm + reach_beyond(increment, near, far)
        if radius == math.inf or reach > c.MAX_WIDENING * first.found.norm:
            return first if mode is None else outcome._replace(mode=mode)
        near, guess = far, (c.WIDENING * far.v, True)
        outcome = increment.solve(c.WIDENING * far.norm, guess, may_leave, widens=True)
        mode = outcome.mode if mode is None else mode
    return outcome._replace(mode=mode)


def gives_way(increment: Increment, radius: float) -> bool:
    return slip(increment, radius, (None, False), may_leave=False).found.multiplier > 0


def snap_of(model: Model, segment: Segment) -> Vector | None:
    """The move of the equilibrium fields, if they have given way on it: the same test, for them."""
    end, energy = segment.end, model.energy
    if not energy.can_snap:
        return None
    before = np.where(model.metric.measured, end.x, segment.start.x)
    x, _, gradient = energy.reach(end.t, before, reduction=1.0)
    move, evaluate = end.x - x, energy.landscape(end.t, end.x).evaluate
    gradients = [gradient, *(evaluate(x + share * move)[1] for share in QUARTERS), end.gradient]
    slopes = np.array(model.ranks.sum(*(each @ move for each in gradients)))
    return move if np.diff(slopes).min() < -c.MODEL_MISFIT * np.abs(slopes).max() else None


class Sighting(NamedTuple):
    """Of a saddle close ahead, on the very branch that the curve is on.

    Plastic flow magnifies any imperfection near a bifurcation, even one of rounding. So the curve
    may turn off that branch just before it becomes a saddle.
    """

    t: float
    rate: Vector

    @classmethod
    def of(cls, model: Model, segment: Segment, last_rate: Vector) -> "Sighting | None":
        rate, t = segment.change / segment.duration, segment.end.t
        is_close = segment.duration <= c.LONGEST_EVENT * t
        goes_on = (
            model.metric.length(rate - last_rate, model.ranks)
            < c.STRAIGHT_ON * segment.norm / segment.duration
        )
        return cls(t, rate) if is_close and goes_on else None

    def turn(self, model: Model, segment: Segment) -> Vector | None:
        """By which a step has left the branch, if it has."""
        if not (segment.slips and segment.norm > 0 and segment.start.t < self.t):
            return None
        along = segment.duration * self.rate
        gap, way = (model.metric.length(v, model.ranks) for v in (segment.change - along, along))
        return segment.change - along if gap > c.TURNED_OFF * way else None


def slips(model: Model, segment: Segment) -> bool:
    """Whether a state has moved, beyond what is free to."""
    if (moved := model.dissipation.slipping(segment.end, segment.change)) is segment.change:
        return segment.norm > 0
    return model.ranks.sum(np.count_nonzero(moved))[0] > 0


def wakes_a_state(model: Model, before: Vector, segment: Segment) -> bool:
    """Whether one of several states moves that was at rest in the last step."""
    before = model.dissipation.slipping(segment.start, before)
    now = model.dissipation.slipping(segment.end, segment.change)
    counts = [np.count_nonzero(v[state]) for state in model.algebra.states for v in (before, now)]
    moved = np.reshape(model.ranks.sum(*counts) if counts else [], (-1, 2)) > 0
    return bool(np.any(moved[:, 1] & ~moved[:, 0]))


def meets_or_leaves(model: Model, segment: Segment) -> bool:
    """Whether the body touches an obstacle at one end of the step, and not at the other."""
    counts = [*map(model.dissipation.touching, (segment.start, segment.end))]
    if not counts[0]:
        return False
    before, after = np.reshape(model.ranks.sum(*np.ravel(counts)), (2, -1)) > 0
    return bool(np.any(before != after))
