"""A damped semismooth Newton method for the increment problem.

The mathematics stands here once. An `Engine` supplies the linear algebra and owns the loop: dense
NumPy for problems in R^n, PETSc's SNES for forms. The engine sees a dimensionless system, so no
tolerance depends on the user's units.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rislab.errors import StepFailure
from rislab.subproblem import Iterate, Subproblem, clip
from rislab.team import EPS, Mask, Team, Vector

TOLERANCE = 1e-8  # on the residual, relative to the forces at play
MAX_ITERATIONS = 60

_ARMIJO = 1e-4
_MAX_BACKTRACKS = 30
_MAX_SHIFTS = 30
# A symmetric saddle repels too slowly to leave. It is stationary, so in the end it will do.
_ITERATIONS_AVOIDING_SADDLES = 25

NOT_FINITE = (
    "the energy or its gradient is not finite. Check logarithms, roots and divisions in it, "
    "and keep the state in their range with bounds"
)


class Engine(Protocol):
    """Linear algebra for the generalised Jacobian, and the iteration that calls `Newton`."""

    stale_contraction: float
    """An old Hessian serves on while one iteration shrinks the residual by this factor."""

    def assemble_hessian(self, x: Vector) -> Vector:
        """Store the Hessian H at `x`, and return its diagonal."""

    def curve(self, v: Vector) -> Vector:
        """`H v`."""

    def set_jacobian(self, scale: Vector, shift: float, diagonal: Vector) -> None:
        """Set `J = diag(scale) (H + shift·V) diag(scale) + diag(diagonal)`."""

    def solve(self, rhs: Vector) -> Vector | None:
        """`J⁻¹ rhs`, or None on a breakdown."""

    def negative_eigenvalues(self) -> int:
        """Of J, as far as the last solve has shown."""

    def iterate(self, newton: "Newton") -> None:
        """Call `linearise` and `advance` until `scaled_residual` is small, or raise."""


@dataclass(frozen=True, slots=True)
class _ActiveSet:
    free: Mask
    limits: tuple[Vector, Vector]
    pinned_step: Vector  # takes the nodes that are about to stop to their limit
    stiffness: Vector


class Newton:
    """Solves a sequence of related subproblems, and keeps the Hessian between them."""

    current: Iterate
    error: float  # the norm of `scaled_residual`
    iterations: int
    _active: _ActiveSet

    def __init__(self, engine: Engine, team: Team, size: int, width: int = 1) -> None:
        """The unknowns come in groups of `width`, each member with a physical unit of its own."""
        self.engine = engine
        self._team = team
        self._blocks = [slice(first, None, width) for first in range(width)]
        self._hessian_diagonal: Vector | None = None
        self._block_stiffness = [0.0] * width
        self._unit = np.ones(size)
        self.stale = True

    def minimise(
        self,
        problem: Subproblem,
        rest: Iterate,
        guess: Vector | None = None,
        guess_on_sphere: bool = False,
        stake: float = math.inf,
        reduction: float = 0.0,
    ) -> Iterate:
        """A stationary point no higher than `rest`.

        The search gives up where it meets non-convexity after a descent of more than `stake`.
        It ends early once the residual at rest has shrunk by the factor `reduction`.
        """
        self.iterations = 0
        self._problem, self._rest, self._stake = problem, rest, stake
        self._last_shift = 0.0
        # Where a state has a say, the equilibrium fields are taken to be in balance at rest.
        drive_squared, unbalanced, has_state = self._team.sum(
            rest.residual**2 @ problem.metric.inverse_diagonal,
            np.count_nonzero(rest.residual),
            np.count_nonzero(problem.metric.measured),
        )
        if not math.isfinite(drive_squared + rest.energy):
            raise StepFailure(NOT_FINITE)
        if not (drive_squared if has_state else unbalanced):
            return rest
        self._drive_shift = math.sqrt(drive_squared) / problem.radius
        # The last Hessian may be from a wild trial, beside which any force looks like rounding.
        if self._hessian_diagonal is None or self._choose_scales():
            self._assemble_hessian(rest.x)
            self._choose_scales()
        decisive = rest.residual * problem.metric.measured if has_state else rest.residual
        error_at_rest = self._measure(decisive)
        if error_at_rest <= TOLERANCE:
            return rest
        self._force *= max(1.0, reduction * error_at_rest / TOLERANCE)

        self.current = rest
        if guess is None and problem.radius < math.inf:
            guess, guess_on_sphere = -rest.residual * problem.metric.inverse_diagonal, True
        if guess is not None:
            start = problem.at(
                *problem.retract(guess, problem.limits, guess_on_sphere), settled=True
            )
            if start.objective <= rest.objective + self._rounding:
                self.current = start
        self.error = self._measure(self.current.residual)
        self._fresh, self._first_was_slow = False, False
        self._response: Vector | None = None  # of the Jacobian to the sphere's normal
        self.engine.iterate(self)
        self.stale = self._first_was_slow
        return self.current

    def scaled_residual(self) -> Vector:
        return self.current.residual * self._unit / self._force

    def scaled_unknowns(self) -> Vector:
        return self.current.v / self._unit / self._force

    def linearise(self) -> None:
        """Find the active set, and hand the generalised Jacobian to the engine."""
        if self.stale:
            self._assemble_hessian(self.current.x)
        active = self._active_set()
        # While the iteration converges fast on the same nodes, the last Jacobian will do.
        serves = self._response is not None and not self._fresh and self.current.on_sphere
        if serves:
            serves = not self._team.sum(np.count_nonzero(active.free != self._active.free))[0]
        self._active = active
        if not serves:
            self._set_jacobian(0.0, 0.0)

    def advance(self, solution: Vector | None) -> None:
        """Take one damped step, given the engine's solution of `J y = scaled_residual`."""
        found = self._direction(solution)
        if found is None and not self._fresh:
            self.stale = True
            self.linearise()
            found = self._direction(self.engine.solve(self.scaled_residual()))
        if found is None:
            found = self._shifted_direction()
        previous_error = self.error
        self._search(*found)
        self.stale = self.error > self.engine.stale_contraction * previous_error
        self._fresh = False
        if self.iterations == 0:
            self._first_was_slow = self.stale
        self.iterations += 1

    def _assemble_hessian(self, x: Vector) -> None:
        self._hessian_diagonal = np.abs(self.engine.assemble_hessian(x))
        # An infinite curvature, as of |z|^1.5 at zero, gives no scale.
        self._hessian_diagonal[~np.isfinite(self._hessian_diagonal)] = 0.0
        self.stale, self._fresh = False, True

    def _stiffness(self, shift: float) -> Vector:
        assert self._hessian_diagonal is not None
        return self._hessian_diagonal + shift * self._problem.metric.diagonal

    def _choose_scales(self) -> bool:
        """Set the unit of each block, the size of forces, and the energy's rounding error.

        Returns whether the Hessian had a say: by changing a unit, or by hiding forces in rounding.
        """
        problem, rest = self._problem, self._rest
        stiffness = self._stiffness(self._drive_shift)
        # Equilibrium fields have no threshold, so their reactions set the scale.
        forces = problem.friction.magnitude + np.abs(
            np.where(problem.metric.measured, rest.residual, rest.gradient)
        )
        terms = self._stiffness(0.0) * np.abs(rest.x)
        shares: list[Any] = [(terms + forces) @ np.abs(rest.x)]
        for block in self._blocks:
            part, gross = forces[block], terms[block]
            shares += [len(part), stiffness[block].sum(), part @ part, gross @ gross]
        energy_terms, *sums = self._team.sum(*shares)

        before = list(self._block_stiffness)
        force_squared = gross_squared = count = 0.0
        for i, block in enumerate(self._blocks):
            size, total, block_force, block_gross = sums[4 * i : 4 * i + 4]
            mean = total / size if total > 0 else 1.0
            # Units change seldom, since a change spoils the preconditioner.
            if not 0.03 < self._block_stiffness[i] / mean < 30:
                self._block_stiffness[i] = mean
                self._unit[block] = mean**-0.5
            force_squared += block_force / self._block_stiffness[i]
            gross_squared += block_gross / self._block_stiffness[i]
            count += size
        attainable = 16 * EPS * math.sqrt(gross_squared)
        self._force = max(math.sqrt(force_squared), attainable / TOLERANCE)
        self._rounding = EPS * ((32 + count / 4) * abs(rest.energy) + 32 * energy_terms)
        return before != self._block_stiffness or self._force > 10 * math.sqrt(force_squared)

    def _measure(self, residual: Vector) -> float:
        scaled = residual * self._unit / self._force
        return math.sqrt(self._team.sum(scaled @ scaled)[0])

    def _active_set(self) -> _ActiveSet:
        v, residual = self.current.v, self.current.residual
        least, greatest = limits = self._problem.orthant(self.current)
        stiffness = self._stiffness(max(self.current.multiplier, self._drive_shift))
        stiffness = np.where(stiffness > 0, stiffness, self._unit**-2)
        # A node is free if one Jacobi step would leave it strictly inside its limits.
        jacobi = -residual / stiffness
        below, above = least - v, greatest - v
        free = (jacobi > below) & (jacobi < above)
        pinned_step = clip(jacobi, below, above) * ~free
        return _ActiveSet(free, limits, pinned_step, stiffness)

    def _set_jacobian(self, extra_shift: float, damping: float) -> None:
        active, self._response = self._active, None
        weight = np.where(active.free, damping * ~self._problem.metric.measured, 1.0)
        self.engine.set_jacobian(
            self._unit * active.free,
            self.current.multiplier + extra_shift,
            weight * active.stiffness * self._unit**2,
        )

    def _direction(self, solution: Vector | None) -> tuple[Vector, bool] | None:
        """The Newton step and whether it follows the sphere, or None if it is no descent."""
        if solution is None:
            return None
        current, active = self.current, self._active
        unit = self._unit * active.free
        step = active.pinned_step - solution * unit * self._force
        negative = self.engine.negative_eigenvalues()
        follows_sphere = False
        if current.on_sphere:
            # Border the system with the linearised constraint: a second right-hand side.
            if self._response is None:
                self._response = self.engine.solve(current.normal * unit)
            if self._response is None:
                return None
            response = self._response * unit
            outward, compliance = self._team.sum(current.normal @ step, current.normal @ response)
            if compliance != 0:
                change = outward / compliance
                follows_sphere = current.multiplier + change > 0
                step -= (change if follows_sphere else -current.multiplier) * response
            if follows_sphere and compliance < 0:
                negative -= 1  # this direction leaves the sphere, so it does no harm
        if negative > 0 and self.iterations < _ITERATIONS_AVOIDING_SADDLES:
            return None
        (slope,) = self._team.sum(current.residual @ step)
        return (step, follows_sphere) if slope < 0 else None

    def _shifted_direction(self) -> tuple[Vector, bool]:
        """Raise the shift until the step descends. In the limit it is the steepest descent."""
        problem, current = self._problem, self.current
        if self._rest.objective - current.objective > self._stake:
            raise StepFailure("a jump begins within the step. Lower tau_min")
        (drive_squared,) = self._team.sum(current.residual**2 @ problem.metric.inverse_diagonal)
        # Some eigenvalue lies this close to the multiplier, so the shift fades with the residual.
        base = max(math.sqrt(drive_squared) / problem.radius, self._last_shift / 4)
        for attempt in range(_MAX_SHIFTS):
            self._last_shift = base * 4.0**attempt
            self._set_jacobian(self._last_shift, 1e-9 * 4.0**attempt)
            found = self._direction(self.engine.solve(self.scaled_residual()))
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
        ceiling = min(current.objective, self._rest.objective) + self._rounding
        for _ in range(_MAX_BACKTRACKS):
            v = current.v + length * step
            trial = problem.at(*problem.retract(v, self._active.limits, to_sphere))
            scaled = trial.residual * self._unit / self._force
            error_squared, predicted = self._team.sum(
                scaled @ scaled, current.residual @ (trial.v - current.v)
            )
            error = math.sqrt(error_squared)
            finite = math.isfinite(error + trial.objective)
            falls = trial.objective < current.objective + _ARMIJO * min(predicted, 0.0)
            # Near the solution the objective is all rounding, and the residual decides.
            if finite and (falls or (trial.objective <= ceiling and error < self.error)):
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
