"""Minimising the energy over the further fields, at a fixed state."""

import math

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.increment.newton import Descent
from rislab.increment.scaling import Engine, Tangent
from rislab.increment.subproblem import Evaluate, Subproblem
from rislab.system.dissipation import Friction
from rislab.system.metric import Metric
from rislab.system.team import Mask, Team, Vector


class Equilibrium:
    """The increment problem with no dissipation and no ball, on all unknowns but the state."""

    def __init__(self, unknowns: Unknowns, held: Mask, engine: Engine, team: Team) -> None:
        self._unknowns, self._team = unknowns, team
        thresholds = self._further(np.where(held, np.inf, 0.0))
        self._friction = Friction.unbounded(thresholds, thresholds)
        self._metric = Metric(np.zeros_like(thresholds))
        self._tangent = Tangent(engine, team, len(thresholds), unknowns.width - 1)

    def _further(self, x: Vector) -> Vector:
        return self._unknowns.by_node(x)[:, 1:].flatten()

    def solve(
        self, evaluate: Evaluate, x: Vector, reduction: float
    ) -> tuple[Vector, float, Vector]:
        """Start from `x`. Returns the minimiser, and what `evaluate` gives there."""
        latest = x, *evaluate(x)

        def restricted(fields: Vector) -> tuple[float, Vector]:
            nonlocal latest
            trial = x.copy()
            table = self._unknowns.by_node(trial)[:, 1:]
            table[:] = fields.reshape(table.shape)
            latest = trial, *evaluate(trial)
            return latest[1], self._further(latest[2])

        problem = Subproblem(
            restricted, self._further(x), self._friction, self._metric, math.inf, self._team
        )
        (energy,) = self._team.sum(latest[1])
        self._tangent.stale = True  # the state has changed since the last solve
        rest = problem.at_rest(energy, self._further(latest[2]))
        descent = Descent(self._tangent, problem, rest, reduction)
        found = descent.solve()
        self._team.work.auxiliary_iterations += descent.iterations
        if not all(self._team.gather(np.array_equal(found.x, self._further(latest[0])))):
            restricted(found.x)
        return latest
