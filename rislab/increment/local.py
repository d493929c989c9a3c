"""Solving an increment first on the patch that moves, with all else held.

A front advances by about one layer of nodes in each Newton iteration. On a patch those iterations
are cheap. The outcome is only a proposal: it counts if it lowers the objective of the whole.
"""

import math
from contextlib import suppress

import numpy as np

from rislab.errors import StepFailure
from rislab.increment.newton import Descent
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system.constants import PATCH_SHARE, SHIFTS_BEFORE_LEAVING
from rislab.system.energy import Landscape
from rislab.system.engine import Algebra, Patch
from rislab.system.metric import Metric
from rislab.system.ranks import Mask, Ranks, Vector


class LocalSolver:
    def __init__(self, algebra: Algebra, is_state: Mask, ranks: Ranks) -> None:
        self._algebra, self._ranks = algebra, ranks
        self._states = algebra.states or [np.flatnonzero(is_state)]
        self._block_of = np.empty(len(is_state), dtype=int)
        for number, block in enumerate(algebra.blocks):
            self._block_of[block] = number
        self._patch: Patch | None = None
        self._has_paid = False  # whether the last patch took more than one iteration

    def finds_patch(self, v: Vector, is_hard: bool) -> bool:
        """Whether the move `v` keeps to a small part of the body, and a patch promises to pay."""
        algebra, moving = self._algebra, np.zeros(len(v), dtype=bool)
        for state in self._states if is_hard or self._has_paid else ():
            sizes = np.abs(v[state])
            moving[state] = sizes > PATCH_SHARE * self._ranks.max(float(sizes.max(initial=0.0)))
        patch = algebra.patch(moving) if algebra.patch else None
        if patch is not None and patch is not self._patch:
            numbers = self._block_of[patch.places]
            blocks = [np.flatnonzero(numbers == k) for k in range(len(algebra.blocks))]
            self._tangent = Tangent(patch.engine, self._ranks, len(numbers), blocks)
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
        found = self._descend(local, local.at(v, to_sphere), SHIFTS_BEFORE_LEAVING * shifts)
        v = start.v.copy()
        v[places] = found.v
        trial = problem.at(v, found.on_sphere)
        return trial if trial.objective < start.objective else start

    def _descend(self, local: Subproblem, start: Iterate, shifts: float) -> Iterate:
        """As far as it gets. A failure is for the whole problem to meet, and to report."""
        descent = None
        with suppress(StepFailure):
            descent = Descent(self._tangent, local, start, PATCH_SHARE)
            descent.resume(start, shifts)
        iterations = descent.iterations if descent else 0
        self._ranks.work.patch_iterations += iterations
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

        (inside,) = self._ranks.sum(start.normal[places] @ start.v[places])
        return Subproblem(
            Landscape(evaluate),
            problem.origin[places],
            problem.dissipation.on(places),
            Metric(problem.metric.diagonal[places]),
            self._ranks,
            math.sqrt(max(problem.radius**2 - start.norm**2, 0.0) + inside),
            # What drives a jump is the give of the whole body, which the patch does not feel.
            least_multiplier=-math.inf if to_sphere else 0.0,
        )
