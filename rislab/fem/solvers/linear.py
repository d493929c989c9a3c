"""The linear solves of a Newton engine: a Krylov method, and the upkeep of its preconditioner."""

import math
from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.solvers import choice, factors, options
from rislab.fem.solvers.multipliers import Multipliers
from rislab.fem.solvers.reuse import FACTOR_COST, MULTIGRID_COST, Reuse
from rislab.system.engine import Border
from rislab.system.ranks import Mask, Vector, Work

Reason = PETSc.KSP.ConvergedReason


class Linear(ABC):
    """It works on PETSc's own system, and SNES may be the one that runs its `ksp`."""

    borders = False
    counts_inertia = False
    finds_curvature = False
    takes_proof = False
    """Whether a proof that the Jacobian is definite can stand in for `is_definite`."""
    operators: tuple[Any, Any]
    defaults: dict[str, str]
    _reuse: Reuse

    def attach(self, ksp: Any, pc: Any, defaults: options.Defaults, work: Work) -> None:
        """Once the options have been read."""
        self._ksp, self._pc, self._work, self._defaults = ksp, pc, work, defaults
        self._max_iterations = ksp.getTolerances()[3]
        given = "ksp_rtol" in options.of_user(defaults.prefix)
        self._users_rtol = ksp.getTolerances()[0] if given else None
        ksp.setOperators(*self.operators)

    def aim_at(self, rtol: float, own: bool = False) -> None:
        """The user's tolerance overrides it, unless it is rislab's `own` test."""
        if self._users_rtol is not None and not own:
            rtol = self._users_rtol
        self._digits = max(-math.log10(max(rtol, 1e-16)), 1.0)
        self._ksp.setTolerances(rtol=rtol, max_it=min(self._patience(), self._max_iterations))

    def _patience(self) -> float:
        return self._reuse.patience(self._digits)

    def has_converged(self) -> bool:
        """Keep account of the last Krylov solve."""
        iterations = self._ksp.getIterationNumber()
        self._work.linear_iterations += iterations
        if self._ksp.getConvergedReason() > 0:
            self._reuse.succeeded(iterations, self._digits)
        return bool(self._ksp.getConvergedReason() > 0)

    def right_hand_side(self, rhs: Vector, border: Border | None) -> Vector:
        return rhs

    def solution(self, found: Any) -> Vector:
        return np.array(found.array_r)

    def focus(self, marks: Mask | None) -> None:  # noqa: B027
        """On the patch that moves, or on none."""

    def discard(self) -> None:
        self._reuse.discard()

    @abstractmethod
    def update(self, scale: Vector, hessian_is_new: bool) -> None:
        """For a new Jacobian, which has been scaled by `scale`."""

    @abstractmethod
    def improve(self) -> bool:
        """After a failed solve: whether a better preconditioner is worth another try."""

    @abstractmethod
    def negative_eigenvalues(self) -> int:
        """As far as known. Conjugate gradients break down on others that matter."""

    @abstractmethod
    def is_definite(self) -> bool | None:
        """Of the Jacobian, or None if it cannot tell. It sets the preconditioner up too."""


class Whole(Linear):
    """One of PETSc's preconditioners, on a copy of some earlier Jacobian."""

    def __init__(
        self,
        stack: ExitStack,
        jacobian: Any,
        defaults: choice.Options,
        multipliers: Multipliers | None = None,
    ) -> None:
        self._multipliers = multipliers
        copy = jacobian.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)
        stack.callback(copy.destroy)
        options.declare_symmetric(copy)
        self.operators, self.defaults = (jacobian, copy), defaults
        self._negatives: int | None = None  # of the factor's pivots, once counted

    def attach(self, ksp: Any, pc: Any, defaults: options.Defaults, work: Work) -> None:
        super().attach(ksp, pc, defaults, work)
        prefix = defaults.prefix
        # A nearly singular old factor would make the preconditioned residual meaningless.
        if ksp.getType() == "cg" and "ksp_norm_type" not in options.of_user(prefix):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._is_multigrid = pc.getType() in ("gamg", "mg")
        cost = MULTIGRID_COST if self._is_multigrid else FACTOR_COST
        self._reuse = Reuse(0 if ksp.getType() == "preonly" else cost)
        if self.defaults == choice.OWN_FACTOR:
            factors.install_own(pc, self.operators[1])
            self.counts_inertia = True
        elif pc.getType() == "cholesky":
            self.counts_inertia = options.counts_inertia(
                prefix, pc.getFactorSolverType() or "petsc"
            )
        self.finds_curvature = self.counts_inertia or self._is_multigrid

    def update(self, scale: Vector, hessian_is_new: bool) -> None:
        if self._reuse.wants_renewal(hessian_is_new):
            self._renew()

    def _renew(self) -> None:
        self._work.factorisations += 1
        jacobian, copy = self.operators
        jacobian.copy(copy, PETSc.Mat.Structure.SAME)
        factors.set_up(self._pc, self._defaults, jacobian, copy)
        self._reuse.renewed()
        self._negatives = None

    def improve(self) -> bool:
        if self._reuse.is_fresh:
            self._reuse.discard()
            return False
        if self._ksp.getConvergedReason() == Reason.DIVERGED_INDEFINITE_MAT and self._is_multigrid:
            return False  # unlike a factorisation, no new hierarchy could solve it
        self._reuse.old_one_failed()
        self._renew()
        return True

    def negative_eigenvalues(self) -> int:
        if not self._reuse.is_fresh or not self.counts_inertia:
            return 0
        if self._negatives is None:
            expected = self._multipliers.negatives if self._multipliers else 0
            self._negatives = max(factors.negative_pivots(self._pc) - expected, 0)
            if self._negatives:
                self._reuse.discard()  # an indefinite factor is no preconditioner for later
        return self._negatives

    def is_definite(self) -> bool | None:
        if self.counts_inertia and not self._reuse.is_fresh:
            self._renew()
        self._ksp.setUp()
        self._pc.setUp()
        return not self.negative_eigenvalues() if self.counts_inertia else None
