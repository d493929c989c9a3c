"""What the rates at the ends of a skip cannot tell: what lies between, and what a probe feels."""

import math

import numpy as np

from rislab.stepping import landing, noise
from rislab.stepping.cycles.quantities import UNKNOWNS, Quantities
from rislab.stepping.cycles.repeating import FORCE, THRESHOLD, conditions
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector


def excursion(model: Model, parts: Quantities, start: Vector, end: Vector) -> float:
    """How far a force or a threshold leaves the span of its two ends on the straight way between.

    It is a share of the greatest at those ends. A barrier shows here, at the cost of no solve.
    """

    def sample(share: float) -> Vector:
        named = parts.named(start + share * (end - start))
        model.history.recall(0.0, named[UNKNOWNS], named)
        found = conditions(model, 0.0, named[UNKNOWNS], with_probes=False)
        return np.append(found[FORCE] * model.metric.measured, found[THRESHOLD])

    lower, upper = np.sort([sample(0.0), sample(1.0)], axis=0)
    inner = map(sample, np.linspace(0, 1, c.SKIP_PANELS + 1)[1:-1].tolist())
    worst = max(np.abs(each - np.clip(each, lower, upper)).max(initial=0.0) for each in inner)
    size = model.ranks.max(np.abs([lower, upper]).max(initial=0.0))
    return model.ranks.max(worst) / size if size else 0.0


def probe_errors(model: Model, parts: Quantities, point: Point, defect: Vector) -> Vector:
    """How far each probe moves if the `defect` is taken back, beyond its noise.

    A norm would let a slow part of the body hide behind a fast one.
    """

    def read(at: Point) -> Vector:
        return np.array([*model.probe(at).values()])

    readings, histories = read(point), model.history.values()
    if not len(readings):
        return readings
    x = noise.shaken(model, point.x)
    floors = c.ROUNDING_MARGIN * np.abs(read(Point(point.t, x, math.nan, x)) - readings)
    named = parts.named(parts.at(point.x) - defect)
    x = model.dissipation.initial.box.clip(named.pop(UNKNOWNS))
    errors = np.abs(read(landing.put(model, point.t, x, named)) - readings)
    model.history.recall(point.t, point.x, histories)
    return np.fmax(errors - floors, 0.0)
