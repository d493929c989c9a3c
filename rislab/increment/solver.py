"""One increment: a local minimiser of the energy plus the dissipation, within a ball."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rislab.errors import StepFailure
from rislab.increment import saddles
from rislab.increment.curvature import Curvature, Examination
from rislab.increment.distance import Distance
from rislab.increment.fixed_point import Anderson
from rislab.increment.local import LocalSolver
from rislab.increment.newton import Descent, Follow
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system import constants as c
from rislab.system.energy import Evaluation, Point
from rislab.system.engine import Engine
from rislab.system.metric import Metric
from rislab.system.model import Model
from rislab.system.nodal import NodalDissipation, clip
from rislab.system.ranks import Vector

type Guess = tuple[Vector | None, bool]
"""An increment, and whether it belongs on the sphere."""


class Outcome(NamedTuple):
    found: Iterate
    curvature: float = math.nan
    on_saddle: bool = False  # one that it was not to leave, or from which it found no way down
    mode: Vector | None = None  # along which it left a bifurcation
    steepens: bool = False  # down that mode


class Solver:
    """What the increments of one run share."""

    snaps = False
    """Whether the ball holds the equilibrium fields, and the states follow them at once."""

    _between: tuple[Vector, Vector, float, Vector] | None = None

    def __init__(self, model: Model, stability: bool = False, reports_only: bool = False) -> None:
        """A check of `stability` that `reports_only` must not be felt in Newton's method."""
        self.energy, self.dissipation = model.energy, model.dissipation
        algebra, metric, ranks = model.algebra, model.metric, model.ranks
        self.metric = self.state_metric = metric
        self.ranks, self._slack = ranks, algebra.slack

        def tangent(engine: Engine) -> Tangent:
            return Tangent(engine, ranks, len(metric.diagonal), algebra.blocks)

        self.tangent = tangent(algebra.engine)
        self.distance = Distance(metric, algebra.metric_engine, ranks)
        self.local = LocalSolver(algebra, metric.measured, ranks) if algebra.patch else None
        self.curvature = None
        if stability:
            engine = algebra.curvature_engine(shared=not reports_only)
            own = self.tangent if engine is algebra.engine else tangent(engine)
            self.curvature = Curvature(own, algebra.noise)
        self._initial = model.initial
        if self.energy.has_chart:
            _ = self._initial_stiffness

    @cached_property
    def _initial_stiffness(self) -> Vector:
        x, dissipation = self._initial, self.dissipation.initial
        problem = Subproblem(self.energy.landscape(0.0, x), x, dissipation, self.metric, self.ranks)
        self.tangent.assemble(problem, x)
        self.tangent.stale, self.tangent.x = True, None
        return self.tangent.diagonal

    def for_snaps(self) -> Self:
        """Each unknown of an equilibrium field gets a viscosity like its initial stiffness."""
        stiffness, is_state = self._initial_stiffness, self.metric.measured
        # In the states' own ratio of the two, so that the lengths compare.
        mass, total = self.ranks.sum(self.metric.diagonal.sum(), stiffness @ is_state)
        weights = np.where(stiffness > 0, stiffness, self.ranks.max(stiffness.max(initial=0.0)))
        solver = copy.copy(self)
        solver.snaps, solver.local = True, None
        solver.metric = Metric(weights * ~is_state * (mass / total if total else 1.0))
        solver.metric.in_engine = False
        solver.distance = Distance(solver.metric, None, self.ranks)
        return solver

    def reach(self, t: float, x: Vector, reduction: float = 0.0) -> Evaluation:
        return self.energy.reach(t, x, 1.0 if self.snaps else reduction)

    def between(self, x: Vector, y: Vector, share: float) -> Vector:
        """A retry with the same move gets the same array, whose energy is remembered."""
        if (
            (last := self._between) is None
            or last[0] is not x
            or last[1] is not y
            or last[2] != share
        ):
            self._between = last = x, y, share, x + share * (y - x)
        return last[3]

    def point(self, t: float, x: Vector, reduction: float = 0.0) -> Point:
        return Point.of(t, self.reach(t, x, reduction), self.ranks)

    def fitted(self, dissipation: NodalDissipation) -> NodalDissipation:
        """To the stiffness. The initial one counts too, since a later one may pass through zero."""
        if not dissipation.projected:
            return dissipation
        return dissipation.fitted(np.maximum(self._initial_stiffness, self.tangent.diagonal))

    def subproblem(self, t: float, origin: Vector, end: Vector) -> Subproblem:
        """With the history and the thresholds of a move to `end`, and their growth with it."""
        landscape = self.energy.landscape(t, end)
        if self.snaps:
            landscape = landscape._replace(settle=None)
        dissipation = self.fitted(self.dissipation.at(t, end))
        if end is not origin:
            dissipation = self.dissipation.of_move(t, end, end - origin, dissipation)
        return Subproblem(
            landscape, origin, dissipation, self.metric, self.ranks, slack=self._slack
        )


