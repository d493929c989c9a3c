"""Whether a problem's answer is robust enough to judge a solver by. Only the reference decides."""

import copy

import numpy as np

from .reference import Unresolved, sketch, trace

OWN_ERROR = 0.2  # the reference's tolerance, in units of rtol
NUDGE = 0.01  # on the loads and the metric
SMALLEST_JUMP = 0.03  # of the states' range
CLOSEST_JUMPS = 0.02  # in time, also to the end
SLOWEST_PASSAGE = 0.03  # a jump that slows down more than this nearly stops on its way
STEEPEST_SLIP = 60  # in ranges over the whole time; a steeper one is nearly a jump


def _extent(model, curve):
    return max((np.ptp(curve.z, axis=0) / model.size).max(), 1e-300)


def _check_jumps(model, curve):
    extent, times = _extent(model, curve), np.array([jump.t for jump in curve.jumps])
    for jump in curve.jumps:
        if abs((jump.end - jump.start) / model.size).max() < SMALLEST_JUMP * extent:
            raise Unresolved("a jump is small")
        if jump.t > 0 and jump.pause < SLOWEST_PASSAGE:
            raise Unresolved("a jump grazes a fold")
    if (np.diff([*times, 1]) < CLOSEST_JUMPS).any():
        raise Unresolved("a jump is close to the next, or to the end")


def _check_slip(model, curve):
    ahead = np.array([jump.t for jump in curve.jumps]) - curve.t[1:, None]
    before_a_fold = ((ahead >= 0) & (ahead < CLOSEST_JUMPS / 4)).any(axis=1)
    moves = abs(np.diff(curve.z, axis=0) / model.size).max(axis=1) / _extent(model, curve)
    if (moves > STEEPEST_SLIP * np.diff(curve.t) + 1e-6)[~before_a_fold].any():
        raise Unresolved("the slip grazes a fold")


class _Scaled:
    def __init__(self, load, factor):
        self.load, self.factor, self.turns = load, factor, load.turns

    def __call__(self, t):
        return self.factor * self.load(t)


def _check_nudged(model, loads, curve, nudge):
    nudged = copy.copy(model)
    nudged.metric = model.metric * (1 + nudge * (-1) ** np.arange(model.nodes))
    other = sketch(nudged, [_Scaled(load, 1 + nudge) for load in loads], convex=False)
    if len(other.jumps) != len(curve.jumps):
        raise Unresolved("a nudge changes the number of jumps")
    for one, two in zip(curve.jumps, other.jumps, strict=True):
        apart = abs((one.end - two.end) / model.size).max() / _extent(model, curve)
        if abs(one.t - two.t) > 3 * NUDGE or apart > 3 * NUDGE:
            raise Unresolved("a nudge changes a jump")


def robust_curve(model, draw, own_error=OWN_ERROR):
    """The exact curve, or `Unresolved` if the problem must be drawn again."""
    rough = sketch(model, draw.loads, draw.convex)
    if rough.jumps:
        _check_jumps(model, rough)
    if not draw.convex:
        _check_slip(model, rough)
        for nudge in (NUDGE, -NUDGE):
            _check_nudged(model, draw.loads, rough, nudge)
    curve = trace(model, draw.loads, draw.convex, own_error * draw.rtol, rough)
    if len(curve.jumps) != len(rough.jumps):
        raise Unresolved("finer steps change the number of jumps")
    if not draw.convex:
        _check_slip(model, curve)
    return curve
