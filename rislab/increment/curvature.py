"""The least curvature of an increment: `min xᵀHx / ‖x‖²_V` over its free unknowns.

Equilibrium fields have next to no weight in the norm, so the minimum puts them in equilibrium. A
factorisation proves the sign by its inertia, and Lanczos finds the value and the mode. Multigrid
has no inertia. There LOBPCG finds the value, from a start with a share of every mode.
"""

import math
from functools import cached_property

import numpy as np

from rislab.increment.eigen import Accuracy, Mode, Operator, by_lanczos, by_lobpcg
from rislab.increment.subproblem import Iterate, Subproblem
from rislab.increment.tangent import Tangent
from rislab.system import constants as c
from rislab.system.engine import Blocks
from rislab.system.ranks import Vector


class Curvature:
    """What the examinations of one run share."""

    def __init__(self, tangent: Tangent, noise: Vector) -> None:
        self.tangent, self.noise = tangent, noise
        self.last: Mode | None = None
        self.fall = 0.0  # of its curvature, from the one before
        self._draws = 0

    def new_noise(self) -> Vector:
        """A mode that one draw happens to miss is in the next."""
        self._draws += 1
        mixed = self.noise * (1000 + self._draws % 1000)
        return mixed - np.rint(mixed)


class Examination:
    """Of one iterate. It holds until the engine is used for something else."""

    def __init__(
        self, curvature: Curvature, problem: Subproblem, iterate: Iterate, outdated: Vector | None
    ) -> None:
        """A Hessian that was assembled at `outdated` belongs to another time."""
        self._shared, self._problem, self.iterate = curvature, problem, iterate
        self._tangent = tangent = curvature.tangent
        self._engine, self._ranks, metric = tangent.engine, tangent.ranks, problem.metric
        rounding = 4 * c.ROUNDING * tangent.diagonal * np.abs(iterate.x)
        self._free, self._blocks = problem.dissipation.sliding(
            iterate.v, iterate.gradient, problem.limits, rounding
        )
        self._count, self._states = self._ranks.sum(
            np.count_nonzero(self._free), np.count_nonzero(self._free & metric.measured)
        )
        self._definite: bool | None = True
        if not self._count:
            return
        # Newton's last Hessian will do if it is from next door, and the sign is far from changing.
        reuses = (
            curvature.last is not None and tangent.x is not outdated and self._is_near(tangent.x)
        )
        if reuses:
            self._factorise()
            assert curvature.last is not None
            before = curvature.last.curvature
            clear = self._definite is not False and self._states > 0
            reuses = clear and self.value + iterate.multiplier > abs(self.value - before)
        if not reuses:
            self.__dict__.pop("_least", None)
            tangent.assemble(problem, iterate.x)
            self._factorise()
        tangent.stale = True  # the next solve then makes the one that serves both

    def _is_near(self, x: Vector | None) -> bool:
        iterate, unit = self.iterate, self._tangent.unit
        if x is None or iterate.norm == 0:
            return False
        gap, move = (x - iterate.x) / unit, iterate.v / unit
        gap_squared, move_squared = self._ranks.sum(gap @ gap, move @ move)
        return gap_squared <= c.NEAR**2 * move_squared

    def _factorise(self) -> None:
        tangent, problem, metric = self._tangent, self._problem, self._problem.metric
        if not all(tangent.block_stiffness):
            tangent.scales(problem, self.iterate, 0.0)
        typical = 1 / tangent.unit**2
        faults, stiffness, volume = self._ranks.sum(
            not tangent.is_finite, typical @ metric.measured, metric.diagonal.sum()
        )
        if faults:
            self._states, self._definite = math.nan, True
            return
        self._typical = stiffness / volume
        weight = (c.EQUILIBRIUM_MASS if self._states else 1.0) / self._typical
        self._added_mass = weight * typical * ~metric.measured
        damping = (c.FLAT + problem.slack) * np.where(
            tangent.diagonal > 0, tangent.diagonal, typical
        )
        self._diagonal = damping + problem.dissipation.hardness(self.iterate.v)
        self._scale = tangent.unit * self._free
        self._blocks = [_capped(each, tangent.unit) for each in self._blocks]
        self._definite = self._set_shift(self.iterate.multiplier)

    def _set_shift(self, shift: float) -> bool | None:
        scale, self._shift = self._scale, shift
        added = np.where(self._free, (self._diagonal + shift * self._added_mass) * scale**2, 1.0)
        self._tangent.set_jacobian(self._problem.metric, shift, scale, added, self._blocks)
        return self._engine.is_definite()

    @cached_property
    def is_saddle(self) -> bool:
        """Whether the objective curves down in a direction that the ball allows."""
        multiplier = self.iterate.multiplier
        if self._definite or (self._definite is None and self._least.curvature >= -multiplier):
            return False
        if multiplier == 0:
            return True
        # The sphere leaves no direction to a single unknown.
        if self._count <= 1 or self._lowest_allowed(c.FOR_SIGN).curvature >= -multiplier:
            return False
        return self.way_down.curvature < -multiplier

    @property
    def value(self) -> float:
        """Infinite if no state is free, and NaN if the Hessian is not finite."""
        if not self._states > 0:
            return math.inf if self._states == 0 else math.nan
        return self._least.curvature

    @cached_property
    def way_down(self) -> Mode:
        return self._lowest_allowed(c.FOR_LEAVING)

    def _lowest_allowed(self, accuracy: Accuracy) -> Mode:
        """The lowest mode, along the sphere if that holds the iterate. No earlier mode sways it."""
        if not self._engine.is_exact and self._shift < -2 * self._least.curvature:
            self._set_shift(max(self.iterate.multiplier, -2 * self._least.curvature))
        self._make_definite()
        inverse: Operator = self._precondition
        if self.iterate.multiplier > 0:
            normal = self.iterate.normal
            response = self._precondition(normal)
            (compliance,) = self._ranks.sum(normal @ response)

            def inverse(force: Vector) -> Vector:
                x = self._precondition(force)
                return x - self._ranks.sum(normal @ x)[0] / compliance * response

        noise = self._weighted(self._shared.noise)
        mode = self._lowest(noise, inverse, accuracy)
        (leaning,) = self._ranks.sum(mode.shape @ noise)
        return Mode(mode.curvature, math.copysign(1.0, leaning) * mode.shape)

    @cached_property
    def _least(self) -> Mode:
        self._make_definite()
        force, last = self._weighted(self._shared.new_noise()), self._shared.last
        if last is not None:
            force = c.FRESH_SHARE * force + self._mass(last.shape * self._free)
        mode = self._lowest(force, self._precondition, self._accuracy(last))
        self._shared.fall = 0.0 if last is None else last.curvature - mode.curvature
        self._shared.last = mode
        return mode

    def _accuracy(self, last: Mode | None) -> Accuracy:
        if self._definite is None:
            return c.FOR_SIGN
        if last is None:
            return c.FOR_SIGN if self._engine.is_exact else c.FOR_NEW_MODE
        # Where it falls fast, another mode may be overtaking, and the start has little of that.
        if not self._shift and last.curvature < c.STEPS_TO_ZERO * self._shared.fall:
            return c.FOR_NEW_MODE
        return c.FOR_REPORT if self._engine.is_exact else c.FOR_ITERATED_REPORT

    def _make_definite(self) -> None:
        """Shift until the lowest eigenvalue is the one nearest to the shift."""
        if self._definite is False and self._shift == self.iterate.multiplier:
            least = max(self.iterate.multiplier, c.LEAST_SHIFT * self._typical)
            any(self._set_shift(least * 4.0**k) is not False for k in range(1, 2 * c.MAX_HALVINGS))

    def _weighted(self, noise: Vector) -> Vector:
        """A force with a like share of each mode."""
        return noise * np.sqrt(self._problem.metric.diagonal + self._added_mass) * self._free

    def _mass(self, x: Vector) -> Vector:
        """For an `x` that is zero wherever it is not free."""
        return self._problem.metric.apply(x) + self._added_mass * x

    def curve(self, x: Vector) -> Vector:
        """The second derivative of the energy and the dissipation, applied to `x`."""
        product = self._engine.curve(x) + self._diagonal * x
        for nodes, matrices in self._blocks:
            product[nodes] += np.einsum("nij,nj->ni", matrices, x[nodes])
        return product

    def _shifted_curve(self, x: Vector) -> Vector:
        """With the shift times the mass, and on the free unknowns alone."""
        unit = self._tangent.unit
        return self._engine.times(x / unit) / unit

    def _precondition(self, force: Vector) -> Vector:
        self._ranks.work.curvature_iterations += 1
        return self._engine.precondition(force * self._scale) * self._scale

    def _lowest(self, force: Vector, inverse: Operator, accuracy: Accuracy) -> Mode:
        start, shift = inverse(force), self._shift
        if not self._engine.is_exact:
            operators = self._shifted_curve, self._mass
            return by_lobpcg(start, operators, inverse, shift, accuracy, self._ranks)
        return by_lanczos(start, inverse, self._mass, shift, accuracy, self._ranks)


def _capped(blocks: Blocks, unit: Vector) -> Blocks:
    """R's curvature grows without bound as a move shrinks. Its rounding must not hide H."""
    nodes, matrices = blocks
    sizes = c.TOLERANCE * np.einsum("nii,ni->n", matrices, unit[nodes] ** 2)
    return Blocks(nodes, matrices / np.maximum(sizes, 1.0)[:, None, None])
