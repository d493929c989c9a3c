"""Measuring the rounding error of an energy whose terms cancel, as `cosh z − 1` does near zero.

Nothing in the size of the state shows such an error. It makes the gradient miss its Hessian over a
small part of a Newton step, where any smooth wiggle obeys it. And it is as rough over a long
distance as over a short one, which no kink is.
"""

import math

import numpy as np

from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system.constants import MODEL_MISFIT, ROUNDING_MARGIN, ROUNDING_STRIDES
from rislab.system.ranks import Mask, Vector

_POINTS = np.arange(1, 7)  # for two fourth differences


def measure(
    problem: Subproblem,
    tangent: Tangent,
    current: Iterate,
    step: Vector,
    free: Mask,
    of_energy: bool,
) -> tuple[float, float]:
    """Bounds on the errors of energy and force near `current`, or zeros without evidence.

    Beside a smooth gradient it looks no further, unless asked for that `of_energy`.
    """
    evaluate, reach = problem.landscape.evaluate, _POINTS[-1] * ROUNDING_STRIDES[-1]
    far = current.x + reach * step
    step = step * free * (problem.dissipation.box.clip(far) == far)

    def misfit(move: Vector) -> float:
        """Of the Hessian. It is exactly 1 if the gradient does not even notice the move."""
        expected = tangent.engine.curve(move) * free
        change = (evaluate(current.x + move)[1] - current.gradient) * free
        return tangent.size(change - expected) / tangent.size(expected)

    def roughness(stride: float) -> Vector:
        """Standard deviations."""
        shares, gradients = zip(
            *(evaluate(current.x + k * stride * step) for k in _POINTS), strict=True
        )
        energy = np.abs(np.diff(problem.ranks.sum(*shares), 4)).max()
        force = max(tangent.size(each * free) for each in np.diff(gradients, 4, axis=0))
        return np.array([energy, force]) / math.sqrt(math.comb(8, 4))

    try:
        near = misfit(step / ROUNDING_STRIDES[-1])
        if (near < MODEL_MISFIT and not of_energy) or not misfit(reach * step) < MODEL_MISFIT:
            return 0.0, 0.0
        short, long = map(roughness, ROUNDING_STRIDES)
        if near == 1 == misfit(step):  # stairs can fall in step with a stride, and look smooth
            long[1] = max(long[1], tangent.size(tangent.engine.curve(step) * free))
    except (ArithmeticError, ValueError):  # the user's function need not be defined so far away
        return 0.0, 0.0
    is_rounding = (near == 1) | (long <= ROUNDING_MARGIN * short)
    energy, force = ROUNDING_MARGIN * is_rounding * (long if near == 1 else np.fmin(short, long))
    return float(energy), 0.0 if near < MODEL_MISFIT else float(force)
