"""A dissipation on nodes of several components, by the convex set of the forces that they bear."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from rislab.system.ranks import Mask, Vector


class StableSet(Protocol):
    """All that the solver knows of a yield surface. Each row of an array belongs to a node."""

    @property
    def threshold(self) -> Vector:
        """The size of each node's set."""

    def resized(self, threshold: Vector) -> Self: ...

    def __getitem__(self, nodes: Mask) -> Self: ...

    def resistance(self, moves: Vector) -> Vector:
        """The gradient of R, whose product with the move is R. It is zero at rest."""

    def curvature(self, moves: Vector) -> Vector:
        """The Hessian of R, as a matrix for each node. All must move."""

    def excess(self, forces: Vector) -> Vector:
        """Each force less its projection onto the set."""

    def margin(self, forces: Vector) -> Vector:
        """By how much each force passes the set. It is negative inside."""


def lengths(rows: Vector) -> Vector:
    return np.sqrt(np.einsum("ni,ni->n", rows, rows))


def _directions(rows: Vector) -> Vector:
    sizes = lengths(rows)
    return rows / np.where(sizes > 0, sizes, 1.0)[:, None]


@dataclass(frozen=True)
class Ball:
    """Of `R(v) = threshold |v|`, with the Euclidean norm."""

    threshold: Vector

    def resized(self, threshold: Vector) -> Self:
        return type(self)(threshold)

    def __getitem__(self, nodes: Mask) -> Self:
        return type(self)(self.threshold[nodes])

    def resistance(self, moves: Vector) -> Vector:
        return self.threshold[:, None] * _directions(moves)

    def curvature(self, moves: Vector) -> Vector:
        heading = _directions(moves)
        across = np.eye(moves.shape[1]) - heading[:, :, None] * heading[:, None, :]
        return (self.threshold / lengths(moves))[:, None, None] * across

    def excess(self, forces: Vector) -> Vector:
        return np.maximum(self.margin(forces), 0.0)[:, None] * _directions(forces)

    def margin(self, forces: Vector) -> Vector:
        return lengths(forces) - self.threshold
