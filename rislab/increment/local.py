"""Solving an increment first on the patch that moves, with all else held.

A front advances by about one layer of nodes in each Newton iteration. On a patch those iterations
are cheap. The outcome is only a proposal: it counts if it lowers the objective of the whole.
"""

import math

import numpy as np

from rislab.errors import StepFailure
from rislab.increment.newton import Descent
from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.metric import Metric
from rislab.system.model import Model, Patch
from rislab.system.team import Vector

_MOVING = 0.1  # of the greatest move of a state
_REDUCTION = 0.1  # of the residual: the held rest is no more exact than that
_PATIENCE = 3  # with shifts, over that of the whole


class LocalSolver:
    def __init__(self, model: Model) -> None:
        self._model, self._team = model, model.team
        self._patch: Patch | None = None
        self._has_paid = False  # whether the last patch took more than one iteration

    def finds_patch(self, v: Vector, is_hard: bool) -> bool:
        """Whether the move `v` keeps to a small part of the body, and a patch promises to pay."""
        model, moving = self._model, np.zeros(len(v), dtype=bool)
        if is_hard or self._has_paid:
            for state in model.states or [np.flatnonzero(model.metric.measured)]:
                sizes = np.abs(v[state])
                moving[state] = sizes > _MOVING * self._team.max(float(sizes.max(initial=0.0)))
        patch = model.patch(moving)
        if patch is not None and patch is not self._patch:
            numbers = np.empty(len(v), dtype=int)
            for number, block in enumerate(model.blocks):
                numbers[block] = number
            blocks = [np.flatnonzero(numbers[patch.places] == k) for k in range(len(model.blocks))]
            self._tangent = Tangent(patch.engine, self._team, len(patch.places), blocks)
        self._patch = patch
        return patch is not None

    def improve(
        self, problem: Subproblem, start: Iterate, to_sphere: bool, shifts: float
    ) -> Iterate:
        """On the patch that was last found. The result is `start`, unless it is lower."""
        assert self._patch is not None
        places = self._patch.places
        local = self._restricted(problem, start, self._patch, to_sphere)
        if local.radius == 0:  # the bounds have left no move on the patch, and the ball no room
            return start
        v = start.v[places]
        if to_sphere and not start.on_sphere:
            states, to_sphere = local.retract(v * local.metric.measured, local.limits, True)
            v = np.where(local.metric.measured, states, v)
        found = self._descend(local, local.at(v, to_sphere), _PATIENCE * shifts)
        v = start.v.copy()
        v[places] = found.v
        trial = problem.at(v, found.on_sphere)
        return trial if trial.objective < start.objective else start

    def _descend(self, local: Subproblem, start: Iterate, shifts: float) -> Iterate:
        """As far as it gets. A failure is for the whole problem to meet, and to report."""
        descent = None
        try:
            descent = Descent(self._tangent, local, start, _REDUCTION)
            descent.resume(start, shifts)
        except StepFailure:
            pass
        iterations = descent.iterations if descent else 0
        self._team.work.patch_iterations += iterations
        self._has_paid = iterations > 1
        return descent.current if descent and iterations else start

    def _restricted(
        self, problem: Subproblem, start: Iterate, patch: Patch, to_sphere: bool
    ) -> Subproblem:
        """The terms that the patch leaves out, such as those on facets, enter to first order."""
        places = patch.places
        patch.hold(start.x)
        values = start.x[places]
        defect = start.gradient[places] - patch.evaluate(values)[1]

        def evaluate(x: Vector) -> tuple[float, Vector]:
            share, gradient = patch.evaluate(x)
            return share + float(defect @ (x - values)), gradient + defect

        (inside,) = self._team.sum(start.normal[places] @ start.v[places])
        return Subproblem(
            evaluate,
            problem.origin[places],
            problem.resistance.on(places),
            Metric(problem.metric.diagonal[places]),
            math.sqrt(max(problem.radius**2 - start.norm**2, 0.0) + inside),
            self._team,
            # What drives a jump is the give of the whole body, which the patch does not feel.
            least_multiplier=-math.inf if to_sphere else 0.0,
        )
