"""The dissipation and the bounds, unknown by unknown: all that the solver knows of them.

`L1Nodes` covers every unknown. Those of a `NormNodes` have no threshold and no bound in it, so
each operation is that of one part after the other.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rislab.errors import InputError
from rislab.system.team import Indices, Mask, Vector

type Limits = tuple[Vector, Vector]
"""The least and the greatest admissible move."""


def clip(values: Vector, least: Vector, greatest: Vector) -> Vector:
    """As `np.clip`, in half the time."""
    return np.minimum(np.maximum(values, least), greatest)


class Blocks(NamedTuple):
    """Small symmetric matrices, each on a row of `groups`."""

    groups: Indices
    matrices: Vector

    def scaled(self, scale: Vector) -> "Blocks":
        scales = scale[self.groups]
        return Blocks(self.groups, self.matrices * scales[:, :, None] * scales[:, None, :])


@dataclass(slots=True)
class Bending:
    """The second derivative of R on the unknowns that slide."""

    diagonal: Vector | float = 0.0
    blocks: list[Blocks] = field(default_factory=list)

    def apply(self, x: Vector) -> Vector:
        product = self.diagonal * x
        for groups, matrices in self.blocks:
            product[groups] += np.einsum("nij,nj->ni", matrices, x[groups])
        return product


@dataclass(slots=True)
class Linearisation:
    """Of the proximal map, for one Newton step: `(H + bending) step = −force` where `free`."""

    free: Mask
    pinned_step: Vector  # takes the unknowns that are about to stop to where they stop
    force: Vector
    limits: Limits  # within which no unknown changes its sign
    bending: Bending = field(default_factory=Bending)
    headings: list[tuple[Indices, Vector]] = field(default_factory=list)

    def project(self, v: Vector) -> Vector:
        """A group that would turn back stops instead."""
        for groups, heading in self.headings:
            v[groups[np.einsum("ni,ni->n", v[groups], heading) < 0]] = 0.0
        return v


@dataclass(frozen=True)
class L1Nodes:
    """An unknown with two infinite thresholds is held. One with two zeros meets no resistance."""

    up: Vector
    down: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def unbounded(cls, up: Vector, down: Vector) -> Self:
        endless = np.broadcast_to(np.inf, up.shape)
        return cls(up, down, np.broadcast_to(-np.inf, up.shape), endless)

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def kinked(self) -> Mask:
        return self.up + self.down > 0

    def slope(self, v: Vector) -> Vector:
        return np.where(v > 0, self.up, np.where(v < 0, -self.down, 0.0))

    def shortest(self, v: Vector, force: Vector, limits: Limits) -> Vector:
        up, down = self.up, -self.down
        rising = np.minimum(force + np.where(v < 0, down, up), 0.0)
        falling = np.maximum(force + np.where(v > 0, up, down), 0.0)
        if self.bounded:
            rising *= v < limits[1]
            falling *= v > limits[0]
        return rising + falling

    def excess(self, force: Vector) -> Vector:
        return np.minimum(force + self.up, 0.0) + np.maximum(force - self.down, 0.0)

    def orthant(self, heading: Vector, limits: Limits) -> Limits:
        """Within which R is linear."""
        return (
            np.where(self.kinked & (heading >= 0), 0.0, limits[0]),
            np.where(self.kinked & (heading <= 0), 0.0, limits[1]),
        )

    def linearise(
        self, v: Vector, residual: Vector, stiffness: Vector, limits: Limits
    ) -> Linearisation:
        """A node is free if one Jacobi step would leave it strictly inside its orthant."""
        least, greatest = limits = self.orthant(np.where(v == 0, -residual, v), limits)
        jacobi = -residual / stiffness
        below, above = least - v, greatest - v
        free = (jacobi > below) & (jacobi < above)
        return Linearisation(free, clip(jacobi, below, above) * ~free, residual, limits)


def _lengths(rows: Vector) -> Vector:
    return np.sqrt(np.einsum("ni,ni->n", rows, rows))


def _directions(rows: Vector) -> Vector:
    lengths = _lengths(rows)
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None]


@dataclass(frozen=True)
class NormNodes:
    """Each row of `groups` holds the unknowns under one Euclidean norm."""

    groups: Indices
    threshold: Vector

    def slope(self, v: Vector) -> Vector:
        """As rows."""
        return self.threshold[:, None] * _directions(v[self.groups])

    def excess(self, force: Vector) -> Vector:
        """As rows."""
        rows = force[self.groups]
        return np.maximum(_lengths(rows) - self.threshold, 0.0)[:, None] * _directions(rows)

    def shortest(self, v: Vector, force: Vector) -> Vector:
        """As rows."""
        moves = v[self.groups].any(axis=1, keepdims=True)
        return np.where(moves, force[self.groups] + self.slope(v), self.excess(force))

    def bending(self, chosen: Mask, heading: Vector, length: Vector) -> Blocks:
        """Of `κ|v|` for the chosen groups, at a `v` of that heading and length."""
        across = np.eye(heading.shape[1]) - heading[:, :, None] * heading[:, None, :]
        return Blocks(
            self.groups[chosen], (self.threshold[chosen] / length)[:, None, None] * across
        )

    def linearise(
        self, plan: Linearisation, v: Vector, force: Vector, stiffness: Vector, cautious: bool
    ) -> None:
        """At the proximal point of a Jacobi step, which gives the tangent of return mapping.

        A `cautious` one stays at `v` where that moves, so that its step is sure to descend.
        """
        groups, rows = self.groups, v[self.groups]
        c = stiffness[groups].max(axis=1)
        trial = rows - force[groups] / c[:, None]
        length = _lengths(trial) - self.threshold / c
        if cautious:
            moves = rows.any(axis=1)
            trial, length = (
                np.where(moves[:, None], rows, trial),
                np.where(moves, _lengths(rows), length),
            )
        slides = (length > 0) | (self.threshold == 0)
        plan.free[groups[~slides]] = False
        plan.pinned_step[groups[~slides]] = -rows[~slides]

        bent = slides & (self.threshold > 0)
        heading = _directions(trial[bent])
        blocks = self.bending(bent, heading, length[bent])
        turn = np.einsum("nij,nj->ni", blocks.matrices, rows[bent])
        plan.force = plan.force.copy()
        plan.force[blocks.groups] = (
            force[blocks.groups] + self.threshold[bent, None] * heading + turn
        )
        plan.bending.blocks.append(blocks)
        plan.headings.append((blocks.groups, heading))


@dataclass(frozen=True)
class Resistance:
    """R of a move `v`. With `hardening`, its thresholds up and down grow in proportion to it."""

    l1: L1Nodes
    norms: tuple[NormNodes, ...] = ()
    hardening: tuple[Vector, Vector] | None = None

    @property
    def lower(self) -> Vector:
        return self.l1.lower

    @property
    def upper(self) -> Vector:
        return self.l1.upper

    @property
    def bounded(self) -> bool:
        return self.l1.bounded

    @cached_property
    def is_held(self) -> Mask:
        return np.isinf(self.l1.up) & np.isinf(self.l1.down)

    @cached_property
    def magnitude(self) -> Vector:
        """The larger finite threshold: a scale for forces."""
        up, down = (np.where(np.isinf(side), 0.0, abs(side)) for side in (self.l1.up, self.l1.down))
        sizes = np.maximum(up, down)
        for norm in self.norms:
            sizes[norm.groups] = norm.threshold[:, None]
        return sizes

    @property
    def is_convex(self) -> bool:
        """One threshold may be negative, as long as the other is greater."""
        sound = np.all(self.l1.up + self.l1.down >= 0)
        return bool(sound and all(np.all(norm.threshold >= 0) for norm in self.norms))

    def check(self, initial: Vector) -> None:
        if not np.all(np.isfinite(initial)):
            raise InputError("The initial state is not finite. Give it a finite value everywhere.")
        if not np.all(self.lower <= self.upper):
            raise InputError("The lower bound is above the upper, or one is NaN. Correct bounds.")
        if np.any(initial < self.lower) or np.any(initial > self.upper):
            raise InputError(
                "The initial state or a Dirichlet value lies outside the bounds. "
                "Move it inside, or widen the bounds."
            )
        if any(np.isinf(norm.threshold).any() for norm in self.norms):
            raise InputError("The threshold of Norm is infinite. Give a large, finite one.")

    def limits(self, origin: Vector) -> Limits:
        l1 = self.l1
        return (
            np.where(l1.down == np.inf, 0.0, l1.lower - origin),
            np.where(l1.up == np.inf, 0.0, l1.upper - origin),
        )

    def move(self, x: Vector, v: Vector) -> Vector:
        """`x + v`, exactly on a bound wherever `v` reaches it."""
        moved, lower, upper = x + v, self.lower, self.upper
        if self.bounded:
            moved = np.where((v >= upper - x) | (moved > upper), upper, moved)
            moved = np.where((v <= lower - x) | (moved < lower), lower, moved)
        return moved

    def _hardness(self, heading: Vector) -> Vector | float:
        return 0.0 if self.hardening is None else np.where(heading >= 0, *self.hardening)

    def value_and_slope(self, v: Vector) -> tuple[float, Vector]:
        """This rank's share of R at the admissible `v`, and a subgradient."""
        slope = self.l1.slope(v)
        for norm in self.norms:
            slope[norm.groups] = norm.slope(v)
        if self.hardening is None:
            return float(slope @ v), slope
        growth = self._hardness(v) * v
        return float((slope + growth / 2) @ v), slope + growth

    def _smooth_force(self, v: Vector, force: Vector) -> Vector:
        return force if self.hardening is None else force + self._hardness(v) * v

    def shortest(self, v: Vector, force: Vector, limits: Limits) -> Vector:
        """The shortest element of `force + ∂R(v)`, within the `limits`."""
        residual = self.l1.shortest(v, self._smooth_force(v, force), limits)
        for norm in self.norms:
            residual[norm.groups] = norm.shortest(v, residual)
        return residual

    def linearise(
        self,
        v: Vector,
        force: Vector,
        residual: Vector,
        stiffness: Vector,
        limits: Limits,
        cautious: bool,
    ) -> Linearisation:
        """`residual` is the shortest element for `force`; `stiffness` the Jacobian's diagonal."""
        hardness = self._hardness(np.where(v == 0, -residual, v)) if self.hardening else 0.0
        if self.hardening:
            stiffness = stiffness + np.maximum(hardness, 0.0)
        plan = self.l1.linearise(v, residual, stiffness, limits)
        plan.bending.diagonal = hardness
        for norm in self.norms:
            norm.linearise(
                plan, v, self._smooth_force(v, force) * ~self.is_held, stiffness, cautious
            )
        return plan

    def sliding(
        self, v: Vector, force: Vector, limits: Limits, doubt: Vector
    ) -> tuple[Mask, Bending]:
        """The unknowns that slide or that nothing holds back in some direction, and R's bending.

        Forces are known up to `doubt`.
        """
        l1, (least, greatest) = self.l1, limits
        loose = (np.abs(force + l1.up) <= doubt) & (v < greatest)
        loose |= (np.abs(force - l1.down) <= doubt) & (v > least)
        free = loose | (((v != 0) | ~l1.kinked) & (v > least) & (v < greatest))
        bending = Bending(self._hardness(v))
        for norm in self.norms:
            rows = v[norm.groups]
            lengths = _lengths(rows)
            moves = (lengths > 0) & (norm.threshold > 0)
            free[norm.groups[~moves & (norm.threshold > 0)]] = False
            bending.blocks.append(norm.bending(moves, _directions(rows[moves]), lengths[moves]))
        return free, bending

    def way_out(self, v: Vector, force: Vector, limits: Limits) -> Limits:
        """Within which R is smooth, if a node at rest sets out on its less resistant side."""
        l1 = self.l1
        rises = np.abs(force + l1.up) <= np.abs(force - l1.down)
        return l1.orthant(np.where(v == 0, np.where(rises, 1.0, -1.0), v), limits)

    def turning(self, v: Vector, force: Vector) -> float:
        """This rank's sum over the groups of `|v|` times the part of `force` across `v`."""
        total, force = 0.0, force * ~self.is_held
        for norm in self.norms:
            rows, moves = force[norm.groups], v[norm.groups]
            headings = _directions(moves)
            across = rows - np.einsum("ni,ni->n", rows, headings)[:, None] * headings
            total += float(_lengths(across) @ _lengths(moves))
        return total

    def between(self, x: Vector, y: Vector) -> "Resistance":
        """For the stable set between `x` and `y`: with no bounds, since one bears any force."""
        if not self.bounded:
            return self if self.hardening is None else replace(self, hardening=None)
        up = np.where(np.minimum(x, y) >= self.upper, np.inf, self.l1.up)
        down = np.where(np.maximum(x, y) <= self.lower, np.inf, self.l1.down)
        return Resistance(L1Nodes.unbounded(up, down), self.norms)

    def excess(self, force: Vector) -> Vector:
        """The part of a force that the thresholds cannot bear."""
        excess = self.l1.excess(force)
        for norm in self.norms:
            excess[norm.groups] = norm.excess(excess)
        return excess

    def margins(self, force: Vector) -> Vector:
        """By how much each force passes its threshold. It is negative where that holds it."""
        margins = np.maximum(-force - self.l1.up, force - self.l1.down)
        for norm in self.norms:
            lengths = _lengths((force * ~self.is_held)[norm.groups])
            margins[norm.groups] = (lengths - norm.threshold)[:, None]
        return margins

    def on(self, places: Indices) -> "Resistance":
        """For these unknowns alone. There must be no norms."""
        l1, hardening = self.l1, self.hardening
        part = L1Nodes(*(each[places] for each in (l1.up, l1.down, l1.lower, l1.upper)))
        return Resistance(part, (), hardening and (hardening[0][places], hardening[1][places]))

    def holding(self, held: Mask) -> "Resistance":
        """With these unknowns held too."""
        l1 = self.l1
        up, down = (np.where(held, np.inf, side) for side in (l1.up, l1.down))
        return replace(self, l1=replace(l1, up=up, down=down))

    def set_out(self, v: Vector) -> "Resistance":
        """If these are the thresholds at the end of the move `v`: those from which they harden."""
        if self.hardening is None:
            return self
        (up, down), l1 = self.hardening, self.l1
        norms = []
        for norm in self.norms:
            first = norm.groups[:, 0]
            threshold = np.maximum(norm.threshold - up[first] * _lengths(v[norm.groups]), 0.0)
            norms.append(NormNodes(norm.groups, threshold))
            v = v.copy()
            v[norm.groups] = 0.0
        rising = np.maximum(l1.up - up * np.maximum(v, 0.0), -l1.down)
        falling = np.maximum(l1.down - down * np.maximum(-v, 0.0), -rising)
        return Resistance(replace(l1, up=rising, down=falling), tuple(norms), self.hardening)


def none_but_holding(held: Mask) -> Resistance:
    thresholds = np.where(held, np.inf, 0.0)
    return Resistance(L1Nodes.unbounded(thresholds, thresholds))
