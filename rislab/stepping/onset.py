"""Finding the time at which a state at rest begins to move."""

import math
from collections.abc import Callable

import numpy as np

from rislab.increment.solver import Increment
from rislab.system.model import Model, Point


def excess_force(model: Model, point: Point) -> float:
    """The most by which a force passes its threshold. It is negative while all are held."""
    resistance = model.resistance_at(point.t, point.x).between(point.x, point.x)
    measured = model.metric.measured
    excess = resistance.margins(point.gradient)[measured]
    return model.team.max(float(np.max(excess / model.metric.diagonal[measured], initial=-np.inf)))


def locate(
    model: Model, held: Point, moved: Point, resolution: float, load: Callable[[float], Increment]
) -> tuple[float, float]:
    """Two times at most `resolution` apart. At the first the state of `held` is still at rest.

    They lie on a grid, so that rounding cannot steer them. `load` takes that state to a time.
    """
    cells = 2 ** max(math.ceil(math.log2((moved.t - held.t) / resolution) - 1e-6), 0)

    def time(k: int) -> float:
        return moved.t if k == cells else held.t + (moved.t - held.t) * k / cells

    low, high = 0, cells
    below, above = excess_force(model, held), excess_force(model, moved)
    widths = [math.inf, math.inf]
    while high - low > 1:
        k = (low + high) // 2
        # The secant finds a ramp's onset at once. Bisection takes over where it crawls.
        if -math.inf < below < 0 < above and high - low <= widths[-2] / 2:
            k = min(max(low + int(below / (below - above) * (high - low)), low + 1), high - 1)
        widths.append(high - low)
        increment = load(time(k))
        excess = excess_force(model, increment.start)
        if increment.stays:
            low, below = k, excess
        else:
            high, above = k, excess
    return time(low), time(high)
