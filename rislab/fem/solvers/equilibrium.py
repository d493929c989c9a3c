"""Minimising the energy over the equilibrium fields, at a fixed state."""

from collections.abc import Callable

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.increment.newton import Descent
from rislab.increment.subproblem import Subproblem
from rislab.increment.tangent import Tangent
from rislab.system.energy import Evaluation, Landscape
from rislab.system.engine import Engine
from rislab.system.metric import Metric
from rislab.system.nodal import NodalDissipation
from rislab.system.ranks import Mask, Ranks, Vector


class Equilibrium:
    """The increment problem with no dissipation and no ball, on all unknowns but the states."""

    def __init__(
        self, whole: Unknowns, equilibrium: Unknowns, held: Mask, engine: Engine, ranks: Ranks
    ) -> None:
        self._places, self._ranks = equilibrium.within(whole), ranks
        self._dissipation = NodalDissipation.only_holding(held[self._places])
        self._metric = Metric(np.zeros(equilibrium.size))
        self._tangent = Tangent(engine, ranks, equilibrium.size, equilibrium.units(states=0))

    def solve(
        self, evaluate: Callable[[Vector], tuple[float, Vector]], x: Vector, reduction: float
    ) -> Evaluation:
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
            Landscape(restricted), origin, self._dissipation, self._metric, self._ranks
        )
        (energy,) = self._ranks.sum(latest[1])
        self._tangent.stale = True  # the state has changed since the last solve
        descent = Descent(
            self._tangent, problem, problem.at_rest(energy, latest[2][places]), reduction
        )
        found = descent.solve()
        self._ranks.work.auxiliary_iterations += descent.iterations
        if found.x is not evaluated:
            restricted(found.x)
        return latest
