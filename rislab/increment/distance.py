"""The distance of a force from the stable set, in the dual norm of V."""

import math

import numpy as np

from rislab.increment.newton import Descent
from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Subproblem
from rislab.system.model import Model
from rislab.system.resistance import Resistance
from rislab.system.team import Vector


class Distance:
    """Closed form for a lumped V. Otherwise `‖w‖_V`, where w minimises `½‖w‖²_V + g·w + R(w)`."""

    def __init__(self, model: Model) -> None:
        self._metric, self._team = model.metric, model.team
        self._origin = np.zeros_like(model.initial)
        engine = model.metric_engine
        self._tangent = None if engine is None else Tangent(engine, model.team, len(self._origin))
        self._last: Vector | None = None

    def squared_share(self, gradient: Vector, resistance: Resistance) -> float:
        """This rank's share of the squared distance, so that callers can merge reductions.

        `resistance` has no bounds.
        """
        metric = self._metric
        if self._tangent is None:
            return float(resistance.excess(gradient) ** 2 @ metric.inverse_diagonal)

        load = gradient * metric.measured

        def evaluate(w: Vector) -> tuple[float, Vector]:
            pushed = metric.apply(w)
            return float((0.5 * pushed + load) @ w), pushed + load

        resistance = resistance.holding(~metric.measured)
        problem = Subproblem(evaluate, self._origin, resistance, metric, math.inf, self._team)
        descent = Descent(self._tangent, problem, problem.at_rest(0.0, load))
        found = descent.solve(self._last)
        self._team.work.auxiliary_iterations += descent.iterations
        self._last = found.v
        return float(found.normal @ found.v)

    def __call__(self, gradient: Vector, resistance: Resistance) -> float:
        return math.sqrt(max(self._team.sum(self.squared_share(gradient, resistance))[0], 0.0))
