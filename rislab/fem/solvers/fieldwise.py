"""Conjugate gradients with the block preconditioner, and a direct solve where they stall."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from rislab.fem.solvers import factors, options
from rislab.fem.solvers.blocks import BlockPreconditioner
from rislab.fem.solvers.linear import Linear, Reason
from rislab.fem.solvers.multigrid.fallback import WithFallback
from rislab.fem.solvers.reuse import FACTOR_COST, LONGEST_SPELL, MULTIGRID_COST, Reuse
from rislab.system.engine import Border
from rislab.system.ranks import Mask, Ranks, Vector, Work

_SCATTER = 1.3  # of the counts of iterations, with a preconditioner of any age
_STALLED = 60  # iterations a digit


class Fieldwise(Linear):
    """On a border the iteration stays on it, and so asks for no definiteness across it."""

    borders = True

    def __init__(self, jacobian: Any, blocks: BlockPreconditioner, ranks: Ranks) -> None:
        self.operators, self.defaults = (jacobian, jacobian), {}
        cost = 2 * MULTIGRID_COST if blocks.equilibrium.is_multigrid else FACTOR_COST // 2
        self._blocks, self._ranks, self._reuse = blocks, ranks, Reuse(cost, _SCATTER)
        self._border: Border | None = None
        self._marks: Mask | None = None
        # After each further stall, the direct solver serves twice as many Jacobians.
        self._direct_left, self._direct_run = 0, 0
        self._renewals_seen, self._random = 0, np.random.default_rng(ranks.rank)

    def attach(self, ksp: Any, pc: Any, defaults: options.Defaults, work: Work) -> None:
        super().attach(ksp, pc, defaults, work)
        self.finds_curvature = options.keeps_blocks_definite(defaults.prefix)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # it leaves out the force across a border
        pc.setType("python")
        pc.setPythonContext(self)

    def apply(self, _pc: Any, rhs: Any, result: Any) -> None:
        """PETSc calls this."""
        force = np.array(rhs.array_r)
        solution = self._blocks.apply(force)
        if self._border is not None:
            (across,) = self._ranks.sum(self._border.normal @ solution)
            solution -= across / self._compliance * self._response
        result.array_w[:] = solution

    def focus(self, marks: Mask | None) -> None:
        self._marks = marks
        if not self._direct_left:
            self._blocks.focus(marks)

    def update(self, scale: Vector, hessian_is_new: bool) -> None:
        self._scale, self._border = scale, None
        self._note_renewal()  # by the other engine
        if self._direct_left:
            self._direct_left -= 1
            if not self._direct_left:
                self._blocks.focus(self._marks)
        if self._direct_left:
            self._work.factorisations += 1
        elif self._reuse.wants_renewal(False):
            self._renew()
        self._blocks.update(scale)

    def _renew(self) -> None:
        self._work.factorisations += 1
        self._blocks.renew(self._scale)
        self._note_renewal()

    def _note_renewal(self) -> None:
        equilibrium = self._blocks.equilibrium
        if self._renewals_seen != equilibrium.renewals:
            self._renewals_seen = equilibrium.renewals
            self._reuse.renewed()
            if equilibrium.negatives:
                self._reuse.discard()

    @property
    def _may_give_way(self) -> WithFallback | None:
        """Only a solve for the equilibrium fields alone shows what their multigrid is worth."""
        fallback = None if self._blocks.has_states else self._blocks.equilibrium.fallback
        return fallback if fallback and fallback.patience < np.inf else None

    def _patience(self) -> float:
        if not self._reuse.is_fresh and not self._direct_left:
            return super()._patience()
        if self._may_give_way:
            return round(self._may_give_way.patience * self._digits)
        return round(_STALLED * self._digits) if self._blocks.fits_whole else np.inf

    def right_hand_side(self, rhs: Vector, border: Border | None) -> Vector:
        self._border, self._rhs = None, rhs
        if border is None:
            return rhs
        self._response = response = self._blocks.apply(border.normal)
        (self._compliance,) = self._ranks.sum(border.normal @ response)
        if not abs(self._compliance) > 0:  # no free unknown leaves the border
            return rhs
        self._border = border
        self._start = border.offset / self._compliance * response
        self._pushed = self._blocks.product(response)
        remainder = rhs - border.offset / self._compliance * self._pushed
        (across,) = self._ranks.sum(remainder @ response)
        return remainder - across / self._compliance * border.normal

    def solution(self, found: Any) -> Vector:
        solution = super().solution(found)
        if self._border is not None:
            solution += self._start
            (across,) = self._ranks.sum(self._rhs @ self._response - solution @ self._pushed)
            self._border.reaction = across / self._compliance
        return solution

    def improve(self) -> bool:
        if self._direct_left or self._is_indefinite():
            return False
        if not self._reuse.is_fresh:
            self._renew()
        elif self._may_give_way:
            self._may_give_way.give_way()
            self._renew()
        elif self._blocks.fits_whole:
            self._reuse.discard()
            self._direct_run = self._direct_left = min(2 * self._direct_run + 1, LONGEST_SPELL)
            self._work.factorisations += 1
            self._blocks.focus_on_all()
        else:
            self._reuse.discard()
            return False
        self._blocks.update(self._scale)
        return True

    def _is_indefinite(self) -> bool:
        """Whether the last solve has shown that of the matrix, and not of the preconditioner."""
        breakdown = self._ksp.getConvergedReason() == Reason.DIVERGED_INDEFINITE_MAT
        return breakdown or self.negative_eigenvalues() > 0

    def negative_eigenvalues(self) -> int:
        leaves_border = self._border is not None and self._compliance < 0
        equilibrium = 0 if self._direct_left else self._blocks.equilibrium.negatives
        return max(self._blocks.negatives_on_patch - leaves_border, equilibrium)

    def is_definite(self) -> bool | None:
        """Conjugate gradients that meet no negative curvature shrink no force along a mode of it.

        A random force has a share of each mode, so if they solve for it, there is none. That takes
        a definite preconditioner, which the pivots of its factors tell.
        """
        self._border, self.counts_inertia = None, bool(self._direct_left)
        self._pc.setUp()
        if self.negative_eigenvalues() or self.counts_inertia:
            return not self.negative_eigenvalues()
        if not self.finds_curvature:
            return None
        self.aim_at(factors.LEAST_SHARE, own=True)
        self._work.curvature_iterations += (
            count := factors.solve_for_noise(self._ksp, self._random)
        )
        if self._ksp.getConvergedReason() > 0:
            self._reuse.succeeded(count, self._digits)
            return True
        if self._is_indefinite():
            return False
        return self.is_definite() if self.improve() else None