class Increment:
    """The increments that set out from one point, at its time."""

    def __init__(self, solver: Solver, start: Point, checks: bool = True) -> None:
        """It `checks` that each is a local minimiser, if the solver can."""
        self.solver, self.start, self._reduction = solver, start, 0.0
        self._curvature = solver.curvature if checks else None
        self._outdated = solver.curvature.tangent.x if solver.curvature else None
        self.problem = solver.subproblem(start.t, start.x, start.x)
        self.rest = self.problem.at_rest(start.energy, start.gradient)

    @cached_property
    def stays(self) -> bool:
        """Whether the forces balance without a move."""
        return Descent(self.solver.tangent, self.problem, self.rest).stays

    @cached_property
    def natural_length(self) -> float:
        """Over which the driving force changes by as much as itself, in its own direction."""
        metric, tangent, residual = self.solver.metric, self.solver.tangent, self.rest.residual
        tangent.assemble(self.problem, self.start.x)
        direction = residual * metric.inverse_diagonal
        slope, bend, squared, mass, size = self.solver.ranks.sum(
            direction @ residual,
            direction @ tangent.engine.curve(direction),
            direction @ metric.apply(direction),
            metric.diagonal.sum(),
            metric.diagonal @ self.start.x**2,
        )
        # Without curvature the problem has no length of its own, and any small one will do.
        natural = slope / abs(bend) * math.sqrt(squared) if abs(bend) > 0 else 0.0
        return natural or c.TOLERANCE * math.sqrt(size or mass)

    def least_curvature(self, found: Iterate) -> float:
        if (curvature := self.solver.curvature) is None:
            return math.nan
        return Examination(curvature, self.problem, found, curvature.tangent.x).value

    def solve(
        self,
        radius: float,
        guess: Guess = (None, False),
        leaves: bool = True,
        widens: bool = False,
        reduction: float = 0.0,
    ) -> Outcome:
        """Unless it `leaves` saddles, it ends on the first. It `widens` the ball to leave one.

        Where the ball holds a minimiser, it is enough to shrink the residual by `reduction`.
        """
        self._reduction = reduction
        shifts = math.inf if self._curvature is None else c.SHIFTS_BEFORE_LEAVING * leaves
        problem, found, converged = self._minimise(radius, guess, shifts)
        if not (found.multiplier and converged):
            self._reduction = 0.0
            if reduction and converged and found is not self.rest:
                problem, found, converged = self._minimise(radius, found, shifts)
        self.solver.ranks.work.increments += found is not self.rest
        if self._curvature is None:
            return Outcome(found)
        way, tangent = None, self._curvature.tangent
        for count in range(c.MAX_SADDLES):
            here = Examination(self._curvature, problem, found, self._outdated)
            if here.is_saddle and self._reduction:  # the ways down differ by less than its error
                self._reduction = 0.0
                problem, found, converged = self._minimise(radius, found, shifts)
                continue
            if here.is_saddle and not leaves:
                return Outcome(found, on_saddle=True)
            # The engine is about to serve Newton's method, so the value is taken now.
            outcome = Outcome(found, here.value, here.is_saddle) if converged else None
            lower = None
            if here.is_saddle:
                problem, lower = saddles.leave(problem, tangent, here, self._resume, widens)
            if outcome and (lower is None or (way and self._is_level(problem, found, lower))):
                return outcome._replace(mode=way.mode, steepens=way.steepens) if way else outcome
            if lower and not way and (converged or lower.has_rival):
                way = lower
            patience = c.SHIFTS_BEFORE_LEAVING if count < c.MAX_SADDLES / 2 else math.inf
            start = lower.iterate if lower else found
            problem, found, converged = self._minimise(problem.radius, start, patience)
        raise StepFailure("the increment goes from one saddle to the next. Lower tau_min")

    def _is_level(self, problem: Subproblem, saddle: Iterate, lower: saddles.Descended) -> bool:
        """Whether a further way down gains less than Newton's method resolves."""
        rounding = self.solver.tangent.scales(problem, self.rest, 0.0).rounding
        return saddle.objective - lower.iterate.objective <= rounding

    def _resume(self, problem: Subproblem, start: Iterate) -> Iterate:
        return self._descend(problem, start, math.inf)[1]

    def _descend(
        self,
        problem: Subproblem,
        start: Guess | Iterate,
        shifts: float,
        follow: Follow | None = None,
    ) -> tuple[Descent, Iterate]:
        solver, rest = self.solver, self.rest
        if problem.landscape is not self.problem.landscape and solver.energy.remembers:
            share, gradient = problem.landscape.evaluate(rest.x)
            rest = problem.at_rest(solver.ranks.sum(share)[0], gradient)
        elif problem.dissipation is not self.problem.dissipation:
            rest = problem.at_rest(rest.energy, rest.gradient)
        descent = Descent(solver.tangent, problem, rest, self._reduction, solver.local)
        descent.follow = follow
        try:
            if isinstance(start, Iterate):
                return descent, descent.resume(start, shifts)
            return descent, descent.solve(*start, shifts)
        finally:
            solver.ranks.work.newton_iterations += descent.iterations

    def _minimise(
        self, radius: float, start: Guess | Iterate, shifts: float
    ) -> tuple[Subproblem, Iterate, bool]:
        """Where Newton's method gets, and whether it has converged.

        Thresholds and history are frozen at an estimate of the move, until they are those of it.
        """
        solver, (t, origin) = self.solver, (self.start.t, self.start.x)
        problem, follows = self.problem.within(radius), solver.dissipation.varies
        if not (follows or solver.energy.remembers) or (isinstance(start, tuple) and self.stays):
            descent, found = self._descend(problem, start, shifts)
            return problem, found, descent.converged
        v, on_sphere = (start.v, start.on_sphere) if isinstance(start, Iterate) else start
        estimate = self.rest.v if v is None else problem.retract(v, problem.limits, on_sphere)[0]
        mixer = Anderson(solver.metric.diagonal, solver.ranks)

        def follow(iterate: Iterate) -> Subproblem:
            return solver.subproblem(t, origin, iterate.x).within(radius)

        # Other thresholds have all their growth in the tangent, and need no following.
        is_eager = solver.energy.remembers or bool(problem.dissipation.projected)
        for count in range(c.MAX_ITERATIONS):
            end = problem.dissipation.box.move(origin, estimate)
            problem = solver.subproblem(t, origin, end).within(radius)
            if isinstance(start, Iterate):
                start = problem.at(start.v, start.on_sphere)
            descent, found = self._descend(
                problem, start, shifts, follow if is_eager and not count else None
            )
            if descent.has_settled or not descent.converged:
                return descent.problem, found, descent.converged
            own = self._with_own_history(found)
            if descent.is_small(own.residual, c.THRESHOLD_TOLERANCE):
                return problem, own, True
            is_held_wrongly = (found.v == 0) & (own.residual != 0)
            image = np.where(is_held_wrongly, estimate / c.THRESHOLD_RETREAT, found.v)
            if descent.problem is problem:  # else the estimate has moved on
                image = mixer.next(estimate, image)
            estimate, start = clip(image, *problem.limits), found
        raise StepFailure("the thresholds do not settle. Check that they are continuous")

    def _with_own_history(self, found: Iterate) -> Iterate:
        solver, t = self.solver, self.start.t
        if solver.energy.remembers:
            share, gradient = solver.energy.landscape(t, found.x).evaluate(found.x)
            found = replace(found, energy=solver.ranks.sum(share)[0], gradient=gradient)
        dissipation = replace(solver.fitted(solver.dissipation.at(t, found.x)), hardening=None)
        force = found.gradient + found.multiplier * found.normal
        residual = dissipation.residual(found.v, force, self.problem.limits)
        slope = dissipation.value_and_slope(found.v, force)[1]
        return replace(found, residual=residual, slope=slope)
