"""The Newton engine for problems in R^n: dense matrices and a plain loop."""

from collections.abc import Callable, Sequence

import numpy as np

from rislab.errors import StepFailure
from rislab.system.constants import MAX_ITERATIONS, TOLERANCE
from rislab.system.engine import Blocks, Border, Iteration
from rislab.system.ranks import EPS, Vector, Work


class DenseEngine:
    stale_contraction = -1.0  # the Hessian is cheap beside its decomposition: always renew it
    borders, is_exact = False, True

    def __init__(self, hessian: Callable[[Vector], Vector], metric: Vector, work: Work) -> None:
        self._hessian_at, self._metric, self._work = hessian, metric, work

    def assemble_hessian(self, x: Vector) -> Vector:
        self._work.hessians += 1
        # Without an infinite curvature the step is too long, which the line search mends.
        self._hessian = np.nan_to_num(self._hessian_at(x), posinf=0.0, neginf=0.0)
        return np.diag(self._hessian)

    def curve(self, v: Vector) -> Vector:
        return self._hessian @ v

    def set_jacobian(
        self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]
    ) -> None:
        self._work.factorisations += 1
        jacobian = np.outer(scale, scale) * (self._hessian + shift * self._metric)
        for groups, matrices in blocks:
            jacobian[groups[:, :, None], groups[:, None, :]] += matrices
        self._values, self._vectors = np.linalg.eigh(jacobian + np.diag(diagonal))

    def times(self, x: Vector) -> Vector:
        return self._vectors @ (x @ self._vectors * self._values)

    def solve(self, rhs: Vector, border: Border | None = None) -> Vector | None:
        self._work.linear_iterations += 1
        sizes = np.abs(self._values)
        if sizes.min() <= EPS * sizes.max():
            return None
        return self.precondition(rhs)

    def negative_eigenvalues(self) -> int:
        return int(np.count_nonzero(self._values < 0))

    def is_definite(self) -> bool:
        return bool(self._values[0] > 0)

    def precondition(self, rhs: Vector) -> Vector:
        return self._vectors @ (rhs @ self._vectors / self._values)

    def iterate(self, descent: Iteration) -> None:
        for _ in range(MAX_ITERATIONS):
            if descent.error <= TOLERANCE:
                return
            descent.advance(self.solve(descent.linearise()))
        if not descent.error <= TOLERANCE:
            raise StepFailure(
                f"Newton's method did not converge in {MAX_ITERATIONS} iterations. "
                "Check that hessian is the derivative of gradient"
            )
