"""The linear algebra that a back end supplies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rislab.errors import StepFailure
from rislab.system.ranks import Indices, Mask, Vector


class Blocks(NamedTuple):
    """Small symmetric matrices, each on a row of `groups`."""

    groups: Indices
    matrices: Vector


@dataclass(slots=True)
class Border:
    """A constraint `normal · y = offset`, which adds `reaction · normal` to `J y`."""

    normal: Vector
    offset: float
    reaction: float = math.inf  # until a solve has met the constraint


class Enough(StepFailure):
    """An iteration ends the engine's loop before it has converged, and nothing has failed."""


class Iteration(Protocol):
    """What an engine drives: Newton's method, on a system without units."""

    error: float  # the norm of `scaled_residual`
    border: Border | None  # of the last linearisation

    def scaled_residual(self) -> Vector: ...

    def scaled_unknowns(self) -> Vector: ...

    def linearise(self) -> Vector:
        """Set the Jacobian, and return the right-hand side."""

    def advance(self, solution: Vector | None) -> None: ...


class Engine(Protocol):
    """Linear algebra for the generalised Jacobian J, and the loop of Newton's method."""

    stale_contraction: float
    """An old Hessian serves on while one iteration shrinks the residual by this factor."""

    borders: bool
    """Whether it solves on a `Border`. With a factorisation, a second solve is as cheap."""

    def assemble_hessian(self, x: Vector) -> Vector:
        """Store the Hessian H at `x`, and return its diagonal."""

    def curve(self, v: Vector) -> Vector:
        """`H v`."""

    def set_jacobian(
        self, scale: Vector, shift: float, diagonal: Vector, blocks: Sequence[Blocks]
    ) -> None:
        """Set `J = diag(scale) (H + shift·V) diag(scale) + diag(diagonal) + blocks`."""

    def times(self, x: Vector) -> Vector:
        """`J x`, for an `x` that is zero where the scale is."""

    @property
    def is_exact(self) -> bool:
        """After `is_definite`: whether `precondition` is `J⁻¹`."""

    def solve(self, rhs: Vector, border: Border | None = None) -> Vector | None:
        """`J⁻¹ rhs`, or None on a breakdown."""

    def negative_eigenvalues(self) -> int:
        """Of J, as far as the last solve has shown."""

    def is_definite(self) -> bool | None:
        """Whether J is positive definite, or None if only iteration can tell."""

    def precondition(self, rhs: Vector) -> Vector:
        """After `is_definite`: `J⁻¹ rhs`, or an approximation."""

    def iterate(self, descent: Iteration) -> None:
        """Call `linearise` and `advance` until `scaled_residual` is small, or raise."""


class Patch(NamedTuple):
    """Some unknowns as a problem of their own. Its vectors hold only those."""

    places: Indices
    hold: Callable[[Vector], None]
    """Fix all other unknowns, at their values in a whole vector."""
    evaluate: Callable[[Vector], tuple[float, Vector]]
    """As the landscape that was last evaluated does, but it may leave out terms."""
    engine: Engine


class Algebra(ABC):
    """The engines of one run, and how the unknowns fall into fields."""

    engine: Engine
    metric_engine: Engine | None = None
    """With V for its Hessian, unless the distance has a closed form."""
    blocks: Sequence[slice | Indices] = (slice(None),)
    """Each picks the unknowns of one physical unit."""
    states: Sequence[Indices] = ()
    """The unknowns of each state, if there are several."""
    is_global: Mask | bool = False
    """The unknowns that belong to no node."""
    slack: Vector | float = 0.0
    """A share of the Jacobian's diagonal to add, where a solution need not be unique."""
    patch: Callable[[Mask], Patch | None] | None = None
    """Makes one round these unknowns, if it would be small. It holds until the next."""
    noise: Vector
    """For each unknown, a number between −½ and ½ that does not depend on the partition."""

    @abstractmethod
    def curvature_engine(self, shared: bool) -> Engine:
        """One that can find the least curvature: `engine`, if it can and may be `shared`."""
