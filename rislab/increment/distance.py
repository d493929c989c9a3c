"""The distance of a force from the stable set, in the dual norm of V."""

import math

import numpy as np

from rislab.increment.newton import Descent
from rislab.increment.scaling import Engine, Tangent
from rislab.increment.subproblem import Subproblem
from rislab.system.dissipation import Friction, excess
from rislab.system.metric import Metric
from rislab.system.team import Team, Vector


class Distance:
    """Closed form for a lumped V. Otherwise `‖w‖_V`, where w minimises `½‖w‖²_V + g·w + R(w)`."""

    def __init__(self, metric: Metric, team: Team, engine: Engine | None) -> None:
        """`engine` has V for its Hessian. A lumped V needs none."""
        self._metric, self._team = metric, team
        self._origin = np.zeros_like(metric.diagonal)
        self._tangent = Tangent(engine, team, len(self._origin)) if engine else None
        self._last: Vector | None = None

    def squared_share(self, gradient: Vector, up: Vector, down: Vector) -> float:
        """This rank's share of the squared distance, so that callers can merge reductions."""
        metric = self._metric
        if self._tangent is None:
            return float(excess(gradient, up, down) ** 2 @ metric.inverse_diagonal)

        load = gradient * metric.measured

        def evaluate(w: Vector) -> tuple[float, Vector]:
            pushed = metric.apply(w)
            return float((0.5 * pushed + load) @ w), pushed + load

        friction = Friction.unbounded(*(np.where(metric.measured, k, np.inf) for k in (up, down)))
        problem = Subproblem(evaluate, self._origin, friction, metric, math.inf, self._team)
        descent = Descent(self._tangent, problem, problem.at_rest(0.0, load))
        found = descent.solve(self._last)
        self._team.work.auxiliary_iterations += descent.iterations
        self._last = found.v
        return float(found.normal @ found.v)
