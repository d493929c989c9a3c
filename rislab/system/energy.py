"""The energy, as the solver asks for it. Vectors hold the unknowns that this rank owns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rislab.system.engine import Engine
from rislab.system.ranks import Ranks, Vector

type Evaluation = tuple[Vector, float, Vector]
"""The unknowns, this rank's share of their energy, and its gradient."""


@dataclass(frozen=True, slots=True)
class Point:
    """`x` holds the state, then the equilibrium fields."""

    t: float
    x: Vector
    energy: float
    gradient: Vector

    @classmethod
    def of(cls, t: float, evaluation: Evaluation, ranks: Ranks) -> "Point":
        """Its energy is NaN unless the gradient is finite too."""
        x, share, gradient = evaluation
        energy, faults = ranks.sum(share, np.count_nonzero(~np.isfinite(gradient)))
        return cls(t, x, math.nan if faults else energy, gradient)


def time_at(start: Point, end: Point, share: float) -> float:
    return min(start.t + share * (end.t - start.t), end.t)


class Landscape(NamedTuple):
    """An energy as a function of the unknowns alone."""

    evaluate: Callable[[Vector], tuple[float, Vector]]
    """This rank's share of it, and the gradient."""
    assemble: Callable[[Engine, Vector], Vector] = lambda engine, x: engine.assemble_hessian(x)
    """Gives its Hessian to an engine, and returns the diagonal."""
    settle: Callable[[Vector, float], Evaluation] | None = None
    """As `Energy.reach`, if there are equilibrium fields."""
    must_settle: bool = False
    """Whether its values compare only where those fields are at rest."""


class Energy(ABC):
    degree: float = math.inf
    """Of the gradient as a polynomial along a step, if it is known to be one."""
    has_equilibrium_fields = False
    has_multipliers = False
    """Whether it is greatest in some of those, so that their equilibrium is a saddle."""
    has_chart = False
    """Whether the unknowns mean something only near the last accepted point, as in contact."""
    remembers = False
    """Whether it depends on the way from the last accepted point."""

    @property
    def can_snap(self) -> bool:
        """Whether equilibrium fields can be followed downhill."""
        return self.has_equilibrium_fields and not self.has_multipliers

    @abstractmethod
    def landscape(self, t: float, end: Vector) -> Landscape:
        """At time `t`, with the history of a step that ends at `end`."""

    @abstractmethod
    def reach(self, t: float, x: Vector, reduction: float = 0.0) -> Evaluation:
        """Step to `x`, apply the Dirichlet values, and bring the equilibrium fields to rest.

        It is enough to shrink their imbalance by the factor `reduction`, so at 1 they stay.
        """

    def along(self, start: Point, end: Point, share: float, x: Vector) -> Vector:
        """The point of a step's chord at that share, whose unknowns are `x` on a straight line."""
        return x

    def admit(self, start: Point, end: Point, shares: Sequence[float]) -> None:  # noqa: B027
        """Raise `StepFailure` if no step may go this way. The `shares` resolve the loads."""

    @abstractmethod
    def load_changes(self, points: Sequence[Point]) -> Vector:
        """Entry i, j is this rank's share of what the loads of point i add at point j.

        A Dirichlet value adds its change times its reaction.
        """

    def history_changes(self, points: Sequence[Point]) -> Vector:
        """The same for the accumulated quantities."""
        return np.zeros((len(points), len(points)))
