"""The dissipation R: as the user states it, and node by node."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from rislab.errors import InputError
from rislab.system.team import Mask, Vector


class L1:
    """Dissipation `R(v) = ∫ up·max(v, 0) + down·max(−v, 0)`.

    `threshold` stands for whichever of `up` and `down` is not given, and `math.inf` forbids a
    direction. Each is a number, an array (`ArrayProblem`), or a UFL expression or a Python
    function of the coordinates (`FormProblem`).
    """

    def __init__(self, threshold: Any = None, *, up: Any = None, down: Any = None) -> None:
        self.up = threshold if up is None else up
        self.down = threshold if down is None else down
        if self.up is None or self.down is None:
            raise InputError(
                "L1 needs a threshold in both directions. Write L1(1.0), L1(up=1.0, down=2.0) "
                "or L1(1.0, down=math.inf)."
            )
        for value in (self.up, self.down):
            if isinstance(value, int | float):
                _check_thresholds(np.array([value], dtype=float))

    def __repr__(self) -> str:
        return f"L1(up={self.up}, down={self.down})"


def _check_thresholds(values: Vector) -> None:
    if not np.all(values >= 0):
        raise InputError(
            "The dissipation threshold is negative or NaN. Give a value of 0 or more everywhere; "
            "math.inf forbids a direction."
        )


def check_model(dissipation: Any, bounds: Any) -> tuple[Any, Any]:
    """Check the arguments that all kinds of problem share, and return the two bounds."""
    if not isinstance(dissipation, L1):
        raise InputError(f"dissipation is {dissipation!r}. Give one such as rislab.L1(1.0).")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds is not a pair. Give (lower, upper), with None for no bound.")
    lower, upper = bounds
    return (-np.inf if lower is None else lower), (np.inf if upper is None else upper)


@dataclass(frozen=True)
class Friction:
    """Assembled thresholds and bounds, one entry for each unknown that this rank owns.

    An unknown with two infinite thresholds is held. One with two zeros is in equilibrium.
    """

    up: Vector
    down: Vector
    lower: Vector
    upper: Vector

    @classmethod
    def unbounded(cls, up: Vector, down: Vector) -> Self:
        endless = np.broadcast_to(np.inf, up.shape)
        return cls(up, down, np.broadcast_to(-np.inf, up.shape), endless)

    def check(self, initial: Vector) -> None:
        _check_thresholds(self.up)
        _check_thresholds(self.down)
        if not np.all(np.isfinite(initial)):
            raise InputError("The initial state is not finite. Give it a finite value everywhere.")
        if not np.all(self.lower <= self.upper):
            raise InputError("The lower bound is above the upper, or one is NaN. Correct bounds.")
        if np.any(initial < self.lower) or np.any(initial > self.upper):
            raise InputError(
                "The initial state or a Dirichlet value lies outside the bounds. "
                "Move it inside, or widen the bounds."
            )

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def is_held(self) -> Mask:
        return np.isinf(self.up) & np.isinf(self.down)

    @cached_property
    def kinked(self) -> Mask:
        return (self.up > 0) | (self.down > 0)

    @cached_property
    def magnitude(self) -> Vector:
        """The larger finite threshold: a scale for forces."""
        up, down = (np.where(np.isinf(side), 0.0, side) for side in (self.up, self.down))
        return np.maximum(up, down)

    def slope(self, v: Vector) -> Vector:
        """A subgradient of R at the admissible `v`, so that `R(v) = slope(v) @ v`."""
        return np.where(v > 0, self.up, np.where(v < 0, -self.down, 0.0))

    def stable_set(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The thresholds up and down between `x` and `y`. A bound bears any force."""
        if not self.bounded:
            return self.up, self.down
        return (
            np.where(np.minimum(x, y) >= self.upper, np.inf, self.up),
            np.where(np.maximum(x, y) <= self.lower, np.inf, self.down),
        )

    def move(self, x: Vector, v: Vector) -> Vector:
        """`x + v`, exactly on a bound wherever `v` reaches it."""
        moved = x + v
        if self.bounded:
            moved = np.where((v >= self.upper - x) | (moved > self.upper), self.upper, moved)
            moved = np.where((v <= self.lower - x) | (moved < self.lower), self.lower, moved)
        return moved


def excess(gradient: Vector, up: Vector, down: Vector) -> Vector:
    """The part of the gradient that the thresholds cannot bear."""
    return np.minimum(gradient + up, 0.0) + np.maximum(gradient - down, 0.0)
