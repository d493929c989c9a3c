"""The least curvature of an increment: `min xᵀHx / ‖x‖²_V` over its free unknowns.

Further fields have next to no weight in the norm, so the minimum puts them in equilibrium. A
factorisation proves the sign by its inertia, and LOBPCG finds the value and the mode. Multigrid
has no inertia. There the sign is that of the value, from a start with a share of every mode.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rislab.scaling import Tangent
from rislab.subproblem import Iterate, Subproblem
from rislab.team import EPS, Mask, Vector

_FLAT = 1e-13  # of the diagonal: a curvature that rounding can explain counts as positive
_FURTHER_WEIGHT = 1e-12
_FRESH_SHARE = 0.2  # of the start: the last mode alone can hide a lower one of another symmetry
_MAX_SHIFTS = 40


class _Accuracy(NamedTuple):
    error: float  # of the value, relative
    iterations: int


_FOR_REPORT, _FOR_SIGN, _FOR_LEAVING = (
    _Accuracy(3e-4, 60),
    _Accuracy(1e-6, 100),
    _Accuracy(1e-12, 300),
)


class Mode(NamedTuple):
    curvature: float
    shape: Vector


class Curvature:
    """What the examinations of one run share."""

    def __init__(self, tangent: Tangent, noise: Vector) -> None:
        self.tangent, self.noise = tangent, noise - 0.5
        self.last_shape: Vector | None = None
        self._draws = 0

    def new_noise(self) -> Vector:
        """A mode that one draw happens to miss is in the next."""
        self._draws += 1
        mixed = self.noise * (1000 + self._draws % 1000)
        return mixed - np.rint(mixed)


class Examination:
    """Of one iterate. It holds until the engine is used for something else."""

    def __init__(self, curvature: Curvature, problem: Subproblem, iterate: Iterate) -> None:
        self._shared, self._problem, self._iterate = curvature, problem, iterate
        self._tangent = tangent = curvature.tangent
        self._engine, self._team, metric = tangent.engine, tangent.team, problem.metric
        self._free = self._free_unknowns()
        self._count, self._states = self._team.sum(
            np.count_nonzero(self._free), np.count_nonzero(self._free & metric.measured)
        )
        self._definite: bool | None = True
        if not self._count:
            return
        tangent.assemble(iterate.x)
        if not tangent.has_units:
            tangent.scales(problem, iterate, 0.0)
        faults, stiffness, volume = self._team.sum(
            not tangent.is_finite, tangent.unit**-2 @ metric.measured, metric.diagonal.sum()
        )
        if faults:
            self._states = math.nan
            return
        self._typical = stiffness / volume
        weight = (_FURTHER_WEIGHT if self._states else 1.0) / self._typical
        self._further_mass = weight * tangent.unit**-2 * ~metric.measured
        self._damping = _FLAT * np.where(tangent.diagonal > 0, tangent.diagonal, tangent.unit**-2)
        self._definite = self._set_shift(iterate.multiplier)

    def _free_unknowns(self) -> Mask:
        """Those that slide, and those that nothing holds back in some direction."""
        problem, iterate = self._problem, self._iterate
        v, gradient, friction = iterate.v, iterate.gradient, problem.friction
        least, greatest = problem.limits
        rounding = 64 * EPS * self._tangent.diagonal * np.abs(iterate.x)
        loose = (np.abs(gradient + friction.up) <= rounding) & (v < greatest)
        loose |= (np.abs(gradient - friction.down) <= rounding) & (v > least)
        return loose | (((v != 0) | ~friction.kinked) & (v > least) & (v < greatest))

    def _set_shift(self, shift: float) -> bool | None:
        unit, self._shift = self._tangent.unit, shift
        added = (self._damping + shift * self._further_mass) * unit**2
        self._engine.set_jacobian(unit * self._free, shift, np.where(self._free, added, 1.0))
        return self._engine.is_definite()

    @cached_property
    def is_saddle(self) -> bool:
        """Whether the objective curves down in a direction that the ball allows."""
        multiplier = self._iterate.multiplier
        if self._definite or (self._definite is None and self._least.curvature >= -multiplier):
            return False
        if multiplier == 0:
            return True
        # The sphere leaves no direction to a single unknown.
        return self._count > 1 and self.way_down.curvature < -multiplier

    @property
    def value(self) -> float:
        """Infinite if no state is free, and NaN if the Hessian is not finite."""
        if not self._states > 0:
            return math.inf if self._states == 0 else math.nan
        return self._least.curvature

    @cached_property
    def way_down(self) -> Mode:
        """The lowest mode, along the sphere if that holds the iterate. No earlier mode sways it."""
        if self._definite is None:
            self._set_shift(max(self._iterate.multiplier, -2 * self._least.curvature))
        self._make_definite()
        project: Callable[[Vector], Vector] = np.asarray
        if self._iterate.multiplier > 0:
            normal = self._iterate.normal * self._free
            response = self._precondition(normal)
            (compliance,) = self._team.sum(normal @ response)

            def project(x: Vector) -> Vector:
                return x - self._team.sum(normal @ x)[0] / compliance * response

        noise = self._weighted(self._shared.noise)
        mode = self._lowest(project(self._precondition(noise)), project, _FOR_LEAVING)
        (leaning,) = self._team.sum(mode.shape @ noise)
        return Mode(mode.curvature, math.copysign(1.0, leaning) * mode.shape)

    @cached_property
    def _least(self) -> Mode:
        self._make_definite()
        start = self._precondition(self._weighted(self._shared.new_noise()))
        last = self._shared.last_shape
        if last is not None:
            last = last * self._free
            new, old = self._team.sum(start @ self._mass(start), last @ self._mass(last))
            start = _FRESH_SHARE * start / math.sqrt(new) + last / math.sqrt(old or 1.0)
        mode = self._lowest(
            start, np.asarray, _FOR_SIGN if self._definite is None or last is None else _FOR_REPORT
        )
        self._shared.last_shape = mode.shape
        return mode

    def _make_definite(self) -> None:
        """LOBPCG needs a positive preconditioner."""
        if self._definite is False and self._shift == self._iterate.multiplier:
            least = max(self._iterate.multiplier, 1e-7 * self._typical)
            any(self._set_shift(least * 4.0**k) for k in range(1, _MAX_SHIFTS))

    def _weighted(self, noise: Vector) -> Vector:
        """A force with a like share of each mode."""
        return noise * np.sqrt(self._problem.metric.diagonal + self._further_mass) * self._free

    def _mass(self, x: Vector) -> Vector:
        return (self._problem.metric.apply(x) + self._further_mass * x) * self._free

    def _precondition(self, force: Vector) -> Vector:
        self._team.work.curvature_iterations += 1
        unit = self._tangent.unit * self._free
        return self._engine.precondition(force * unit) * unit

    def _lowest(
        self, start: Vector, project: Callable[[Vector], Vector], accuracy: _Accuracy
    ) -> Mode:
        """LOBPCG. Each direction is kept with its products by the Hessian and the mass."""

        def with_products(x: Vector) -> Vector:
            curved = (self._engine.curve(x) + self._damping * x) * self._free
            return np.array([x, curved, self._mass(x)])

        mode = with_products(start)
        stiffness, mass = self._team.sum(*(mode[1:] @ mode[0]))
        value, mode = stiffness / mass, mode / math.sqrt(mass)
        basis = [mode]
        for _ in range(accuracy.iterations):
            residual = mode[1] - value * mode[2]
            search = with_products(project(self._precondition(residual)))
            space = np.array([mode, search, *basis[1:]])
            size = len(space)
            products = space.reshape(3 * size, -1) @ space[:, 0].T
            error, *entries = self._team.sum(residual @ search[0], *products.ravel())
            if not abs(error) > accuracy.error * abs(value + self._shift):
                break
            _, stiffnesses, masses = np.reshape(entries, (size, 3, size)).transpose(1, 0, 2)
            value, weights = _lowest_of_small(stiffnesses, masses)
            change = np.tensordot(weights[1:], space[1:], 1)
            mode = weights[0] * mode + change
            basis = [mode, change]
        return Mode(value, mode[0])


def _lowest_of_small(stiffness: Vector, mass: Vector) -> tuple[float, Vector]:
    """The lowest eigenpair of a small pencil, whose directions may be nearly dependent."""
    diagonal = np.diag(mass)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    sizes, axes = np.linalg.eigh(mass * np.outer(scale, scale))
    kept = sizes > 1e-10
    basis = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
    return float(values[0]), basis @ vectors[:, 0]
