"""The distance of a force from the stable set, in the dual norm of V."""

from rislab.increment.newton import Descent
from rislab.increment.subproblem import Subproblem
from rislab.increment.tangent import Tangent
from rislab.system.energy import Landscape
from rislab.system.engine import Engine
from rislab.system.metric import Metric
from rislab.system.nodal import NodalDissipation
from rislab.system.ranks import Ranks, Vector


class Distance:
    """Closed form without an engine for V. Else `‖w‖_V`, where w minimises `½‖w‖² + g·w + R(w)`."""

    def __init__(self, metric: Metric, engine: Engine | None, ranks: Ranks) -> None:
        self._metric, self._ranks = metric, ranks
        self._tangent = None if engine is None else Tangent(engine, ranks, len(metric.diagonal))
        self._last: Vector | None = None

    def squared_share(self, gradient: Vector, unbounded: NodalDissipation) -> float:
        """This rank's share of the squared distance, so that callers can merge reductions."""
        metric = self._metric
        if self._tangent is None:
            return float(unbounded.excess(gradient) ** 2 @ metric.inverse_diagonal)
        load = gradient * metric.measured

        def evaluate(w: Vector) -> tuple[float, Vector]:
            pushed = metric.apply(w)
            return float((0.5 * pushed + load) @ w), pushed + load

        dissipation = unbounded.holding(~metric.measured)
        problem = Subproblem(Landscape(evaluate), 0 * load, dissipation, metric, self._ranks)
        descent = Descent(self._tangent, problem, problem.at_rest(0.0, load))
        found = descent.solve(self._last)
        self._ranks.work.auxiliary_iterations += descent.iterations
        self._last = found.v
        return float(found.normal @ found.v)
