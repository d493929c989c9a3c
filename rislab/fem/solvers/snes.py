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
from rislab.fem.solvers import options
from rislab.fem.solvers.reuse import FACTOR_COST, MULTIGRID_COST, Reuse
from rislab.fem.solvers.systems import System
from rislab.system.engine import MAX_ITERATIONS, TOLERANCE, Iteration
from rislab.system.resistance import Blocks
from rislab.system.team import Vector, Work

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
        forcing: float,
    ) -> None:
        """`write` puts unknowns into the fields. `forcing` is the tightest useful Krylov tolerance.

        The PETSc objects live until `stack` closes.
        """
        self.system, self._write, self._work = system, write, work
        self._prefix, self._forcing = prefix, forcing

        def owned(petsc_object: Any) -> Any:
            stack.callback(petsc_object.destroy)
            return petsc_object

        pattern = system.hessian.petsc
        self._jacobian, self._preconditioned = (owned(pattern.duplicate()) for _ in "AP")
        self._x, self._f, self._b, self._y = (owned(pattern.createVecLeft()) for _ in "xfby")
        for matrix in (self._jacobian, self._preconditioned):
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

        self._snes = owned(PETSc.SNES().create(pattern.comm))
        self._ksp = owned(self._snes.getKSP())
        self._pc = owned(self._ksp.getPC())
        stack.enter_context(options.defaults(prefix, options.solver_defaults(system.unknowns)))
        self._configure()
        self._negatives: int | None = None  # of the factor's pivots, once counted
        self._hessian_is_new = False

    def _configure(self) -> None:
        snes, ksp = self._snes, self._ksp
        snes.setOptionsPrefix(self._prefix)
        snes.setType("newtonls")
        snes.setFunction(self._function, self._f)
        snes.setJacobian(self._linearise, self._jacobian, self._preconditioned)
        snes.setTolerances(atol=TOLERANCE, rtol=0.0, stol=0.0, max_it=MAX_ITERATIONS)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.setMaxKSPFailures(2**30)  # a breakdown asks for a larger shift
        line_search = snes.getLineSearch()
        line_search.setType("basic")
        full_step = line_search.getType()
        ksp.setType("cg")
        ksp.setTolerances(atol=0.0, max_it=2000)
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            raise self._refusal(error) from error
        if snes.getType() != "newtonls" or line_search.getType() != full_step:
            raise InputError(
                f"-{self._prefix}snes_type and -{self._prefix}snes_linesearch_type cannot be set, "
                "since rislab's own line search keeps the descent condition. Leave them out."
            )
        line_search.destroy()
        # A nearly singular old factor would make the preconditioned residual meaningless.
        if ksp.getType() == "cg" and not PETSc.Options(self._prefix).hasName("ksp_norm_type"):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        snes.setLineSearchPreCheck(self._damp)
        self._max_iterations = ksp.getTolerances()[3]
        self._own_tolerance = PETSc.Options(self._prefix).hasName("ksp_rtol")
        self._is_multigrid = self._pc.getType() == "gamg"
        cost = MULTIGRID_COST if self._is_multigrid else FACTOR_COST
        self._reuse = Reuse(0 if ksp.getType() == "preonly" else cost)
        ksp.setOperators(self._jacobian, self._preconditioned)
        self.counts_inertia = self._pc.getType() == "cholesky" and options.counts_inertia(
            self._prefix, self._pc.getFactorSolverType() or "petsc"
        )
        self.finds_curvature = self.counts_inertia or self._is_multigrid

    def _refusal(self, error: PETSc.Error) -> InputError:
        lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
        detail = next((line for line in reversed(lines) if line and "() at " not in line), "")
        return InputError(
            f"PETSc cannot set up the solver ({detail.strip()}). Check the -{self._prefix} options."
        )

    def assemble_hessian(self, x: Vector) -> Vector:
        self._work.hessians += 1
        self._write(x)
        self._hessian_is_new = True
        return self.system.assemble()

    def curve(self, v: Vector) -> Vector:
        return self.system.curve(v)

    def set_jacobian(
        self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]
    ) -> None:
        self.system.fill(self._jacobian, scale, shift, diagonal, blocks)
        if self._reuse.wants_renewal(self._hessian_is_new):
            self._renew_preconditioner()
        self._hessian_is_new = False

    def _renew_preconditioner(self) -> None:
        self._work.factorisations += 1
        if self.system.unknowns.comm.allreduce(self._pc.getFailedReason()):
            self._pc.reset()  # or PETSc's own Cholesky would report its zero pivot for ever
            self._ksp.setOperators(self._jacobian, self._preconditioned)
        self._jacobian.copy(self._preconditioned, PETSc.Mat.Structure.SAME)
        self._reuse.renewed()
        self._negatives = None

    def _set_krylov_limits(self) -> None:
        enough = 0.1 * self._snes.getTolerances()[1] / max(self._descent.error, TOLERANCE)
        rtol = min(max(self._forcing, enough), 0.1)
        if self._own_tolerance:
            rtol = self._ksp.getTolerances()[0]
        self._digits = max(-math.log10(max(rtol, 1e-16)), 1.0)
        limit = min(self._reuse.patience(self._digits), self._max_iterations)
        self._ksp.setTolerances(rtol=rtol, max_it=limit)

    def solve(self, rhs: Vector) -> Vector | None:
        self._set_krylov_limits()
        self._b.array_w[:] = self.system.reduce(rhs)
        self._ksp.solve(self._b, self._y)
        return self._outcome(rhs, self._y)

    def _outcome(self, rhs: Vector, solution: Any) -> Vector | None:
        """Keep account of the last Krylov solve, and repeat it if an old preconditioner failed."""
        iterations = self._ksp.getIterationNumber()
        self._work.linear_iterations += iterations
        reason = self._ksp.getConvergedReason()
        if reason > 0:
            self._reuse.succeeded(iterations, self._digits)
            return self.system.expand(np.array(solution.array_r), rhs)
        if self._reuse.is_fresh:
            self._reuse.discard()
            return None
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT and self._is_multigrid:
            return None  # unlike a factorisation, no new hierarchy could solve it
        self._reuse.old_one_failed()
        self._renew_preconditioner()
        return self.solve(rhs)

    def negative_eigenvalues(self) -> int:
        if not self._reuse.is_fresh or not self.counts_inertia:
            return self.system.negatives  # conjugate gradients break down on others that matter
        if self._negatives is None:
            count = 1  # a zero pivot
            if not self._pc.getFailedReason():
                factor = self._pc.getFactorMatrix()
                count = int(sum(factor.getInertia()[:2]))
                factor.destroy()
            # MUMPS tells the first rank only.
            self._negatives = int(self.system.unknowns.comm.bcast(count))
            if self._negatives:
                self._reuse.discard()  # an indefinite factor is no preconditioner for later
        return self._negatives + self.system.negatives

    def is_definite(self) -> bool | None:
        if self.counts_inertia and not self._reuse.is_fresh:
            self._renew_preconditioner()
        try:
            self._ksp.setUp()
            self._pc.setUp()
        except PETSc.Error as error:
            raise self._refusal(error) from error
        return not self.negative_eigenvalues() if self.counts_inertia else None

    def precondition(self, rhs: Vector) -> Vector:
        self._b.array_w[:] = self.system.reduce(rhs)
        self._pc.apply(self._b, self._y)
        return self.system.expand(np.array(self._y.array_r), rhs)

    def iterate(self, descent: Iteration) -> None:
        self._descent = descent
        self._error: Exception | None = None
        self._x.array_w[:] = self.system.kept(descent.scaled_unknowns())
        try:
            self._snes.solve(None, self._x)
        except PETSc.Error as error:
            raise self._refusal(error) from error
        if self._error is not None:
            raise self._error
        reason = self._snes.getConvergedReason()
        if reason <= 0:
            self._reuse.discard()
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
                action()
            except PETSc.Error as error:
                self._error = self._refusal(error)
            except (StepFailure, RislabError) as error:
                self._error = error

    def _function(self, _snes: Any, _x: Any, residual: Any) -> None:
        # The line search has evaluated the energy at x already.
        whole, norm = self._descent.scaled_residual(), self._descent.error
        residual.array_w[:] = math.nan if self._error else self.system.with_same_norm(whole, norm)

    def _linearise(self, *_: Any) -> None:
        def linearise() -> None:
            self._rhs = self._descent.linearise()
            self._f.array_w[:] = self.system.reduce(self._rhs)  # which SNES solves for

        self._guarded(linearise)
        self._set_krylov_limits()

    def _damp(self, x: Any, step: Any) -> bool:
        descent = self._descent
        self._guarded(lambda: descent.advance(self._outcome(self._rhs, step)))
        step.array_w[:] = x.array_r - self.system.kept(descent.scaled_unknowns())
        return True
