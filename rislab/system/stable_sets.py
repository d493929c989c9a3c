"""A dissipation on nodes of several components, by the convex set of the forces that they bear."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from rislab.system.engine import Blocks
from rislab.system.linearisation import Linearisation
from rislab.system.ranks import Indices, Mask, Vector


class StableSet(Protocol):
    """All that the solver knows of a yield surface. Each row of an array belongs to a node."""

    @property
    def threshold(self) -> Vector:
        """The size of each node's set."""

    @property
    def resists(self) -> Mask:
        """Where the set is more than the origin."""

    def resized(self, threshold: Vector) -> Self: ...

    def __getitem__(self, nodes: Mask) -> Self: ...

    def before(self, moves: Vector, hardness: Vector) -> Self:
        """The set that grows into this one, under a further force of `hardness` times `moves`."""

    def resistance(self, moves: Vector, forces: Vector) -> Vector:
        """The gradient of R, whose product with the move is R. It is zero at rest."""

    def imbalance(self, moves: Vector, forces: Vector) -> Vector:
        """It is zero just where the forces lie in `∂R(moves)`."""

    def curvature(self, moves: Vector, forces: Vector) -> Vector:
        """The Hessian of R, as a matrix for each node. All must move."""

    def linearise(
        self,
        plan: Linearisation,
        nodes: Indices,
        moves: Vector,
        forces: Vector,
        stiffness: Vector,
        cautious: bool,
    ) -> None:
        """At the proximal point of a Jacobi step, which gives the tangent of return mapping.

        A `cautious` one stays near the moves, so that its step is sure to descend.
        """

    def excess(self, forces: Vector) -> Vector:
        """Each force less its projection onto the set."""

    def margin(self, forces: Vector) -> Vector:
        """By how much each force passes the set. It is negative inside."""


def dots(a: Vector, b: Vector) -> Vector:
    """Row by row."""
    return np.einsum("ni,ni->n", a, b)


def lengths(rows: Vector) -> Vector:
    return np.sqrt(dots(rows, rows))


def directions(rows: Vector) -> Vector:
    sizes = lengths(rows)
    return rows / np.where(sizes > 0, sizes, 1.0)[:, None]


@dataclass(frozen=True)
class Ball:
    """Of `R(v) = threshold |v|`, with the Euclidean norm. All is in closed form."""

    threshold: Vector

    @property
    def resists(self) -> Mask:
        return self.threshold > 0

    def resized(self, threshold: Vector) -> Self:
        return type(self)(threshold)

    def __getitem__(self, nodes: Mask) -> Self:
        return type(self)(self.threshold[nodes])

    def before(self, moves: Vector, hardness: Vector) -> Self:
        return type(self)(np.maximum(self.threshold - hardness * lengths(moves), 0.0))

    def resistance(self, moves: Vector, forces: Vector | None = None) -> Vector:
        return self.threshold[:, None] * directions(moves)

    def imbalance(self, moves: Vector, forces: Vector) -> Vector:
        sliding, resting = self.resistance(moves) - forces, -self.excess(forces)
        return np.where(lengths(moves)[:, None] > 0, sliding, resting)

    def curvature(self, moves: Vector, forces: Vector | None = None) -> Vector:
        heading = directions(moves)
        across = np.eye(moves.shape[1]) - heading[:, :, None] * heading[:, None, :]
        return (self.threshold / lengths(moves))[:, None, None] * across

    def linearise(
        self,
        plan: Linearisation,
        nodes: Indices,
        moves: Vector,
        forces: Vector,
        stiffness: Vector,
        cautious: bool,
    ) -> None:
        point = self.excess(stiffness[:, None] * moves + forces) / stiffness[:, None]
        if cautious:
            point = np.where(moves.any(axis=1, keepdims=True), moves, point)
        slides = lengths(point) > 0
        stops, bent = self.resists & ~slides, self.resists & slides
        plan.free[nodes[stops]] = False
        plan.pinned_step[nodes[stops]] = -moves[stops]

        nodes, sliding, point = nodes[bent], self[bent], point[bent]
        matrices = sliding.curvature(point)
        turn = np.einsum("nij,nj->ni", matrices, moves[bent])
        plan.force[nodes] = sliding.resistance(point) - forces[bent] + turn
        plan.blocks.append(Blocks(nodes, matrices))
        plan.headings.append((nodes, point))

    def excess(self, forces: Vector) -> Vector:
        return np.maximum(self.margin(forces), 0.0)[:, None] * directions(forces)

    def margin(self, forces: Vector) -> Vector:
        return lengths(forces) - self.threshold
