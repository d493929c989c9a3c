"""A damped semismooth Newton method for the increment problem.

The mathematics stands here once. An `Engine` supplies the linear algebra and owns the loop: dense
NumPy for problems in R^n, PETSc's SNES for forms. The engine sees a dimensionless system, so no
tolerance depends on the user's units.
"""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from rislab.errors import NOT_FINITE, StepFailure
from rislab.increment import rounding
from rislab.increment.scaling import Tangent
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.engine import TOLERANCE, Border
from rislab.system.resistance import Linearisation
from rislab.system.team import Vector

_ARMIJO = 1e-4
_MAX_BACKTRACKS = 30
_MAX_SHIFTS = 30
_SLOW = 0.2  # a contraction that shows a front on its way
# A symmetric saddle repels too slowly to leave. It is stationary, so in the end it will do.
_ITERATIONS_AVOIDING_SADDLES = 25


class NotConvex(StepFailure):
    """The iteration has needed more shifts than it was given."""


class Local(Protocol):
    """Cheap iterations on a part of the unknowns."""

    def finds_patch(self, v: Vector, is_hard: bool) -> bool: ...

    def improve(
        self, problem: Subproblem, start: Iterate, to_sphere: bool, shifts: float
    ) -> Iterate: ...


class Descent:
    """The solve of one subproblem. It ends on a stationary point no higher than `rest`."""

    current: Iterate
    error: float  # the norm of `scaled_residual`
    border: Border | None = None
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
        self._tangent, self._engine, self._team = tangent, tangent.engine, tangent.team
        self._problem, self._rest, self._reduction = problem, rest, reduction
        self._unit, self._local = tangent.unit, local
        self.iterations = 0
        self._fresh = False  # whether the Hessian is that of `current`
        # Where a state has a say, the equilibrium fields are taken to be in balance at rest.
        drive_squared, unbalanced, self._has_state = self._team.sum(
            rest.residual**2 @ problem.metric.inverse_diagonal,
            np.count_nonzero(rest.residual),
            np.count_nonzero(problem.metric.measured),
        )
        if not math.isfinite(drive_squared + rest.energy):
            raise StepFailure(NOT_FINITE)
        self._is_driven = bool(drive_squared if self._has_state else unbalanced)
        self._drive_shift = math.sqrt(drive_squared) / problem.radius

    @cached_property
    def _error_at_rest(self) -> float:
        """Sets the scales too."""
        tangent, problem, rest = self._tangent, self._problem, self._rest
        scales = None if tangent.x is None else tangent.scales(problem, rest, self._drive_shift)
        # The last Hessian may be from a wild trial, beside which any force looks like rounding.
        if scales is None or scales.by_hessian:
            tangent.assemble(rest.x)
            scales = tangent.scales(problem, rest, self._drive_shift)
        self._force, self.rounding = scales.force, scales.rounding
        decisive = rest.residual * problem.metric.measured if self._has_state else rest.residual
        error = tangent.size(decisive) / self._force if self._force else 0.0
        self._force *= max(1.0, self._reduction * error / TOLERANCE)
        return error

    @property
    def stays(self) -> bool:
        """Whether `rest` is stationary already."""
        return not self._is_driven or self._error_at_rest <= TOLERANCE

    def solve(
        self, guess: Vector | None = None, on_sphere: bool = False, shifts: float = math.inf
    ) -> Iterate:
        """Raises `NotConvex` after more than `shifts` iterations that needed a shift."""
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
        _ = self._error_at_rest
        # There may be no force at play at rest, so those at the start count too.
        there = self._tangent.scales(self._problem, start, self._drive_shift)
        self._force = max(self._force, there.force)
        self.rounding = max(self.rounding, there.rounding)
        self._tangent.stale = True
        return self._iterate(start, shifts)

    def _iterate(self, start: Iterate, shifts: float) -> Iterate:
        self.current, self.error = start, self._tangent.size(start.residual) / self._force
        self._shifts_left, self._last_shift = shifts, 0.0
        self._first = self.iterations
        self._fresh, self._first_was_slow = False, False
        self._response: Vector | None = None  # of the Jacobian to the sphere's normal
        self._engine.iterate(self)
        self._tangent.stale = self._first_was_slow
        return self.current

    def scaled_residual(self) -> Vector:
        return self.current.residual * self._unit / self._force

    def scaled_unknowns(self) -> Vector:
        return self.current.v / self._unit / self._force

    def linearise(self, cautious: bool = False) -> Vector:
        """Hand the generalised Jacobian to the engine, and return the right-hand side."""
        tangent, problem, current = self._tangent, self._problem, self.current
        if tangent.stale:
            tangent.assemble(current.x)
            self._fresh = True
        stiffness = (
            tangent.diagonal + max(current.multiplier, self._drive_shift) * problem.metric.diagonal
        )
        self._stiffness = np.where(stiffness > 0, stiffness, self._unit**-2)
        force = current.gradient + current.multiplier * current.normal
        plan = problem.resistance.linearise(
            current.v, force, current.residual, self._stiffness, problem.limits, cautious
        )
        plan.free &= (tangent.diagonal > 0) | (current.residual != 0)  # or it is not in the energy
        # While the iteration converges fast on the same nodes, the last Jacobian will do.
        serves = (
            self._response is not None
            and not self._fresh
            and current.on_sphere
            and not plan.headings
        )
        if serves:
            serves = not self._team.sum(np.count_nonzero(plan.free != self._plan.free))[0]
        self._plan = plan
        if not serves:
            self._set_jacobian(0.0, 0.0)
        # A group stops from any length at once, which the others feel.
        pushed = self._engine.curve(plan.pinned_step) if plan.headings and not cautious else 0.0
        self._rhs = (plan.force + pushed) * self._unit / self._force
        self.border = None
        if current.on_sphere and self._engine.borders:
            (outward,) = self._team.sum(current.normal @ plan.pinned_step)
            self.border = Border(current.normal * self._unit * plan.free, outward / self._force)
        return self._rhs

    def advance(self, solution: Vector | None) -> None:
        """Take one damped step, given the engine's solution for the right-hand side."""
        tangent = self._tangent
        found = self._direction(solution)
        if found is None and (self._plan.headings or not self._fresh):
            tangent.stale = not self._fresh
            found = self._direction(self._engine.solve(self.linearise(cautious=True), self.border))
        if found is None:
            found = self._shifted_direction()
        previous_error = self.error
        self._search(*found)
        if self._local and self.error > max(_SLOW * previous_error, TOLERANCE):
            self._iterate_locally(self._local)
        tangent.stale = self.error > self._engine.stale_contraction * previous_error
        self._fresh = False
        if self.iterations == self._first:
            self._first_was_slow = tangent.stale
        self.iterations += 1

    def _iterate_locally(self, local: Local) -> None:
        if local.finds_patch(self.current.v, is_hard=True):
            self.current = local.improve(
                self._problem, self.current, self.current.on_sphere, self._shifts_left
            )
            self.error = self._tangent.size(self.current.residual) / self._force

    def _set_jacobian(self, extra_shift: float, damping: float) -> None:
        plan, problem, self._response = self._plan, self._problem, None
        scale = self._unit * plan.free
        weight = np.where(plan.free, problem.slack + damping * ~problem.metric.measured, 1.0)
        self._engine.set_jacobian(
            scale,
            self.current.multiplier + extra_shift,
            weight * self._stiffness * self._unit**2 + plan.bending.diagonal * scale**2,
            [each.scaled(scale) for each in plan.bending.blocks],
        )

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
            outward, compliance = self._team.sum(current.normal @ step, current.normal @ response)
            if compliance != 0:
                change = outward / compliance
                follows_sphere = current.multiplier + change > self._problem.least_multiplier
                step -= (change if follows_sphere else -current.multiplier) * response
            if follows_sphere and compliance < 0:
                negative -= 1  # this direction leaves the sphere, so it does no harm
        if negative > 0 and self.iterations - self._first < _ITERATIONS_AVOIDING_SADDLES:
            return None
        (slope,) = self._team.sum(current.residual @ step)
        return (step, follows_sphere) if slope < 0 else None

    def _shifted_direction(self) -> tuple[Vector, bool]:
        """Raise the shift until the step descends. In the limit it is the steepest descent."""
        problem, current = self._problem, self.current
        self._shifts_left -= 1
        if self._shifts_left < 0:
            raise NotConvex
        (drive_squared,) = self._team.sum(current.residual**2 @ problem.metric.inverse_diagonal)
        # Some eigenvalue lies this close to the multiplier, so the shift fades with the residual.
        base = max(math.sqrt(drive_squared) / problem.radius, self._last_shift / 4)
        for attempt in range(_MAX_SHIFTS):
            self._last_shift = base * 4.0**attempt
            self._set_jacobian(self._last_shift, 1e-9 * 4.0**attempt)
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
        lowest = min(current.objective, self._rest.objective)
        for attempt in range(_MAX_BACKTRACKS):
            v = self._plan.project(current.v + length * step)
            trial = problem.at(*problem.retract(v, self._plan.limits, to_sphere))
            scaled = trial.residual * self._unit / self._force
            error_squared, predicted = self._team.sum(
                scaled @ scaled, current.residual @ (trial.v - current.v)
            )
            error = math.sqrt(error_squared)
            finite = math.isfinite(error + trial.objective)
            falls = trial.objective < current.objective + _ARMIJO * min(predicted, 0.0)
            level = trial.objective <= lowest + self.rounding
            # A full step that disappoints may have met rounding, and not the energy's shape.
            disappoints = not (falls or level) or (error > self.error / 2 and self._fresh)
            if finite and attempt == 0 and (disappoints or error >= self.error):
                error *= self._allow_for_rounding(length * step)
                level = trial.objective <= lowest + self.rounding
                if self.error <= TOLERANCE:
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
            if finite
            else NOT_FINITE
        )

    def _allow_for_rounding(self, step: Vector) -> float:
        """Raise the scales to the measured rounding. Returns the factor by which errors fall."""
        free = self._plan.free
        found = rounding.measure(self._problem, self._tangent, self.current, step * free, free)
        self.rounding = max(self.rounding, found.energy)
        factor = self._force / max(self._force, found.force / TOLERANCE)
        self._force, self.error = self._force / factor, self.error * factor
        return factor

    def _length_to_sphere(self, step: Vector) -> float:
        """The share of `step` that stays in the ball, at most 1."""
        radius, current = self._problem.radius, self.current
        if radius == math.inf:
            return 1.0
        a, b = self._team.sum(step @ self._problem.metric.apply(step), step @ current.normal)
        room = max(radius**2 - current.norm**2, 0.0)
        if a + 2 * b <= room or (current.on_sphere and b >= 0):
            return 1.0
        return (math.sqrt(b * b + a * room) - b) / a
