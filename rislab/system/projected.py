"""A stable set that is known only by the projection P onto it.

A force `f` lies in `∂R(v)` just if `f = P(f + c v)`, for any stiffness `c > 0`. So `P(f + c v)`
stands in for the gradient of R, and its product with `v` for R itself. Both are exact at a
solution, and finite where R is not, as off the flow directions of a cone. If `c` is well above the
energy's own stiffness, the objective with this R has the same minimisers.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from rislab.system import constants as c
from rislab.system.engine import Blocks
from rislab.system.linearisation import Linearisation
from rislab.system.noise import noise
from rislab.system.ranks import Indices, Mask, Vector
from rislab.system.stable_sets import directions, lengths


class Projector(Protocol):
    """Onto a family of convex sets. It gives NaN where it fails."""

    def points(self, forces: Vector, parameters: Vector) -> Vector:
        """A force inside its set comes back as it is, to the last bit."""

    def with_derivatives(self, forces: Vector, parameters: Vector) -> tuple[Vector, Vector]: ...

    def check(self, samples: Vector, parameters: Vector) -> None:
        """Raise an InputError if these forces show a fault. All belong to one set."""


@dataclass(frozen=True)
class Projected:
    """The `projector` takes forces per volume, and a row of `parameters` for each node."""

    projector: Projector
    parameters: Vector
    volume: Vector
    threshold: Vector
    stiffness: Vector  # of the energy
    shift: Vector  # of the set
    _last: list[Vector] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, projector: Projector, parameters: Vector, volume: Vector, width: int) -> Self:
        zeros = np.zeros(len(volume))
        return cls(projector, parameters, volume, zeros, zeros, np.zeros((len(volume), width)))

    @property
    def resists(self) -> Mask:
        return np.ones(len(self.volume), dtype=bool)

    def resized(self, threshold: Vector) -> Self:
        return replace(self, threshold=threshold)

    def __getitem__(self, nodes: Mask) -> Self:
        arrays = self.parameters, self.volume, self.threshold, self.stiffness, self.shift
        return type(self)(self.projector, *(each[nodes] for each in arrays))

    def before(self, moves: Vector, hardness: Vector) -> Self:
        """The set from which these moves harden to this one, as a shift."""
        shift, stiffness = -hardness[:, None] * moves, self.stiffness + np.maximum(hardness, 0.0)
        return replace(self, shift=shift, stiffness=stiffness)

    def excess(self, forces: Vector) -> Vector:
        # The value and the residual of an iterate ask for the same projection.
        if not (self._last and np.array_equal(forces, self._last[0])):
            own = (forces - self.shift) / self.volume[:, None]
            points = self.projector.points(own, self.parameters)
            self._last[:] = forces, (own - points) * self.volume[:, None]
        return self._last[1]

    def _push(self, moves: Vector, forces: Vector) -> Vector:
        """`c v`. Where the energy has no stiffness, it is as large as the forces."""
        push = c.PUSH * self.stiffness[:, None] * moves
        if (is_flat := self.stiffness == 0).any():
            sizes = (lengths(forces) + self.threshold)[is_flat, None]
            push[is_flat] = sizes * directions(moves[is_flat])
        return push

    def imbalance(self, moves: Vector, forces: Vector) -> Vector:
        push = self._push(moves, forces)
        return push - self.excess(forces + push)

    def resistance(self, moves: Vector, forces: Vector) -> Vector:
        return (forces + self.imbalance(moves, forces)) * moves.any(axis=1, keepdims=True)

    def curvature(self, moves: Vector, forces: Vector) -> Vector:
        resistance, push = self.resistance(moves, forces), self._push(moves, forces) / c.PUSH
        return _curvature(self._linearised(resistance + push)[1], lengths(push) / lengths(moves))

    def _linearised(self, forces: Vector) -> tuple[Vector, Vector]:
        """The excess, and the derivative of the projection."""
        own = (forces - self.shift) / self.volume[:, None]
        points, derivatives = self.projector.with_derivatives(own, self.parameters)
        return (own - points) * self.volume[:, None], derivatives

    def linearise(
        self,
        plan: Linearisation,
        nodes: Indices,
        moves: Vector,
        forces: Vector,
        stiffness: Vector,
        cautious: bool,
    ) -> None:
        if cautious:
            stiffness = np.maximum(stiffness, c.PUSH * self.stiffness)
        trial = forces + stiffness[:, None] * moves
        excess, derivatives = self._linearised(trial)
        slides = lengths(excess) > 0
        point = np.where(slides[:, None], excess / stiffness[:, None], 0.0)
        plan.free[nodes], plan.pinned_step[nodes] = slides[:, None], point - moves

        nodes, sliding, point, k = nodes[slides], self[slides], point[slides], stiffness[slides]
        resistance, matrices = (trial - excess)[slides], _curvature(derivatives[slides], k)
        plan.force[nodes] = resistance - forces[slides]
        # Also where no node slides, since the ranks branch on whether there are blocks.
        plan.blocks.append(Blocks(nodes, matrices))

        def return_map(new: Vector) -> Vector:
            expected = resistance + np.einsum("nij,nj->ni", matrices, new - point)
            return sliding.excess(expected + k[:, None] * new) / k[:, None]

        if not cautious:
            plan.returns.append((nodes, return_map))

    def margin(self, forces: Vector) -> Vector:
        """Inside, it is the way to the tangent plane that twice the force projects onto."""
        beyond, sizes = self.excess(2 * forces), lengths(forces)
        to_plane = np.einsum("ni,ni->n", directions(beyond), beyond - forces)
        inside = np.where(beyond.any(axis=1), to_plane, -np.maximum(sizes, self.threshold - sizes))
        outside = lengths(self.excess(forces))
        return np.where(outside == 0, np.minimum(inside, 0.0), outside)

    def far_along(self, moves: Vector) -> tuple[Vector, Vector]:
        """Forces far outside that drive these moves, and a slight further move.

        A node at rest gets an arbitrary direction.
        """
        heading = np.where(moves.any(axis=1, keepdims=True), directions(moves), self._slant)
        forces = c.PUSH * (self.stiffness * lengths(moves) + self.threshold)[:, None] * heading
        elastic = self.threshold / np.where(self.stiffness > 0, self.stiffness, np.inf)
        way = lengths(moves)
        reach = c.NUDGE * (way + elastic)
        # A law such as Ludwik's bends within any length, so no secant is longer than the move.
        reach = np.where(way > 0, np.clip(way, c.TOLERANCE * elastic, reach), reach)
        return forces, np.nan_to_num(reach[:, None] * directions(self.excess(forces)))

    @property
    def _slant(self) -> Vector:
        """A direction that is no axis of any set."""
        return directions(noise(np.arange(self.shift.shape[1]))[None] - 0.5)

    def measured(self) -> Self:
        """Its size is the way from the origin to a tangent plane. That of a cone may be 0."""
        sizes = np.zeros(len(self.volume))
        for sign in (1.0, -1.0):
            inside = np.ones(len(sizes), dtype=bool)
            for rung in np.geomspace(1 / c.ANY_FORCE, c.ANY_FORCE, c.FINE):
                forces = sign * rung * self.volume[inside, None] * self._slant
                excess = self[inside].excess(forces)
                way = np.abs(np.einsum("ni,ni->n", forces - excess, directions(excess)))
                way = np.where(way > c.TOLERANCE * lengths(forces), way, 0.0)
                sizes[inside] = np.maximum(sizes[inside], way)
                inside[inside] = ~excess.any(axis=1)
        return self.resized(sizes)

    def signature(self) -> Vector:
        """For each node, the sum of its distances from some forces far outside."""
        sizes = c.PUSH * np.where(self.threshold > 0, self.threshold, self.volume)[:, None]
        ways = np.eye(self.shift.shape[1]) + self._slant
        return np.sum([lengths(self.excess(sizes * way)) for way in (*ways, *-ways)], axis=0)

    def check(self) -> None:
        """The sets with the least and the greatest of each parameter stand for all."""
        if not len(self.volume):
            return
        random, rows = np.random.default_rng(0), self.parameters
        for node in {0, *rows.argmin(axis=0), *rows.argmax(axis=0)}:
            # A set that has shown no size may have its fault at any.
            size = self.threshold[node] / self.volume[node]
            span = c.PUSH if size else c.ANY_FORCE**0.5
            radii = (size or 1.0) * np.geomspace(1 / span, span, c.FINE**2 // 8)[:, None]
            samples = radii * random.normal(size=(len(radii), self.shift.shape[1]))
            self.projector.check(samples, np.tile(rows[node], (len(samples), 1)))


def _curvature(derivatives: Vector, stiffness: Vector) -> Vector:
    """`k (I − P')⁻¹ P'`. Along a straight part of the surface it is infinite, and so is capped."""
    identity = np.eye(derivatives.shape[1])
    matrices = np.linalg.solve((1 + 1 / c.RIGID) * identity - derivatives, derivatives)
    symmetric = (matrices + matrices.transpose(0, 2, 1)) / 2
    return stiffness[:, None, None] * (symmetric + c.RIGID * c.ROUNDING * identity)
