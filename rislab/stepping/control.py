"""How long a step is: uniform, the paper's Algorithms 1 and 2, or by the scheme's order."""

import math
from abc import ABC, abstractmethod

import numpy as np

from rislab.system.team import Vector

LADDER = 8  # sizes lie on a ladder of this many rungs an octave, so rounding cannot steer them
_SAFETY = 0.85


class Control(ABC):
    """Holds the proposal `size`, which is all that a checkpoint must keep of it."""

    def __init__(self, size: float) -> None:
        self.size = size

    def next_size(self, s: float) -> float:
        return self.size

    def arrival(self, s: float, length: float) -> float:
        """Where in s an accepted step ends."""
        return s + length

    @abstractmethod
    def accept(self, residual: float, cap: float) -> None:
        """Adapt to a step that passed."""

    def reject(self, tried: float) -> None:
        """Adapt to a step that was too inexact, or could not be solved.

        Both halve it, so that the grid does not depend on how a hopeless step came to fail.
        """
        self.size = tried / 2


class Uniform(Control):
    """A fixed size, left only to get past a failed solve."""

    def __init__(self, size: float) -> None:
        super().__init__(size)
        self._nominal = size

    def accept(self, residual: float, cap: float) -> None:
        self.size = min(2 * self.size, self._nominal)


class Doubling(Control):
    """Algorithm 1: halve on rejection, double below half the tolerance."""

    def __init__(self, size: float, tol: float) -> None:
        super().__init__(size)
        self._tol = tol

    def accept(self, residual: float, cap: float) -> None:
        if residual < self._tol / 2 and 2 * self.size <= cap:
            self.size *= 2


class Nested(Doubling):
    """Algorithm 2: also land on each point of `grid`, the union of all coarser levels."""

    def __init__(self, size: float, tol: float, grid: Vector) -> None:
        super().__init__(size, tol)
        self._grid = np.append(grid, math.inf)

    def _next_point(self, s: float) -> float:
        return float(self._grid[np.searchsorted(self._grid, s, side="right")])

    def _lands(self, s: float, length: float) -> bool:
        # Sums of step sizes miss a grid point by rounding, which would leave a sliver.
        return s + length * (1 + 1e-9) + 1e-12 * s >= self._next_point(s)

    def next_size(self, s: float) -> float:
        return self._next_point(s) - s if self._lands(s, self.size) else self.size

    def arrival(self, s: float, length: float) -> float:
        return self._next_point(s) if self._lands(s, length) else s + length


def growth(third_order: float, second_order: float, most: float) -> float:
    """The factor on a size, from errors of two orders in it, each over what is allowed."""
    excess = max(third_order ** (1 / 3), second_order ** (1 / 2))
    factor = min(_SAFETY / excess, most) if excess else most
    return 2 ** (round(LADDER * math.log2(factor)) / LADDER)
