"""The Hessian of an increment, and the scales that make its linear algebra free of units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rislab.increment.subproblem import Iterate, Subproblem
from rislab.system.engine import TOLERANCE, Engine
from rislab.system.team import EPS, Indices, Team, Vector


class Scales(NamedTuple):
    force: float  # the residual is measured against it
    rounding: float  # of the energy
    by_hessian: bool  # whether that had a say: by changing a unit, or by hiding forces in rounding


class Tangent:
    """The Hessian that an engine holds from one solve to the next, and a unit for each unknown."""

    def __init__(
        self,
        engine: Engine,
        team: Team,
        size: int,
        blocks: Sequence[slice | Indices] = (slice(None),),
    ) -> None:
        """Each of the `blocks` picks the unknowns of one physical unit."""
        self.engine, self.team = engine, team
        self.blocks = blocks
        self.diagonal, self.unit = np.zeros(size), np.ones(size)
        self.stale = True
        self.x: Vector | None = None  # where it was assembled
        self.is_finite = True
        self._block_stiffness = [0.0] * len(blocks)

    def assemble(self, x: Vector) -> None:
        self.diagonal = np.abs(self.engine.assemble_hessian(x))
        # An infinite curvature, as of |z|^1.5 at zero, gives no scale.
        finite = np.isfinite(self.diagonal)
        self.is_finite = bool(finite.all())
        self.diagonal[~finite] = 0.0
        self.x, self.stale = x, False

    @property
    def has_units(self) -> bool:
        return all(self._block_stiffness)

    def scales(self, problem: Subproblem, rest: Iterate, shift: float) -> Scales:
        """Fit the units to `H + shift·V`, and find the scales of an increment from `rest`."""
        stiffness = self.diagonal + shift * problem.metric.diagonal
        # Equilibrium fields have no threshold, so their reactions set the scale.
        forces = problem.resistance.magnitude + np.abs(
            np.where(problem.metric.measured, rest.residual, rest.gradient)
        )
        terms = self.diagonal * np.abs(rest.x)
        shares: list[Any] = [(terms + forces) @ np.abs(rest.x)]
        for block in self.blocks:
            part, gross = forces[block], terms[block]
            shares += [len(part), stiffness[block].sum(), part @ part, gross @ gross]
        energy_terms, *sums = self.team.sum(*shares)

        before = list(self._block_stiffness)
        force_squared = gross_squared = count = 0.0
        for i, block in enumerate(self.blocks):
            size, total, block_force, block_gross = sums[4 * i : 4 * i + 4]
            mean = total / size if total > 0 else 1.0
            # Units change seldom, since a change spoils the preconditioner.
            if not 0.03 < self._block_stiffness[i] / mean < 30:
                self._block_stiffness[i] = mean
                self.unit[block] = mean**-0.5
            force_squared += block_force / self._block_stiffness[i]
            gross_squared += block_gross / self._block_stiffness[i]
            count += size
        force = max(math.sqrt(force_squared), 16 * EPS * math.sqrt(gross_squared) / TOLERANCE)
        rounding = EPS * ((32 + count / 4) * abs(rest.energy) + 32 * energy_terms)
        by_hessian = before != self._block_stiffness or force > 10 * math.sqrt(force_squared)
        return Scales(force, rounding, by_hessian)

    def size(self, force: Vector) -> float:
        """A norm in which all fields count alike."""
        scaled = force * self.unit
        return math.sqrt(self.team.sum(scaled @ scaled)[0])
