"""Minimising the energy over the equilibrium fields, at a fixed state."""

from collections.abc import Callable

import numpy as np

from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.solvers.engines import Engines
from rislab.fem.solvers.multipliers import ToSaddle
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
        self,
        whole: Unknowns,
        equilibrium: Unknowns,
        held: Mask,
        engines: Engines,
        write: Callable[[Vector], None],
        ranks: Ranks,
    ) -> None:
        """`write` puts all unknowns into the fields."""
        self._places, self._write, self._ranks = equilibrium.within(whole), write, ranks
        self._method, engine = (
            ToSaddle if engines.has_multipliers else Descent,
            engines.of_equilibrium,
        )
        assert engine is not None
        self._dissipation = NodalDissipation.only_holding(held[self._places])
        self._metric = Metric(np.zeros(equilibrium.size))
        self._tangent = Tangent(engine, ranks, equilibrium.size, equilibrium.units(states=0))

    def solve(
        self, evaluate: Callable[[Vector], tuple[float, Vector]], x: Vector, reduction: float
    ) -> Evaluation:
        """Start from `x`. Returns the minimiser and its `evaluate`."""
        places, latest = self._places, (x, *evaluate(x))
        evaluated = origin = x[places]

        def whole(fields: Vector) -> Vector:
            if fields is evaluated:
                return latest[0]
            trial = x.copy()
            trial[places] = fields
            return trial

        def restricted(fields: Vector) -> tuple[float, Vector]:
            nonlocal latest, evaluated
            trial, evaluated = whole(fields), fields
            latest = trial, *evaluate(trial)
            return latest[1], latest[2][places]

        def assemble(engine: Engine, fields: Vector) -> Vector:
            self._write(whole(fields))
            return engine.assemble_hessian(fields)

        landscape = Landscape(restricted, assemble)
        problem = Subproblem(landscape, origin, self._dissipation, self._metric, self._ranks)
        (energy,) = self._ranks.sum(latest[1])
        self._tangent.stale = True  # the state has changed since the last solve
        descent = self._method(
            self._tangent, problem, problem.at_rest(energy, latest[2][places]), reduction
        )
        found = descent.solve()
        self._ranks.work.auxiliary_iterations += descent.iterations
        if found.x is not evaluated:
            restricted(found.x)
        return latest
