"""The increment problem: make `E(x + v) + R(v)` stationary over `‖v‖_V ≤ radius`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rislab.system.metric import Metric
from rislab.system.resistance import Limits, Resistance, clip
from rislab.system.team import Team, Vector

# Rounds of "scale up, then clip to the bounds" before settling for a point inside the ball.
_RETRACTION_ROUNDS = 8

type Evaluate = Callable[[Vector], tuple[float, Vector]]
"""Maps a state to this rank's share of the energy, and to the gradient."""

type Settle = Callable[[Vector], tuple[Vector, float, Vector]]
"""As `Evaluate`, but first brings the further fields into equilibrium, and returns them too."""


@dataclass(frozen=True, slots=True)
class Iterate:
    """An admissible increment `v`, with all that is known at `x = origin + v`."""

    v: Vector
    x: Vector
    energy: float
    gradient: Vector
    dissipated: float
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

    evaluate: Evaluate
    origin: Vector
    resistance: Resistance
    metric: Metric
    radius: float
    team: Team
    settle: Settle | None = None
    slack: Vector | float = 0.0
    """A share of the Jacobian's diagonal to add, where a solution need not be unique."""
    least_multiplier: float = 0.0
    """At −∞, an iterate that is on the sphere stays there."""

    @cached_property
    def limits(self) -> Limits:
        return self.resistance.limits(self.origin)

    def within(self, radius: float) -> "Subproblem":
        """The same in another ball."""
        problem = copy.copy(self)
        vars(problem).update(radius=radius, limits=self.limits)
        return problem

    def at_rest(self, energy: float, gradient: Vector) -> Iterate:
        """The iterate `v = 0`, whose energy and gradient the caller knows."""
        zero = np.zeros_like(self.origin)
        residual = self.resistance.shortest(zero, gradient, self.limits)
        return Iterate(zero, self.origin, energy, gradient, 0.0, 0.0, False, 0.0, zero, residual)

    def at(self, v: Vector, on_sphere: bool, settled: bool = False) -> Iterate:
        x = self.resistance.move(self.origin, v)
        if settled and self.settle is not None:
            x, energy_share, gradient = self.settle(x)
            v = np.where(self.metric.measured, v, x - self.origin)
        else:
            energy_share, gradient = self.evaluate(x)
        dissipated_share, slope = self.resistance.value_and_slope(v)
        normal = self.metric.apply(v)
        shares = [energy_share, dissipated_share, normal @ v]
        if on_sphere:
            # The multiplier that best balances the forces on the nodes that slide.
            least, greatest = self.limits
            sliding = (v != 0) & (v > least) & (v < greatest)
            weight = normal * self.metric.inverse_diagonal * sliding
            shares += [-(gradient + slope) @ weight, normal @ weight]
        energy, dissipated, norm_squared, *fit = self.team.sum(*shares)

        multiplier, force = 0.0, gradient
        if on_sphere:
            multiplier = max(fit[0] / fit[1], self.least_multiplier) if fit[1] > 0 else 0.0
            force = gradient + multiplier * normal
        norm = self.radius if on_sphere else math.sqrt(max(norm_squared, 0.0))
        residual = self.resistance.shortest(v, force, self.limits)
        return Iterate(
            v, x, energy, gradient, dissipated, norm, on_sphere, multiplier, normal, residual
        )

    def retract(self, v: Vector, limits: Limits, to_sphere: bool) -> tuple[Vector, bool]:
        """Clip `v`, and scale it into the ball or onto its sphere. Says if it is on the sphere."""
        v = clip(v, *limits)
        if self.radius == math.inf:
            return v, False
        target = self.radius**2
        norm_squared, bounded = self.team.sum(v @ self.metric.apply(v), self.resistance.bounded)
        if norm_squared <= 0 or (norm_squared < target and not to_sphere):
            return v, False
        if not bounded:
            return v * math.sqrt(target / norm_squared), True
        for _ in range(_RETRACTION_ROUNDS):
            # Nodes on a bound stay there, or the active set would never settle.
            capped = (v == limits[0]) | (v == limits[1])
            fixed, rest = v * capped, v * ~capped
            pushed = self.metric.apply(fixed)
            a, b, c = self.team.sum(rest @ self.metric.apply(rest), rest @ pushed, fixed @ pushed)
            norm_squared = a + 2 * b + c
            inside = norm_squared < target
            if inside and not (to_sphere and a > 0 and c < target):
                return v, False
            if a <= 0 or c >= target:
                return v * math.sqrt(target / norm_squared), True
            scaled = fixed + (math.sqrt(b * b + a * (target - c)) - b) / a * rest
            v = clip(scaled, *limits)
            if not self.team.sum(np.count_nonzero(v != scaled))[0]:
                return v, True
        return self.retract(v, limits, to_sphere=False)
