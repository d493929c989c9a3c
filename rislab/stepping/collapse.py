"""Noticing that a body under a force has lost its stiffness, so that its jump has no useful end."""

import math

from rislab.system.model import Model, Point
from rislab.system.team import Vector


def further_size(model: Model, point: Point) -> float:
    fields = point.x * ~model.metric.measured
    return math.sqrt(model.team.sum(fields @ fields)[0])


def has_collapsed(model: Model, point: Point, size_before: float, factor: float) -> bool:
    """Whether the further fields have grown by `factor`, because the state has softened them."""
    if not further_size(model, point) > factor * size_before:
        return False
    move = (point.x - model.initial) * ~model.metric.measured

    def stiffness(x: Vector) -> float:
        before, after = (model.evaluate(point.t, y)[1] for y in (x, x + move))
        return model.team.sum((after - before) @ move)[0]

    return stiffness(model.initial) > factor * stiffness(point.x - move)
