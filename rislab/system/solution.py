"""Steps, and the curve that they make."""

import math
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.system.team import Indices, Mask, Vector

COLUMNS = (
    *("k", "s", "t", "tau", "I1", "I2", "multiplier", "energy", "dissipated", "regime"),
    *("viscous", "work"),
)
"""No probe may have these names."""
LATER_COLUMNS = ("curvature", "bifurcation", "nodes", "released")
"""A probe may have these names, which format 1 did not use."""
REGIMES = ("stick", "slip", "jump")
_NUMERIC = tuple(name for name in COLUMNS if name not in ("k", "regime")) + LATER_COLUMNS


@dataclass(frozen=True, slots=True)
class Step:
    """A point of the curve, with the step that led to it. docs/formats.md defines the names."""

    k: int
    s: float
    t: float
    tau: float
    I1: float
    I2: float
    multiplier: float
    energy: float
    dissipated: float
    regime: str
    viscous: float
    work: float
    probes: dict[str, float] = field(default_factory=dict)
    z: Vector | None = None
    curvature: float = math.nan
    bifurcation: bool = False
    nodes: int = 0
    released: float = 0.0


class Jump(NamedTuple):
    t: float
    s_start: float
    s_end: float


class Bifurcation(NamedTuple):
    t: float
    s: float


@dataclass(frozen=True)
class Sample:
    """The curve between its points. `z` is None if the states were not kept."""

    s: float
    t: float
    energy: float
    dissipated: float
    probes: dict[str, float]
    z: Vector | None


class History:
    """Collects steps compactly, and their states if asked to."""

    def __init__(self, keep_states: bool) -> None:
        self._keep_states = keep_states
        self._numbers = array("d")
        self._regimes = bytearray()
        self._probe_names: list[str] = []
        self._states: list[Vector] = []

    def append(self, step: Step) -> None:
        self._probe_names = list(step.probes)
        self._numbers.extend(getattr(step, name) for name in _NUMERIC)
        self._numbers.extend(step.probes.values())
        self._regimes.append(REGIMES.index(step.regime))
        if step.z is not None:
            if not self._keep_states:
                self._states.clear()
            self._states.append(step.z)

    def solution(self, counters: Mapping[str, int], solve_seconds: float) -> "Solution":
        width = len(_NUMERIC) + len(self._probe_names)
        columns = np.array(self._numbers).reshape(-1, width).T
        numeric: dict[str, Any] = dict(zip(_NUMERIC, columns, strict=False))
        numeric["bifurcation"] = numeric["bifurcation"] > 0
        numeric["nodes"] = numeric["nodes"].astype(int)
        return Solution(
            **numeric,
            regime=np.array(REGIMES)[np.array(self._regimes)],
            probes=dict(zip(self._probe_names, columns[len(_NUMERIC) :], strict=True)),
            z=np.array(self._states) if self._states else np.empty((0, 0)),
            counters=dict(counters),
            solve_seconds=solve_seconds,
        )


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The curve, as arrays with one entry a point. Entry 0 is the initial state.

    `z` has one row a point if the states were kept, and else the last state as its only row.
    """

    s: Vector
    t: Vector
    tau: Vector
    I1: Vector
    I2: Vector
    multiplier: Vector
    energy: Vector
    dissipated: Vector
    viscous: Vector
    work: Vector
    regime: NDArray[np.str_]
    probes: dict[str, Vector]
    z: Vector
    counters: dict[str, int]
    solve_seconds: float
    curvature: Vector = field(default_factory=lambda: np.empty(0))
    bifurcation: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    nodes: Indices = field(default_factory=lambda: np.empty(0, dtype=int))
    released: Vector = field(default_factory=lambda: np.empty(0))

    @property
    def steps(self) -> int:
        return len(self.s) - 1

    @property
    def residual_sum(self) -> float:
        return float(np.sum(self.I1 + self.I2))

    @property
    def residual_max(self) -> float:
        return float(np.max(self.I1 + self.I2))

    @property
    def jumps(self) -> list[Jump]:
        edges = np.flatnonzero(np.diff(np.append(self.regime == "jump", False)))
        return [
            Jump(float(self.t[first]), float(self.s[first]), float(self.s[last]))
            for first, last in edges.reshape(-1, 2)
        ]

    @property
    def bifurcations(self) -> list[Bifurcation]:
        """The points from which a step left an unstable branch, with two ways to choose from."""
        starts = np.flatnonzero(self.bifurcation) - 1
        return [Bifurcation(float(self.t[k]), float(self.s[k])) for k in starts]

    def at(self, *, s: float | None = None, t: float | None = None) -> Sample:
        """Interpolate at an arc length, or at a time. At the time of a jump, give its end."""
        if (s is None) == (t is None):
            raise InputError("Give either s or t.")
        name, value, grid = ("t", t, self.t) if s is None else ("s", s, self.s)
        if value is None or not grid[0] <= value <= grid[-1]:
            raise InputError(f"{name} = {value} is off the curve. Give 0 to {grid[-1]!s}.")
        left = int(np.searchsorted(grid, value, side="right")) - 1
        right = min(left + 1, self.steps)
        share = (value - grid[left]) / (grid[right] - grid[left]) if right > left else 0.0

        def between(values: Vector) -> Any:
            return values[left] + share * (values[right] - values[left])

        return Sample(
            s=float(between(self.s)),
            t=float(between(self.t)),
            energy=float(between(self.energy)),
            dissipated=float(between(self.dissipated)),
            probes={key: float(between(column)) for key, column in self.probes.items()},
            z=between(self.z) if len(self.z) == len(self.s) else None,
        )

    def __repr__(self) -> str:
        return (
            f"<Solution: {self.steps} steps to t = {self.t[-1]:g}, s = {self.s[-1]:g}; "
            f"jumps: {len(self.jumps)}; bifurcations: {len(self.bifurcations)}; "
            f"summed residual {self.residual_sum:.2e}>"
        )
