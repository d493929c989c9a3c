"""Carrying a front of slip across many layers of nodes at once.

Newton's method frees a node only once its neighbour has moved, so a front gains one layer in each
iteration. Here each stuck node hangs on a spring instead, which reaches the node's threshold at a
move of `give`. The force on the front then spreads about as far as it takes to bear it, and a
Newton step frees all nodes that it has reached. That step counts if it lowers the objective.
"""

from dataclasses import replace

import numpy as np

from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system import constants as c
from rislab.system.linearisation import Linearisation
from rislab.system.nodal import clip
from rislab.system.ranks import Mask, Vector
from rislab.system.stable_sets import lengths


class Front:
    """Of one solve."""

    def __init__(self, problem: Subproblem, tangent: Tangent) -> None:
        self.problem, self._tangent = problem, tangent
        self._give = 0.0  # in the units of the tangent
        self._crawled, self._patience = 0, c.FRONT_PATIENCE

    def crawls(self, now: Iterate, plan: Linearisation, is_slow: bool) -> bool:
        """Whether it has for a while. `plan` is that of the iteration that has led to `now`."""
        self._crawled = self._crawled + 1 if is_slow else 0
        if self._crawled < self._patience:
            return False
        # States on cells have a slack. They do not drag their neighbours.
        self._woken: Mask = ~plan.free & (now.residual != 0) & (self.problem.slack == 0)
        return self.problem.ranks.sum(np.count_nonzero(self._woken))[0] > 0

    def carried(self, now: Iterate, stiffness: Vector, waiting: Mask) -> Iterate:
        """`now`, unless a longer move of the front is lower. It changes the Jacobian."""
        problem, force = self.problem, now.gradient + now.multiplier * now.normal
        self._give = self._give or self._greatest(now.residual / stiffness)
        give = self._give * self._tangent.unit
        faint = self._faint(now, stiffness)
        so_far, waiting = np.where(faint, 0.0, now.v), waiting | faint

        def plan_at(v: Vector) -> Linearisation:
            dissipation, limits = problem.dissipation, problem.limits
            residual = dissipation.residual(v, force, limits)
            plan = dissipation.linearise(v, force, residual, stiffness, limits, cautious=True)
            plan.free &= ~waiting | (v != 0)
            return plan

        def spread_under(margins: Vector) -> tuple[Mask, Vector]:
            margins = np.where(so_far == 0, margins, np.abs(force + now.slope))
            rests = waiting | (now.residual == 0)
            hung = ~plan.free & rests & np.isfinite(margins) & (problem.slack == 0)
            springs = np.where(hung, margins / give, plan.hardening)
            loose = replace(plan, free=plan.free | hung, hardening=springs)
            return hung, self._step(now, loose, stiffness)

        # A node on one threshold is far from the other, so first find the way that it is pulled.
        plan, stable = plan_at(so_far), problem.dissipation.between(now.x, now.x)
        either_way = np.maximum(-stable.margins(force), problem.dissipation.threshold)
        way = spread_under(either_way)[1]
        gaps = np.abs(force + stable.value_and_slope(way, force)[1])
        for nodes, _ in stable.surfaces:
            gaps[nodes] = lengths(gaps[nodes])[:, None]
        hung, spread = spread_under(np.where(way != 0, gaps, either_way))
        self._give = self._greatest(spread) / 2

        reached = hung & (np.abs(spread) > give / 2)
        plan = plan_at(clip(so_far + spread * reached, *problem.limits))
        v = plan.project(so_far + self._step(now, plan, stiffness))
        trial = problem.at(*problem.retract(v, plan.limits, now.on_sphere))
        if trial.objective < now.objective:
            return trial
        self._crawled, self._patience = 0, 2 * self._patience
        return now

    def _faint(self, now: Iterate, stiffness: Vector) -> Mask:
        """Nodes that only noise has moved off a threshold. Their direction would pin the front."""
        problem = self.problem
        bound = c.FAINT * self._greatest(now.residual / stiffness) * self._tangent.unit
        faint = (np.abs(now.v) < bound) & (problem.dissipation.threshold > 0) & (problem.slack == 0)
        moved: Mask = faint & (now.v != 0)
        for nodes, _ in problem.dissipation.surfaces:
            moved[nodes] = (faint[nodes].all(axis=1) & moved[nodes].any(axis=1))[:, None]
        return moved

    def _step(self, now: Iterate, plan: Linearisation, stiffness: Vector) -> Vector:
        """Newton's, or none if the solver breaks down."""
        problem, tangent = self.problem, self._tangent
        scale = tangent.unit * plan.free
        diagonal = np.where(plan.free, (plan.hardening + problem.slack * stiffness) * scale**2, 1.0)
        tangent.set_jacobian(problem.metric, now.multiplier, scale, diagonal, plan.blocks)
        solution = tangent.engine.solve(plan.force * scale)
        return 0 * scale if solution is None else -solution * scale

    def _greatest(self, move: Vector) -> float:
        """On the front."""
        sizes = np.abs(move / self._tangent.unit)[self._woken]
        return self.problem.ranks.max(float(sizes.max(initial=0.0)))
