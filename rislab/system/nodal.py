"""The dissipation and the bounds at the nodes, as Newton's method needs them.

A `Box` gives each unknown a threshold up and down, and bounds. Nodes of several components under
one `StableSet` have neither in it, so each operation is that of one part after the other.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rislab.errors import InputError
from rislab.system.energy import Point
from rislab.system.engine import Blocks
from rislab.system.linearisation import Limits, Linearisation
from rislab.system.projected import Projected
from rislab.system.ranks import Indices, Mask, Vector
from rislab.system.stable_sets import StableSet, lengths


def clip(values: Vector, least: Vector, greatest: Vector) -> Vector:
    """As `np.clip`, in half the time."""
    return np.minimum(np.maximum(values, least), greatest)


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

    @cached_property
    def resists(self) -> Mask:
        resists = self.box.kinked.copy()
        for nodes, stable in self.surfaces:
            resists[nodes] |= stable.resists[:, None]
        return resists

    @property
    def projected(self) -> list[tuple[Indices, Projected]]:
        return [(nodes, stable) for nodes, stable in self.surfaces if isinstance(stable, Projected)]

    def fitted(self, stiffness: Vector) -> Self:
        """For an energy with that diagonal of its Hessian, which a projected set must know."""
        surfaces = (
            Surface(nodes, replace(stable, stiffness=stiffness[nodes].max(axis=1)))
            if isinstance(stable, Projected)
            else Surface(nodes, stable)
            for nodes, stable in self.surfaces
        )
        return replace(self, surfaces=tuple(surfaces))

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

    def value_and_slope(self, v: Vector, gradient: Vector) -> tuple[float, Vector]:
        """This rank's share of R at the admissible `v`, and a subgradient near `−gradient`."""
        slope = np.where(v > 0, self.box.up, np.where(v < 0, -self.box.down, 0.0))
        for nodes, stable in self.surfaces:
            slope[nodes] = stable.resistance(v[nodes], -self._with_hardening(v, gradient)[nodes])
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
            residual[nodes] = stable.imbalance(v[nodes], -residual[nodes])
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
        for nodes, stable in self.surfaces:
            forces = -(self._with_hardening(v, gradient) * ~self.is_held)[nodes]
            plan.force = plan.force.copy()
            stable.linearise(
                plan, nodes, v[nodes], forces, stiffness[nodes.T].max(axis=0), cautious
            )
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
            moves = v[nodes].any(axis=1)
            free[nodes[stable.resists & ~moves]] = False
            bent = stable.resists & moves
            forces = -self._with_hardening(v, gradient)[nodes[bent]]
            blocks.append(Blocks(nodes[bent], stable[bent].curvature(v[nodes[bent]], forces)))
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
            surfaces.append(Surface(nodes, stable.before(v[nodes], up[nodes[:, 0]])))
            v[nodes] = 0.0
        rising = np.maximum(box.up - up * np.maximum(v, 0.0), -box.down)
        falling = np.maximum(box.down - down * np.maximum(-v, 0.0), -rising)
        return type(self)(replace(box, up=rising, down=falling), tuple(surfaces), self.hardening)


class Dissipation:
    """Of a whole run. This base class has thresholds that never change."""

    varies = False
    coulomb: Indices = np.empty(0, dtype=np.int64)
    """The unknowns whose thresholds follow a normal force."""
    hardens_projected = False
    """Whether a projected set follows the move of its own node."""

    def __init__(self, initial: NodalDissipation) -> None:
        self.stated = initial

    @property
    def initial(self) -> NodalDissipation:
        """With the first thresholds, and the bounds and the held unknowns of the step under way."""
        return self.stated

    def slipping(self, point: Point, v: Vector) -> Vector:
        """The part of a move there that counts as slip. The gap of a contact does not."""
        return v

    def touching(self, point: Point) -> list[int]:
        """For each obstacle, how many of this rank's nodes lie on it."""
        return []

    def may_stop(self, start: Point, end: Point) -> bool:
        """Whether a bound may end a jump that goes on so. All ranks give the same answer."""
        return self.stated.box.bounded

    def at(self, t: float, x: Vector) -> NodalDissipation:
        """With the thresholds of a step that ends there."""
        return self.initial

    def of_move(
        self, t: float, end: Vector, v: Vector, at_end: NodalDissipation
    ) -> NodalDissipation:
        """The thresholds from which the move `v` hardens to those `at_end`, and that hardening."""
        if not self.hardens_projected:
            return at_end.before(v)
        probes = [stable.far_along(v[nodes]) for nodes, stable in at_end.projected]
        further = end.copy()
        for (nodes, _), (_, nudge) in zip(at_end.projected, probes, strict=True):
            further[nodes] += nudge
        up, down = np.array(at_end.hardening or np.zeros((2, len(v))))
        sets = zip(at_end.projected, self.at(t, further).projected, probes, strict=True)
        for (nodes, stable), (_, grown), (forces, nudge) in sets:
            growth = lengths(stable.excess(forces)) - lengths(grown.excess(forces))
            slope = np.nan_to_num(growth / np.where(nudge.any(axis=1), lengths(nudge), np.inf))
            up[nodes] = down[nodes] = slope[:, None]
        return replace(at_end, hardening=(up, down)).before(v)
