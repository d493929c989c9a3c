"""The dissipation and the bounds at the nodes, as Newton's method needs them.

A `Box` gives each unknown a threshold up and down, and bounds. Nodes of several components under
one `StableSet` have neither in it, so each operation is that of one part after the other.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rislab.errors import InputError
from rislab.system.engine import Blocks
from rislab.system.ranks import Indices, Mask, Vector
from rislab.system.stable_sets import StableSet, lengths

type Limits = tuple[Vector, Vector]
"""The least and the greatest admissible move."""


def clip(values: Vector, least: Vector, greatest: Vector) -> Vector:
    """As `np.clip`, in half the time."""
    return np.minimum(np.maximum(values, least), greatest)


@dataclass(slots=True)
class Linearisation:
    """For one Newton step: `(H + hardening + blocks) step = −force` where `free`."""

    free: Mask
    pinned_step: Vector  # takes the unknowns that are about to stop to where they stop
    force: Vector
    limits: Limits  # within which no unknown changes its sign
    hardening: Vector | float
    blocks: list[Blocks] = field(default_factory=list)
    headings: list[tuple[Indices, Vector]] = field(default_factory=list)

    def project(self, v: Vector) -> Vector:
        """A node that would turn back stops instead."""
        for nodes, heading in self.headings:
            v[nodes[np.einsum("ni,ni->n", v[nodes], heading) < 0]] = 0.0
        return v


@dataclass(frozen=True)
class Box:
    """An unknown with two infinite thresholds is held. One with two zeros is not resisted."""

    up: Vector
    down: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def unbounded(cls, up: Vector, down: Vector) -> Self:
        return cls(up, down, np.broadcast_to(-np.inf, up.shape), np.broadcast_to(np.inf, up.shape))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def kinked(self) -> Mask:
        return self.up + self.down > 0

    def clip(self, x: Vector) -> Vector:
        return clip(x, self.lower, self.upper)

    def move(self, x: Vector, v: Vector) -> Vector:
        """`x + v`, exactly on a bound wherever `v` reaches it."""
        moved, lower, upper = x + v, self.lower, self.upper
        if self.bounded:
            moved = np.where((v >= upper - x) | (moved > upper), upper, moved)
            moved = np.where((v <= lower - x) | (moved < lower), lower, moved)
        return moved

    def limits(self, origin: Vector) -> Limits:
        return (
            np.where(self.down == np.inf, 0.0, self.lower - origin),
            np.where(self.up == np.inf, 0.0, self.upper - origin),
        )

    def orthant(self, heading: Vector, limits: Limits) -> Limits:
        """Within which R is linear."""
        return (
            np.where(self.kinked & (heading >= 0), 0.0, limits[0]),
            np.where(self.kinked & (heading <= 0), 0.0, limits[1]),
        )

    def residual(self, v: Vector, gradient: Vector, limits: Limits) -> Vector:
        up, down = self.up, -self.down
        rising = np.minimum(gradient + np.where(v < 0, down, up), 0.0)
        falling = np.maximum(gradient + np.where(v > 0, up, down), 0.0)
        if self.bounded:
            rising *= v < limits[1]
            falling *= v > limits[0]
        return rising + falling


class Surface(NamedTuple):
    """Each row of `nodes` holds the unknowns of one node of the stable set."""

    nodes: Indices
    stable: StableSet

    def linearise(
        self, plan: Linearisation, v: Vector, gradient: Vector, stiffness: Vector, cautious: bool
    ) -> None:
        """At the proximal point of a Jacobi step, which gives the tangent of return mapping.

        A `cautious` one stays at `v` where that moves, so that its step is sure to descend.
        """
        nodes, stable = self
        moves, c = v[nodes], stiffness[nodes.T].max(axis=0)[:, None]
        point = stable.excess(c * moves - gradient[nodes]) / c
        if cautious:
            point = np.where(moves.any(axis=1, keepdims=True), moves, point)
        resisted, slides = stable.threshold > 0, lengths(point) > 0
        stops, bent = resisted & ~slides, resisted & slides
        plan.free[nodes[stops]] = False
        plan.pinned_step[nodes[stops]] = -moves[stops]

        nodes, stable, point = nodes[bent], stable[bent], point[bent]
        matrices = stable.curvature(point)
        turn = np.einsum("nij,nj->ni", matrices, moves[bent])
        plan.force = plan.force.copy()
        plan.force[nodes] = gradient[nodes] + stable.resistance(point) + turn
        plan.blocks.append(Blocks(nodes, matrices))
        plan.headings.append((nodes, point))


@dataclass(frozen=True)
class NodalDissipation:
    """R of a move `v`. With `hardening`, its thresholds up and down grow in proportion to it."""

    box: Box
    surfaces: tuple[Surface, ...] = ()
    hardening: tuple[Vector, Vector] | None = None

    @classmethod
    def only_holding(cls, held: Mask) -> Self:
        thresholds = np.where(held, np.inf, 0.0)
        return cls(Box.unbounded(thresholds, thresholds))

    @cached_property
    def is_held(self) -> Mask:
        return np.isinf(self.box.up) & np.isinf(self.box.down)

    @cached_property
    def threshold(self) -> Vector:
        """Of each unknown: the lesser of its two, and zero where it is held."""
        sizes = np.where(self.is_held, 0.0, np.minimum(self.box.up, self.box.down))
        for nodes, stable in self.surfaces:
            sizes[nodes] = stable.threshold[:, None]
        return sizes

    @property
    def is_convex(self) -> bool:
        """One threshold may be negative, as long as the other is greater."""
        sound = np.all(self.box.up + self.box.down >= 0)
        return bool(sound and all(np.all(each.stable.threshold >= 0) for each in self.surfaces))

    def check(self, initial: Vector) -> None:
        if not np.all(np.isfinite(initial)):
            raise InputError("The initial state is not finite. Give it a finite value everywhere.")
        if not np.all(self.box.lower <= self.box.upper):
            raise InputError("The lower bound is above the upper, or one is NaN. Correct bounds.")
        if np.any(self.box.clip(initial) != initial):
            raise InputError(
                "The initial state or a Dirichlet value lies outside the bounds. "
                "Move it inside, or widen the bounds."
            )

    def hardness(self, heading: Vector) -> Vector | float:
        return 0.0 if self.hardening is None else np.where(heading >= 0, *self.hardening)

    def value_and_slope(self, v: Vector) -> tuple[float, Vector]:
        """This rank's share of R at the admissible `v`, and a subgradient."""
        slope = np.where(v > 0, self.box.up, np.where(v < 0, -self.box.down, 0.0))
        for nodes, stable in self.surfaces:
            slope[nodes] = stable.resistance(v[nodes])
        if self.hardening is None:
            return float(slope @ v), slope
        growth = self.hardness(v) * v
        return float((slope + growth / 2) @ v), slope + growth

    def _with_hardening(self, v: Vector, gradient: Vector) -> Vector:
        return gradient if self.hardening is None else gradient + self.hardness(v) * v

    def residual(self, v: Vector, gradient: Vector, limits: Limits) -> Vector:
        """The shortest element of `gradient + ∂R(v)`, within the `limits`."""
        residual = self.box.residual(v, self._with_hardening(v, gradient), limits)
        for nodes, stable in self.surfaces:
            moves, forces = v[nodes], residual[nodes]
            sliding, resting = forces + stable.resistance(moves), -stable.excess(-forces)
            residual[nodes] = np.where(lengths(moves)[:, None] > 0, sliding, resting)
        return residual

    def linearise(
        self,
        v: Vector,
        gradient: Vector,
        residual: Vector,
        stiffness: Vector,
        limits: Limits,
        cautious: bool,
    ) -> Linearisation:
        """An unknown is free if one Jacobi step would leave it strictly inside its orthant."""
        heading = np.where(v == 0, -residual, v)
        hardness = self.hardness(heading)
        stiffness = stiffness + np.maximum(hardness, 0.0)
        limits = self.box.orthant(heading, limits)
        jacobi, below, above = -residual / stiffness, limits[0] - v, limits[1] - v
        free = (jacobi > below) & (jacobi < above)
        plan = Linearisation(free, clip(jacobi, below, above) * ~free, residual, limits, hardness)
        for surface in self.surfaces:
            smooth = self._with_hardening(v, gradient) * ~self.is_held
            surface.linearise(plan, v, smooth, stiffness, cautious)
        return plan

    def sliding(
        self, v: Vector, gradient: Vector, limits: Limits, rounding: Vector
    ) -> tuple[Mask, list[Blocks]]:
        """The unknowns that slide or that nothing holds back some way, and R's curvature there."""
        box, (least, greatest) = self.box, limits
        loose = (np.abs(gradient + box.up) <= rounding) & (v < greatest)
        loose |= (np.abs(gradient - box.down) <= rounding) & (v > least)
        free = loose | (((v != 0) | ~box.kinked) & (v > least) & (v < greatest))
        blocks = []
        for nodes, stable in self.surfaces:
            resisted, moves = stable.threshold > 0, v[nodes].any(axis=1)
            free[nodes[resisted & ~moves]] = False
            bent = resisted & moves
            blocks.append(Blocks(nodes[bent], stable[bent].curvature(v[nodes[bent]])))
        return free, blocks

    def between(self, x: Vector, y: Vector) -> Self:
        """For the stable set between `x` and `y`: with no bounds, since one bears any force."""
        box = self.box
        if box.bounded:
            up = np.where(np.minimum(x, y) >= box.upper, np.inf, box.up)
            box = Box.unbounded(up, np.where(np.maximum(x, y) <= box.lower, np.inf, box.down))
        return type(self)(box, self.surfaces)

    def excess(self, gradient: Vector) -> Vector:
        """The part of it that the thresholds cannot bear."""
        excess = np.minimum(gradient + self.box.up, 0.0) + np.maximum(gradient - self.box.down, 0.0)
        for nodes, stable in self.surfaces:
            excess[nodes] = -stable.excess(-excess[nodes])
        return excess

    def margins(self, gradient: Vector) -> Vector:
        """By how much each force passes its threshold. It is negative where that holds it."""
        margins = np.maximum(-gradient - self.box.up, gradient - self.box.down)
        for nodes, stable in self.surfaces:
            margins[nodes] = stable.margin((-gradient * ~self.is_held)[nodes])[:, None]
        return np.where(self.is_held, -np.inf, margins)

    def on(self, places: Indices) -> Self:
        """For these unknowns alone. There must be no surfaces."""
        box, hardening = self.box, self.hardening
        part = Box(*(each[places] for each in (box.up, box.down, box.lower, box.upper)))
        return type(self)(part, (), hardening and (hardening[0][places], hardening[1][places]))

    def holding(self, held: Mask) -> Self:
        """With these unknowns held too, and the nodes whose stable set is infinite."""
        held, surfaces = held.copy(), []
        for nodes, stable in self.surfaces:
            endless = stable.threshold == np.inf
            held[nodes[endless]] = True
            surfaces.append(Surface(nodes, stable.resized(np.where(endless, 0, stable.threshold))))
        up, down = np.where(held, np.inf, [self.box.up, self.box.down])
        return type(self)(replace(self.box, up=up, down=down), tuple(surfaces), self.hardening)

    def before(self, v: Vector) -> Self:
        """If these are the thresholds at the end of the move `v`: those from which they harden."""
        if self.hardening is None:
            return self
        (up, down), box, v, surfaces = self.hardening, self.box, v.copy(), []
        for nodes, stable in self.surfaces:
            size = np.maximum(stable.threshold - up[nodes[:, 0]] * lengths(v[nodes]), 0.0)
            surfaces.append(Surface(nodes, stable.resized(size)))
            v[nodes] = 0.0
        rising = np.maximum(box.up - up * np.maximum(v, 0.0), -box.down)
        falling = np.maximum(box.down - down * np.maximum(-v, 0.0), -rising)
        return type(self)(replace(box, up=rising, down=falling), tuple(surfaces), self.hardening)


class Dissipation:
    """Of a whole run. This base class has thresholds that never change."""

    varies = False

    def __init__(self, initial: NodalDissipation) -> None:
        """The bounds and the held unknowns of the `initial` state are those of all states."""
        self.initial = initial

    def at(self, t: float, x: Vector) -> NodalDissipation:
        """With the thresholds of a step that ends there."""
        return self.initial
