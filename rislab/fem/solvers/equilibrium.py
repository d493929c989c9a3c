"""Minimising the energy over the further fields, at a fixed state."""

import math

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.increment.newton import Descent
from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Evaluate, Subproblem
from rislab.system.engine import Engine
from rislab.system.metric import Metric
from rislab.system.resistance import none_but_holding
from rislab.system.team import Mask, Team, Vector


class Equilibrium:
    """The increment problem with no dissipation and no ball, on all unknowns but the states."""

    def __init__(
        self, whole: Unknowns, further: Unknowns, held: Mask, engine: Engine, team: Team
    ) -> None:
        self._places, self._team = further.within(whole), team
        self._resistance = none_but_holding(held[self._places])
        self._metric = Metric(np.zeros(further.size))
        self._tangent = Tangent(engine, team, further.size, further.units(states=0))

    def solve(
        self, evaluate: Evaluate, x: Vector, reduction: float
    ) -> tuple[Vector, float, Vector]:
        """Start from `x`, which the fields hold. Returns the minimiser and its `evaluate`."""
        places, latest = self._places, (x, *evaluate(x))
        evaluated = origin = x[places]

        def restricted(fields: Vector) -> tuple[float, Vector]:
            nonlocal latest, evaluated
            trial = x.copy()
            trial[places] = evaluated = fields
            latest = trial, *evaluate(trial)
            return latest[1], latest[2][places]

        problem = Subproblem(
            restricted, origin, self._resistance, self._metric, math.inf, self._team
        )
        (energy,) = self._team.sum(latest[1])
        self._tangent.stale = True  # the state has changed since the last solve
        descent = Descent(
            self._tangent, problem, problem.at_rest(energy, latest[2][places]), reduction
        )
        found = descent.solve()
        self._team.work.auxiliary_iterations += descent.iterations
        if found.x is not evaluated:
            restricted(found.x)
        return latest
