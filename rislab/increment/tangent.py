"""The Hessian of an increment, and the scales that make its linear algebra free of units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system import constants as c
from rislab.system.engine import Blocks, Engine
from rislab.system.metric import Metric
from rislab.system.ranks import EPS, Indices, Ranks, Vector


class Scales(NamedTuple):
    force: float  # the residual is measured against it
    weights: Vector  # on the residual: the units, and more where a threshold is far below `force`
    rounding: float  # of the energy
    by_hessian: bool  # whether that had a say: by changing a unit, or by hiding forces in rounding


class Tangent:
    """The Hessian that an engine holds from one solve to the next, and a unit for each unknown."""

    def __init__(
        self,
        engine: Engine,
        ranks: Ranks,
        size: int,
        blocks: Sequence[slice | Indices] = (slice(None),),
    ) -> None:
        """Each of the `blocks` picks the unknowns of one physical unit."""
        self.engine, self.ranks, self._blocks = engine, ranks, blocks
        self.diagonal, self.unit = np.zeros(size), np.ones(size)
        self.stale = self.is_finite = True
        self.x: Vector | None = None  # where it was assembled
        self.block_stiffness = [0.0] * len(blocks)

    def assemble(self, problem: Subproblem, x: Vector) -> None:
        self.diagonal = np.abs(problem.landscape.assemble(self.engine, x))
        # An infinite curvature, as of |z|^1.5 at zero, gives no scale.
        finite = np.isfinite(self.diagonal)
        self.is_finite = bool(finite.all())
        self.diagonal[~finite] = 0.0
        self.x, self.stale = x, False

    def set_jacobian(
        self, metric: Metric, shift: float, scale: Vector, diagonal: Vector, blocks: list[Blocks]
    ) -> None:
        """As the engine's, but for any `metric`, and with `blocks` that are not scaled yet."""
        if not metric.in_engine:
            shift, diagonal = 0.0, diagonal + shift * metric.diagonal * scale**2
        scaled = [Blocks(g, m * scale[g][:, :, None] * scale[g][:, None, :]) for g, m in blocks]
        self.engine.set_jacobian(scale, shift, diagonal, scaled)

    def scales(self, problem: Subproblem, at: Iterate, shift: float) -> Scales:
        """Fit the units to `H + shift·V`, and find the scales of an increment from `at`."""
        stiffness = self.diagonal + shift * problem.metric.diagonal
        # A force that its threshold or its bound holds sets no scale. A reaction does.
        acts = (at.residual != 0) | (at.v != 0) | ~problem.metric.measured
        forces, terms = np.abs(at.gradient) * acts, self.diagonal * np.abs(at.x)
        shares: list[Any] = [(terms + np.abs(at.gradient)) @ np.abs(at.x)]
        for block in self._blocks:
            part, gross = forces[block], terms[block]
            shares += [len(part), stiffness[block].sum(), part @ part, gross @ gross]
        energy_terms, *sums = self.ranks.sum(*shares)

        before = list(self.block_stiffness)
        force_squared = gross_squared = count = 0.0
        for i, block in enumerate(self._blocks):
            size, total, block_force, block_gross = sums[4 * i : 4 * i + 4]
            mean = total / size if total > 0 else 1.0
            if not 1 / c.UNIT_DRIFT < self.block_stiffness[i] / mean < c.UNIT_DRIFT:
                self.block_stiffness[i] = mean
                self.unit[block] = mean**-0.5
            force_squared += block_force / self.block_stiffness[i]
            gross_squared += block_gross / self.block_stiffness[i]
            count += size
        force = max(math.sqrt(force_squared), c.ROUNDING * math.sqrt(gross_squared) / c.TOLERANCE)
        threshold = problem.dissipation.threshold
        own = np.where(threshold > 0, c.OWN_TOLERANCE * threshold + c.ROUNDING * terms, np.inf)
        weights = np.clip(c.TOLERANCE * force / own, self.unit, c.MAX_CONTRAST * self.unit)
        rounding = 2 * c.ROUNDING * (abs(at.energy) + energy_terms) + EPS * count / 4 * abs(
            at.energy
        )
        by_hessian = before != self.block_stiffness or force > 10 * math.sqrt(force_squared)
        return Scales(force, weights, rounding, by_hessian)

    def size(self, force: Vector) -> float:
        """A norm in which all fields count alike."""
        return self.ranks.norm(force, self.unit**2)
