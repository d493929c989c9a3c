"""The Newton engine for forms: PETSc's SNES on distributed vectors and matrices.

SNES owns the iteration. Its function is the semismooth residual, its Jacobian the generalised
one, and its KSP solves for the step. The pre-check of its line search then borders the step with
the ball constraint, projects it and damps it. SNES's standard test decides convergence.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.errors import InputError, RislabError, StepFailure
from rislab.fem.owning import owned
from rislab.fem.solvers import options
from rislab.fem.solvers.linear import Linear
from rislab.fem.solvers.multipliers import Multipliers
from rislab.fem.solvers.systems import System
from rislab.system.constants import MAX_ITERATIONS, TOLERANCE
from rislab.system.engine import Blocks, Border, Enough, Iteration
from rislab.system.ranks import Vector, Work

_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}


class SnesEngine:
    stale_contraction = 0.02

    def __init__(
        self,
        stack: ExitStack,
        prefix: str,
        system: System,
        write: Callable[[Vector], None],
        work: Work,
        forcing: tuple[float, float],
        linear: Callable[[Any], Linear],
        multipliers: Multipliers | None = None,
    ) -> None:
        """`write` puts unknowns into the fields. `forcing` bounds the Krylov tolerance.

        `linear` makes the solver for a Jacobian. The PETSc objects live until `stack` closes.
        """
        self.system, self._write, self._work = system, write, work
        self._prefix, self._forcing, self._multipliers = prefix, forcing, multipliers

        jacobian = system.jacobian
        options.declare_symmetric(jacobian)
        self._x, self._f, self._b, self._y = (
            owned(stack, jacobian.createVecLeft()) for _ in "xfby"
        )
        self.linear = linear(jacobian)
        self.borders = self.linear.borders

        self._snes = owned(stack, PETSc.SNES().create(jacobian.comm))
        self._ksp = owned(stack, self._snes.getKSP())
        self._pc = owned(stack, self._ksp.getPC())
        self._defaults = options.Defaults(stack, prefix, self.linear.defaults)
        self._configure()
        self._hessian_is_new = False
        # It points back here, which would keep the matrices of each old patch until a collection.
        stack.callback(vars(self).pop, "_descent", None)

    def _configure(self) -> None:
        snes, ksp = self._snes, self._ksp
        snes.setOptionsPrefix(self._prefix)
        snes.setType("newtonls")
        snes.setFunction(self._function, self._f)
        snes.setJacobian(self._linearise, *self.linear.operators)
        snes.setTolerances(atol=TOLERANCE, rtol=0.0, stol=0.0, max_it=MAX_ITERATIONS)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.setMaxKSPFailures(2**30)  # a breakdown asks for a larger shift
        line_search = snes.getLineSearch()
        line_search.setType("basic")
        full_step = line_search.getType()
        ksp.setType("cg")
        ksp.setTolerances(atol=0.0, max_it=2000)
        self._or_refuse(snes.setFromOptions)
        if snes.getType() != "newtonls" or line_search.getType() != full_step:
            raise InputError(
                f"-{self._prefix}snes_type and -{self._prefix}snes_linesearch_type cannot be set, "
                "since rislab's own line search keeps the descent condition. Leave them out."
            )
        line_search.destroy()
        snes.setLineSearchPreCheck(self._damp)
        self.linear.attach(ksp, self._pc, self._defaults, self._work)

    def _refusal(self, error: PETSc.Error) -> InputError:
        lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
        detail = next((line for line in reversed(lines) if line and "() at " not in line), "")
        given = [f"-{options.PREFIX}{name}" for name in options.of_user(options.PREFIX)]
        suspects = ", ".join(given) or f"the -{self._prefix} options"
        return InputError(f"PETSc cannot set up the solver ({detail.strip()}). Check {suspects}.")

    def assemble_hessian(self, x: Vector) -> Vector:
        self._work.hessians += 1
        self._write(x)
        self._hessian_is_new = True
        diagonal = self.system.assemble()
        return self._multipliers.completed(diagonal, self.curve) if self._multipliers else diagonal

    def curve(self, v: Vector) -> Vector:
        return self.system.curve(v)

    def set_jacobian(
        self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]
    ) -> None:
        self.system.fill(scale, shift, diagonal, blocks)
        self._or_refuse(lambda: self.linear.update(self.system.kept(scale), self._hessian_is_new))
        self._hessian_is_new = False

    def times(self, x: Vector) -> Vector:
        return self.system.times(x)

    def _or_refuse[T](self, action: Callable[[], T]) -> T:
        """What Python raised within a callback comes out as it is, and not as PETSc's error."""
        self._defaults.enforce()
        try:
            return action()
        except PETSc.Error as error:
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__:
                cause = cause.__cause__
            if isinstance(cause, PETSc.Error):
                raise self._refusal(error) from error
            raise cause from None

    def _prepare(self, target: Any, rhs: Vector, border: Border | None) -> None:
        """Put the right-hand side into `target`, and set the Krylov method's limits."""
        error = self._descent.error
        enough = 0.1 * self._snes.getTolerances()[1] / max(error, TOLERANCE)
        # Far from a solution the active set, and not the linear solve, limits what a step gains.
        tightest, loosest = self._forcing
        self.linear.aim_at(min(max(tightest, enough, min(10 * error, loosest)), 0.1))
        target.array_w[:] = self.linear.right_hand_side(self.system.reduce(rhs), border)

    def solve(self, rhs: Vector, border: Border | None = None) -> Vector | None:
        self._prepare(self._b, rhs, border)
        self._or_refuse(lambda: self._ksp.solve(self._b, self._y))
        return self._outcome(rhs, border, self._y)

    def _outcome(self, rhs: Vector, border: Border | None, solution: Any) -> Vector | None:
        """Of the last Krylov solve, which is repeated if its preconditioner was to blame."""
        if self.linear.has_converged():
            return self.system.expand(self.linear.solution(solution), rhs)
        return self.solve(rhs, border) if self.linear.improve() else None

    def negative_eigenvalues(self) -> int:
        return self.linear.negative_eigenvalues() + self.system.negatives

    def is_definite(self) -> bool | None:
        if self.linear.takes_proof and self.system.is_known_definite():
            return True
        verdict = self._or_refuse(self.linear.is_definite)
        return False if self.system.negatives else verdict

    @property
    def is_exact(self) -> bool:
        return self.linear.counts_inertia

    def precondition(self, rhs: Vector) -> Vector:
        self._b.array_w[:] = self.system.reduce(rhs)
        self._or_refuse(lambda: self._pc.apply(self._b, self._y))
        return self.system.expand(np.array(self._y.array_r), rhs)

    def iterate(self, descent: Iteration) -> None:
        self._descent = descent
        self._error: Exception | None = None
        self._x.array_w[:] = self.system.kept(descent.scaled_unknowns())
        try:
            self._or_refuse(lambda: self._snes.solve(None, self._x))
        finally:
            if self._error is not None:  # SNES goes on for a while, and may stumble over it
                raise self._error
        reason = self._snes.getConvergedReason()
        if reason <= 0:
            self.linear.discard()
            raise StepFailure(
                f"Newton's method ended with {_REASONS[reason]}. Check that the energy is twice "
                f"differentiable, and watch the iteration with -{self._prefix}snes_monitor"
            )

    def _guarded(self, action: Callable[[], None]) -> None:
        """Keep an error that all ranks share, and let SNES stop in good order on a NaN.

        Any other exception may have struck this rank alone, and unwinds at once.
        """
        if self._error is None:
            try:
                self._or_refuse(action)
            except (StepFailure, RislabError) as error:
                self._error = error

    def _function(self, _snes: Any, _x: Any, residual: Any) -> None:
        # The line search has evaluated the energy at x already.
        whole, norm = self._descent.scaled_residual(), self._descent.error
        has_failed = self._error and not isinstance(self._error, Enough)
        residual.array_w[:] = math.nan if has_failed else self.system.with_same_norm(whole, norm)

    def _linearise(self, *_: Any) -> None:
        def linearise() -> None:
            self._rhs = self._descent.linearise()
            self._prepare(self._f, self._rhs, self._descent.border)  # SNES solves for its function

        self._guarded(linearise)

    def _damp(self, x: Any, step: Any) -> bool:
        descent = self._descent
        self._guarded(lambda: descent.advance(self._outcome(self._rhs, descent.border, step)))
        if isinstance(self._error, Enough):
            self._snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)
        step.array_w[:] = x.array_r - self.system.kept(descent.scaled_unknowns())
        return True
