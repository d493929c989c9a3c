"""The increment problem: make `E(x + v) + R(v)` stationary over `‖v‖_V ≤ radius`."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rislab.system.constants import GUESS_REDUCTION, MAX_HALVINGS
from rislab.system.energy import Evaluation, Landscape
from rislab.system.linearisation import Limits
from rislab.system.metric import Metric
from rislab.system.nodal import NodalDissipation, clip
from rislab.system.ranks import Ranks, Vector


@dataclass(frozen=True, slots=True)
class Iterate:
    """An admissible increment `v`, with all that is known at `x = origin + v`."""

    v: Vector
    x: Vector
    energy: float
    gradient: Vector
    dissipated: float
    slope: Vector  # of R, where it moves
    norm: float
    on_sphere: bool
    multiplier: float
    normal: Vector  # V v
    residual: Vector  # the shortest element of gradient + multiplier·V v + ∂R(v)

    @property
    def objective(self) -> float:
        return self.energy + self.dissipated


@dataclass(frozen=True)
class Subproblem:
    """The objective and the admissible set of one increment."""

    landscape: Landscape
    origin: Vector
    dissipation: NodalDissipation
    metric: Metric
    ranks: Ranks
    radius: float = math.inf
    slack: Vector | float = 0.0
    least_multiplier: float = 0.0
    """At −∞, an iterate that is on the sphere stays there."""

    @cached_property
    def limits(self) -> Limits:
        return self.dissipation.box.limits(self.origin)

    def within(self, radius: float) -> "Subproblem":
        """The same in another ball."""
        problem = copy.copy(self)
        vars(problem).update(radius=radius, limits=self.limits)
        return problem

    def pushed(self, force: Vector, x: Vector) -> "Subproblem":
        """The same with a further force, which has done no work at `x`."""

        def evaluate(y: Vector) -> tuple[float, Vector]:
            share, gradient = self.landscape.evaluate(y)
            return share - float(force @ (y - x)), gradient - force

        def settle(y: Vector, reduction: float) -> Evaluation:
            assert self.landscape.settle is not None
            y, share, gradient = self.landscape.settle(y, reduction)
            return y, share - float(force @ (y - x)), gradient - force

        settles = self.landscape.settle and settle
        return replace(self, landscape=self.landscape._replace(evaluate=evaluate, settle=settles))

    def at_rest(self, energy: float, gradient: Vector) -> Iterate:
        """The iterate `v = 0`, whose energy and gradient the caller knows."""
        zero, x = np.zeros_like(self.origin), self.origin
        residual = self.dissipation.residual(zero, gradient, self.limits)
        return Iterate(zero, x, energy, gradient, 0.0, zero, 0.0, False, 0.0, zero, residual)

    def at(self, v: Vector, on_sphere: bool, settled: bool = False) -> Iterate:
        x = self.dissipation.box.move(self.origin, v)
        if (settled or self.landscape.must_settle) and self.landscape.settle is not None:
            x, energy_share, gradient = self.landscape.settle(x, GUESS_REDUCTION)
            v = np.where(self.metric.measured, v, x - self.origin)
        else:
            energy_share, gradient = self.landscape.evaluate(x)
        dissipated_share, slope = self.dissipation.value_and_slope(v, gradient)
        normal = self.metric.apply(v)
        shares = [energy_share, dissipated_share, normal @ v]
        if on_sphere:
            # The multiplier that best balances the forces on the nodes that slide.
            least, greatest = self.limits
            sliding = (v != 0) & (v > least) & (v < greatest)
            weight = normal * self.metric.inverse_diagonal * sliding
            shares += [-(gradient + slope) @ weight, normal @ weight]
        energy, dissipated, norm_squared, *fit = self.ranks.sum(*shares)

        multiplier, force = 0.0, gradient
        if on_sphere:
            multiplier = max(fit[0] / fit[1], self.least_multiplier) if fit[1] > 0 else 0.0
            force = gradient + multiplier * normal
        norm = self.radius if on_sphere else math.sqrt(max(norm_squared, 0.0))
        residual = self.dissipation.residual(v, force, self.limits)
        return Iterate(
            v, x, energy, gradient, dissipated, slope, norm, on_sphere, multiplier, normal, residual
        )

    def retract(self, v: Vector, limits: Limits, to_sphere: bool) -> tuple[Vector, bool]:
        """Clip `v`, and scale it into the ball or onto its sphere. Says if it is on the sphere."""
        v = clip(v, *limits)
        if self.radius == math.inf:
            return v, False
        target = self.radius**2
        norm_squared, bounded = self.ranks.sum(
            v @ self.metric.apply(v), self.dissipation.box.bounded
        )
        if norm_squared <= 0 or (norm_squared < target and not to_sphere):
            return v, False
        if not bounded:
            return v * math.sqrt(target / norm_squared), True
        for _ in range(MAX_HALVINGS):
            # Nodes on a bound stay there, or the active set would never settle.
            capped = (v == limits[0]) | (v == limits[1])
            fixed, rest = v * capped, v * ~capped
            pushed = self.metric.apply(fixed)
            a, b, c = self.ranks.sum(rest @ self.metric.apply(rest), rest @ pushed, fixed @ pushed)
            norm_squared = a + 2 * b + c
            inside = norm_squared < target
            if inside and not (to_sphere and a > 0 and c < target):
                return v, False
            if a <= 0 or c >= target:
                return v * math.sqrt(target / norm_squared), True
            scaled = fixed + (math.sqrt(b * b + a * (target - c)) - b) / a * rest
            v = clip(scaled, *limits)
            if not self.ranks.sum(np.count_nonzero(v != scaled))[0]:
                return v, True
        return self.retract(v, limits, to_sphere=False)
