"""A damped semismooth Newton method for the increment problem.

The mathematics stands here once. An `Engine` supplies the linear algebra and owns the loop: dense
NumPy for problems in R^n, PETSc's SNES for forms. The engine sees a dimensionless system, so no
tolerance depends on the user's units.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from rislab.errors import NOT_FINITE, StepFailure
from rislab.increment import rounding
from rislab.increment.front import Front
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system import constants as c
from rislab.system.engine import Border, Enough
from rislab.system.linearisation import Linearisation
from rislab.system.ranks import Mask, Vector


class Local(Protocol):
    """Cheap iterations on a part of the unknowns."""

    def finds_patch(self, v: Vector, is_hard: bool) -> bool: ...

    def improve(
        self, problem: Subproblem, start: Iterate, to_sphere: bool, shifts: float
    ) -> Iterate: ...


type Follow = Callable[[Iterate], Subproblem]
"""Gives the subproblem with the history and the thresholds of an iterate."""


class Descent:
    """The solve of one subproblem. It ends on a stationary point no higher than `rest`."""

    current: Iterate
    error: float  # the norm of `scaled_residual`
    border: Border | None = None
    _once = _has_met_nan = has_settled = False
    follow: Follow | None = None
    """With it, the subproblem follows the iterates for as long as they converge."""
    _plan: Linearisation

    def __init__(
        self,
        tangent: Tangent,
        problem: Subproblem,
        rest: Iterate,
        reduction: float = 0.0,
        local: Local | None = None,
    ) -> None:
        """It ends early once the residual at rest has shrunk by the factor `reduction`."""
        self._tangent, self._engine, self._ranks = tangent, tangent.engine, tangent.ranks
        self._problem, self._rest, self._reduction = problem, rest, reduction
        self._unit, self._local = tangent.unit, local
        self.iterations, self.converged = 0, True
        self._ceiling, self._setbacks = rest.objective, 0
        self._fresh = False  # whether the Hessian is that of `current`
        driving_squared, self._unbalanced = self._ranks.sum(
            rest.residual**2 @ problem.metric.inverse_diagonal, np.count_nonzero(rest.residual)
        )
        if not math.isfinite(driving_squared + rest.energy):
            raise StepFailure(NOT_FINITE)
        self._is_driven = driving_squared > 0
        self._first_multiplier = math.sqrt(driving_squared) / problem.radius

    @cached_property
    def _error_at_rest(self) -> float:
        """Sets the scales too."""
        tangent, problem, rest = self._tangent, self._problem, self._rest
        scale = partial(tangent.scales, problem, rest, self._first_multiplier)
        # The last Hessian may be from a wild trial, beside which any force looks like rounding.
        if tangent.x is None or (scales := scale()).by_hessian:
            tangent.assemble(problem, rest.x)
            scales = scale()
        self._force, self._weights, self.rounding, _ = scales
        decisive = rest.residual * (problem.metric.measured if problem.landscape.settle else 1)
        error = self._error_of(decisive) if self._force else 0.0
        self._force *= max(1.0, self._reduction * error / c.TOLERANCE)
        return error

    def _error_of(self, residual: Vector) -> float:
        size = self._ranks.norm(residual, self._weights**2)
        return size / self._force if self._force else size and math.inf

    def is_small(self, residual: Vector, tolerance: float) -> bool:
        """By the scales of this solve."""
        _ = self._error_at_rest
        return self._error_of(residual) <= tolerance

    @property
    def stays(self) -> bool:
        """Whether `rest` is stationary already. Fields that can settle are taken to have."""
        is_pushed = self._is_driven if self._problem.landscape.settle else self._unbalanced
        return not is_pushed or self._error_at_rest <= c.TOLERANCE

    def solve(
        self, guess: Vector | None = None, on_sphere: bool = False, shifts: float = math.inf
    ) -> Iterate:
        """It gives up, not `converged`, after more than `shifts` iterations that need a shift."""
        problem, start = self._problem, self._rest
        if self.stays:
            return start
        if guess is None and problem.radius < math.inf:
            guess, on_sphere = -start.residual * problem.metric.inverse_diagonal, True
        if guess is not None:
            if self._local and self._local.finds_patch(guess, is_hard=on_sphere):
                # What the bounds cut off is made up for on the patch. The rest stays as guessed.
                trial = problem.at(*problem.retract(guess, problem.limits, False))
                trial = self._local.improve(problem, trial, on_sphere or trial.on_sphere, shifts)
            else:
                trial = problem.at(*problem.retract(guess, problem.limits, on_sphere), settled=True)
            if trial.objective <= start.objective + self.rounding:
                start = trial
        return self._iterate(start, shifts)

    def resume(self, start: Iterate, shifts: float) -> Iterate:
        """Go on from any point, even if `rest` is stationary."""
        self._take_in_scales(start)
        self._tangent.stale = True
        return self._iterate(start, shifts)

    def step_from(self, start: Iterate, keeps_hessian: bool = False) -> Iterate:
        """The same for a single iteration."""
        self._take_in_scales(start)
        self._tangent.stale, self._once = not keeps_hessian, True
        return self._iterate(start, math.inf)

    def _take_in_scales(self, start: Iterate) -> None:
        """There may be no force at play at rest, so those at the `start` count too."""
        _ = self._error_at_rest
        there = self._tangent.scales(self._problem, start, self._first_multiplier)
        self._force = max(self._force, there.force)
        self.rounding = max(self.rounding, there.rounding)

    def _iterate(self, start: Iterate, shifts: float) -> Iterate:
        self.current, self.error = start, self._error_of(start.residual)
        self._shifts_left, self._last_shift = shifts, 0.0
        self._fresh, self._first_was_slow = False, False
        self._front = Front(self._problem, self._tangent)
        self._response: Vector | None = None  # of the Jacobian to the sphere's normal
        try:
            if self.error:  # else there may be no force to scale it by
                self._engine.iterate(self)
            self._tangent.stale = self._first_was_slow
        except Enough:
            self.converged = self.has_settled
        except StepFailure as failure:
            if self._has_met_nan:  # whatever has failed after that
                raise StepFailure(NOT_FINITE) from failure
            raise
        return self.current

    def scaled_residual(self) -> Vector:
        return self.current.residual * self._weights / self._force

    def scaled_unknowns(self) -> Vector:
        return self.current.v / self._unit / self._force

    def linearise(self, cautious: bool = False) -> Vector:
        """Hand the generalised Jacobian to the engine, and return the right-hand side."""
        tangent, problem, current = self._tangent, self._problem, self.current
        if tangent.stale:
            tangent.assemble(problem, current.x)
            self._fresh = True
        shift = max(current.multiplier, self._first_multiplier)
        stiffness = tangent.diagonal + shift * problem.metric.diagonal
        self._stiffness = np.where(stiffness > 0, stiffness, self._unit**-2)
        force = current.gradient + current.multiplier * current.normal
        plan = problem.dissipation.linearise(
            current.v, force, current.residual, self._stiffness, problem.limits, cautious
        )
        plan.free &= (tangent.diagonal > 0) | (current.residual != 0)  # or it is not in the energy
        plan.free &= ~self._waiting()
        # While the iteration converges fast on the same nodes, the last Jacobian will do.
        serves = (
            self._response is not None and not self._fresh and current.on_sphere and not plan.blocks
        )
        if serves:
            serves = not self._ranks.sum(np.count_nonzero(plan.free != self._plan.free))[0]
        self._plan = plan
        if not serves:
            self._set_jacobian(0.0, 0.0)
        # A node stops from any length at once, which the others feel.
        pushed = self._answer(plan) if plan.blocks and not cautious else 0.0
        self._rhs = (plan.force + pushed) * self._unit / self._force
        self.border = None
        if current.on_sphere and self._engine.borders:
            (outward,) = self._ranks.sum(current.normal @ plan.pinned_step)
            self.border = Border(current.normal * self._unit * plan.free, outward / self._force)
        return self._rhs

    def _answer(self, plan: Linearisation) -> Vector:
        """The change of force over the pinned step."""
        step, metric = plan.pinned_step, self._problem.metric
        answer = self._engine.curve(step)
        if plan.returns:  # free unknowns take that step too
            answer += plan.hardening * step + self.current.multiplier * metric.apply(step)
        return answer

    def _waiting(self) -> Mask:
        """Nodes that an earlier slip has left on their threshold would start and stop by noise."""
        dissipation = self._problem.dissipation
        waits: Mask = (dissipation.threshold > 0) & (self._problem.slack == 0)
        if waits.any():
            waits &= (self.current.v == 0) & (np.abs(self.scaled_residual()) < c.FAINT * self.error)
            for nodes, _ in dissipation.surfaces:
                waits[nodes] = waits[nodes].all(axis=1, keepdims=True)
        return waits

    def advance(self, solution: Vector | None) -> None:
        """Take one damped step, given the engine's solution for the right-hand side."""
        tangent = self._tangent
        found = self._direction(solution)
        if found is None and (self._plan.blocks or not self._fresh):
            tangent.stale = not self._fresh
            found = self._direction(self._engine.solve(self.linearise(cautious=True), self.border))
        if found is None:
            found = self._shifted_direction()
        previous_error = self.error
        self._search(*found)
        self._hasten(self.error > max(c.SLOW_CONTRACTION * previous_error, c.TOLERANCE))
        if self.follow:
            self._catch_up(self.follow(self.current), previous_error)
        tangent.stale = self.error > self._engine.stale_contraction * previous_error
        self._fresh = False
        if self.iterations == 0:
            self._first_was_slow = tangent.stale
        self.iterations += 1
        if self._once or self.has_settled:
            raise Enough

    def _catch_up(self, problem: Subproblem, previous_error: float) -> None:
        self._problem = self._front.problem = problem
        self.current = problem.at(self.current.v, self.current.on_sphere)
        self.error, self._ceiling = self._error_of(self.current.residual), math.inf
        self.has_settled = self.error <= c.THRESHOLD_TOLERANCE
        self._setbacks += not self.error < previous_error / 2
        if self._setbacks > c.FRONT_PATIENCE:
            self.follow = None

    @property
    def problem(self) -> Subproblem:
        return self._problem

    def _hasten(self, is_slow: bool) -> None:
        """Slow iterations are those of a front on its way."""
        now = self.current
        if self._front.crawls(now, self._plan, is_slow):
            self.current = self._front.carried(now, self._stiffness, self._waiting())
            self._response = None
        if is_slow and self._local and self._local.finds_patch(self.current.v, is_hard=True):
            start, shifts = self.current, self._shifts_left
            self.current = self._local.improve(self._problem, start, start.on_sphere, shifts)
        if self.current is not now:
            self.error = self._error_of(self.current.residual)

    def _set_jacobian(self, extra_shift: float, damping: float) -> None:
        plan, problem, self._response = self._plan, self._problem, None
        scale = self._unit * plan.free
        weight = np.where(plan.free, problem.slack + damping * ~problem.metric.measured, 1.0)
        diagonal = weight * self._stiffness * self._unit**2 + plan.hardening * scale**2
        shift = self.current.multiplier + extra_shift
        self._tangent.set_jacobian(problem.metric, shift, scale, diagonal, plan.blocks)

    def _direction(self, solution: Vector | None) -> tuple[Vector, bool] | None:
        """The Newton step and whether it follows the sphere, or None if it is no descent."""
        if solution is None:
            return None
        current, plan = self.current, self._plan
        unit, follows_sphere = self._unit * plan.free, False
        if self.border is not None:
            follows_sphere = current.multiplier > self.border.reaction * self._force
            if not follows_sphere:
                released = self._rhs - current.multiplier / self._force * self.border.normal
                if (solution := self._engine.solve(released)) is None:
                    return None
        step = plan.pinned_step - solution * unit * self._force
        negative = self._engine.negative_eigenvalues()
        if current.on_sphere and self.border is None:
            # Border the system with the linearised constraint: a second right-hand side.
            if self._response is None:
                self._response = self._engine.solve(current.normal * unit)
            if self._response is None:
                return None
            response = self._response * unit
            outward, compliance = self._ranks.sum(current.normal @ step, current.normal @ response)
            if compliance != 0:
                change = outward / compliance
                follows_sphere = current.multiplier + change > self._problem.least_multiplier
                step -= (change if follows_sphere else -current.multiplier) * response
            if follows_sphere and compliance < 0:
                negative -= 1  # this direction leaves the sphere, so it does no harm
        if negative > 0 and self.iterations < c.ITERATIONS_AVOIDING_SADDLES:
            return None
        step = plan.returned(current.v, step)
        (slope,) = self._ranks.sum(current.residual @ step)
        return (step, follows_sphere) if slope < 0 else None

    def _shifted_direction(self) -> tuple[Vector, bool]:
        """Raise the shift until the step descends. In the limit it is the steepest descent."""
        problem, current = self._problem, self.current
        self._shifts_left -= 1
        if self._shifts_left < 0:
            raise Enough
        imbalance = self._ranks.norm(current.residual, problem.metric.inverse_diagonal)
        # Some eigenvalue lies this close to the multiplier, so the shift fades with the residual.
        base = max(imbalance / problem.radius, self._last_shift / 4)
        for attempt in range(c.MAX_HALVINGS):
            self._last_shift = base * 4.0**attempt
            self._set_jacobian(self._last_shift, c.LEAST_DAMPING * 4.0**attempt)
            found = self._direction(self._engine.solve(self._rhs, self.border))
            if found is not None:
                self._response = None  # a shifted Jacobian serves once
                return found
        raise StepFailure(
            "the linear solver gave no descent direction. Check that the energy has finite second "
            "derivatives, and any linear solver options"
        )

    def _search(self, step: Vector, follows_sphere: bool) -> None:
        """Backtrack on the objective."""
        problem, current = self._problem, self.current
        length = 1.0 if follows_sphere else self._length_to_sphere(step)
        to_sphere = follows_sphere or length < 1
        lowest = min(current.objective, self._ceiling)
        for attempt in range(c.MAX_HALVINGS):
            v = self._plan.project(current.v + length * step)
            trial = problem.at(*problem.retract(v, self._plan.limits, to_sphere))
            scaled = trial.residual * self._weights / self._force
            error_squared, predicted = self._ranks.sum(
                scaled @ scaled, current.residual @ (trial.v - current.v)
            )
            error = math.sqrt(error_squared)
            finite = math.isfinite(error + trial.objective)
            self._has_met_nan |= not finite
            falls = trial.objective < current.objective + c.ARMIJO * min(predicted, 0.0)
            level = trial.objective <= lowest + self.rounding
            # A full step that disappoints may have met rounding, and not the energy's shape.
            rises, stalls = not (falls or level), error >= self.error / (2 if self._fresh else 1)
            if finite and attempt == 0 and (rises or stalls):
                error *= self._allow_for_rounding(length * step, rises and error < self.error)
                level = trial.objective <= lowest + self.rounding
                if self.error <= c.TOLERANCE:
                    return
            # Near the solution the objective is all rounding, and the residual decides.
            if finite and (falls or (level and error < self.error)):
                self.current, self.error = trial, error
                return
            length /= 2
            to_sphere = follows_sphere
        raise StepFailure(
            "the line search found no lower energy. Check that the energy is continuously "
            "differentiable"
        )

    def _allow_for_rounding(self, step: Vector, of_energy: bool) -> float:
        """Raise the scales to the measured rounding. Returns the factor by which errors fall."""
        plan, tangent = self._plan, self._tangent
        energy, force = rounding.measure(
            self._problem, tangent, self.current, step, plan.free, of_energy
        )
        self.rounding = max(self.rounding, energy)
        factor = self._force / max(self._force, force / c.TOLERANCE)
        self._force, self.error = self._force / factor, self.error * factor
        return factor

    def _length_to_sphere(self, step: Vector) -> float:
        """The share of `step` that stays in the ball, at most 1."""
        radius, current = self._problem.radius, self.current
        if radius == math.inf:
            return 1.0
        a, b = self._ranks.sum(step @ self._problem.metric.apply(step), step @ current.normal)
        room = max(radius**2 - current.norm**2, 0.0)
        if a + 2 * b <= room or (current.on_sphere and b >= 0):
            return 1.0
        return (math.sqrt(b * b + a * room) - b) / a
