"""Measuring the rounding error of an energy whose terms cancel, as `cosh z − 1` does near zero.

Nothing in the size of the state shows such an error. It shows as a roughness that stays the same
over very different distances, along which the energy is otherwise its own quadratic model. The
roughness of kinks and wiggles changes with the distance.
"""

import math
from typing import NamedTuple

import numpy as np

from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.team import Mask, Vector

_STRIDES = (8.1, 517.3)  # in Newton steps, which may be as short as rounding lets a state move
_POINTS = 6
_MARGIN = 8


class Rounding(NamedTuple):
    energy: float = 0.0
    force: float = 0.0  # by `Tangent.size`


def measure(
    problem: Subproblem, tangent: Tangent, current: Iterate, step: Vector, free: Mask
) -> Rounding:
    """Bounds on the errors near `current`. They are zero where there is no evidence of any."""
    reach = _POINTS * _STRIDES[-1]
    far = current.x + reach * step
    step = step * ((far >= problem.resistance.lower) & (far <= problem.resistance.upper))
    expected = reach * tangent.engine.curve(step) * free
    try:
        change = problem.evaluate(current.x + reach * step)[1] - current.gradient
        if not tangent.size(change * free - expected) < 0.1 * tangent.size(expected):
            return Rounding()
        short, long = (
            _roughness(problem, tangent, current.x, each * step, free) for each in _STRIDES
        )
    except (ArithmeticError, ValueError):  # the user's function need not be defined so far away
        return Rounding()
    pairs = zip(short, long, strict=True)
    return Rounding(*(_MARGIN * min(a, b) if b <= _MARGIN * a else 0.0 for a, b in pairs))


def _roughness(
    problem: Subproblem, tangent: Tangent, x: Vector, stride: Vector, free: Mask
) -> Rounding:
    """Standard deviations, from fourth differences."""
    shares, gradients = zip(
        *(problem.evaluate(x + k * stride) for k in range(1, _POINTS + 1)), strict=True
    )
    energies = np.diff(problem.team.sum(*shares), 4)
    forces = [tangent.size(each * free) for each in np.diff(gradients, 4, axis=0)]
    gain = math.sqrt(math.comb(8, 4))
    return Rounding(float(np.abs(energies).max()) / gain, max(forces) / gain)
