"""Steps, and the curve that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rislab.errors import InputError
from rislab.system.constants import ROUNDING
from rislab.system.ranks import Indices, Mask, Vector

COLUMNS = (
    *("k", "s", "t", "tau", "I1", "I2", "multiplier", "energy", "dissipated", "regime"),
    *("viscous", "work"),
)
"""No probe may have these names."""
LATER_COLUMNS = ("curvature", "bifurcation", "nodes", "released", "mesh_error")
"""A probe may have these names, which format 1 did not use."""
_SAMPLES_IN_A_STEP = 65  # which miss the top of a parabola by 1/4096 of its bulge
REGIMES = ("stick", "slip", "jump", "skip")
QUARTERS = (0.25, 0.5, 0.75)
"""The shares of a step at which the energy and each probe have a bulge above their chord."""


def lagrange(nodes: Sequence[float], x: Any) -> Vector:
    """The weights of values at the `nodes` in their polynomial at each `x`, along a last axis."""
    others, gaps = _other_nodes(tuple(nodes))
    return ((np.asarray(x)[..., None, None] - others) / gaps).prod(axis=-1)


@cache
def _other_nodes(nodes: tuple[float, ...]) -> tuple[Vector, Vector]:
    others = np.array([[b for b in nodes if b != a] for a in nodes])
    return others, np.array(nodes)[:, None] - others


@dataclass(frozen=True, slots=True)
class Step:
    """A point of the curve, with the step that led to it.

    It has a member for each column of `steps.csv`, such as `t`, `energy` and `regime`. `probes` has
    each probe's value by name, and `z` is the state.
    """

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
    mesh_error: float = math.nan
    _bulges: Vector | None = field(default=None, repr=False, compare=False)


class Jump(NamedTuple):
    t: float
    s_start: float
    s_end: float


class Bifurcation(NamedTuple):
    t: float
    s: float


@dataclass(frozen=True)
class Sample:
    """The curve between its points: numbers, or arrays of them. `z` needs the states kept."""

    s: Any
    t: Any
    energy: Any
    dissipated: Any
    probes: dict[str, Any]
    z: Vector | None


@dataclass(frozen=True, repr=False, eq=False)
class Curve:
    """The numbers of a `Solution`."""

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
    mesh_error: Vector = field(default_factory=lambda: np.empty(0))
    _bulges: Vector | None = None  # by point, then energy and probes, then quarter
    period: float | None = None

    @property
    def steps(self) -> int:
        """Their count, which is one less than that of the points."""
        return len(self.s) - 1

    @property
    def residual_sum(self) -> float:
        """Of I1 + I2, over all steps."""
        return float(np.sum(self.I1 + self.I2))

    @property
    def residual_max(self) -> float:
        """The greatest I1 + I2 of a step."""
        return float(np.max(self.I1 + self.I2))

    @property
    def released_in_jumps(self) -> Vector:
        """`viscous` counts a chord's distance from the path too, which I2 takes off again."""
        is_held = (np.diff(self.t, prepend=-1.0) == 0) | (self.multiplier > 0)
        is_held |= self.regime == "skip"
        return np.cumsum(is_held * (np.diff(self.viscous, prepend=0.0) - self.I2))

    @property
    def balance_gap(self) -> Vector:
        """What the body has stored, dissipated and released, less the work done on it."""
        lost = self.dissipated + self.released_in_jumps + self.released
        return self.energy - self.energy[0] + lost - self.work

    @property
    def jumps(self) -> list[Jump]:
        """Each with its time `t`, and the arc lengths `s_start` and `s_end` of its two ends."""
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

    def cycles(self) -> dict[str, NDArray[Any]]:
        """A table with a row for each resolved cycle, for `pandas.DataFrame`.

        `cycle` counts from 1. `energy min`, `energy max` and the like of each probe are the
        extremes in that cycle.
        """
        if not self.period:
            raise InputError("This run has no cycles. Give period to solve.")
        is_skip, ends = self.regime == "skip", np.rint(self.t / self.period)
        # A skip ends on the first point of the next cycle.
        numbers = np.maximum(ends + (is_skip | (self.t > ends * self.period * (1 + ROUNDING))), 1)
        numbers = np.maximum.accumulate(numbers).astype(int)
        resolved, firsts = np.unique(numbers, return_index=True)
        table: dict[str, NDArray[Any]] = {"cycle": resolved}
        shares = np.linspace(0, 1, _SAMPLES_IN_A_STEP)
        quartic = lagrange((0, *QUARTERS, 1), shares)[:, 1:-1].T
        for k, (name, values) in enumerate({"energy": self.energy, **self.probes}.items()):
            before = np.where(is_skip, values, np.append(values[0], values[:-1]))
            within = np.outer(before, 1 - shares) + np.outer(values, shares)
            within += 0.0 if self._bulges is None else self._bulges[:, k] @ quartic
            for end, extreme in {"min": np.fmin, "max": np.fmax}.items():
                table[f"{name} {end}"] = extreme.reduceat(extreme.reduce(within, axis=1), firsts)
        return {name: each[:-1] for name, each in table.items()} if is_skip[-1] else table

    def _cycles_in_words(self) -> str:
        numbers = self.cycles()["cycle"]
        return f"{len(numbers):,} of {numbers[-1]:,} resolved"

    def at(self, *, s: ArrayLike | None = None, t: ArrayLike | None = None) -> Sample:
        """Interpolate at arc lengths, or at times. At the time of a jump, give its end.

        Within a skip, all but `s` and `t` is NaN.
        """
        if (s is None) == (t is None):
            raise InputError("Give either s or t.")
        name, given, grid = ("t", t, self.t) if s is None else ("s", s, self.s)
        places = np.asarray(given, dtype=float)
        for value in places[~((grid[0] <= places) & (places <= grid[-1]))][:1]:
            raise InputError(f"{name} = {value} is off the curve. Give 0 to {grid[-1]!s}.")
        left = np.searchsorted(grid, places, side="right") - 1
        right = np.minimum(left + 1, self.steps)
        share = (places - grid[left]) / np.where(right > left, grid[right] - grid[left], 1.0)

        quartic = lagrange((0, *QUARTERS, 1), share)[..., 1:-1]

        known = np.where((self.regime[right] == "skip") & (share > 0), np.nan, share)

        def between(values: Vector, reading: int | None = None, share: Vector = known) -> Any:
            weight = share[..., None] if values.ndim > 1 else share
            found = values[left] + weight * (values[right] - values[left])
            if reading is not None and self._bulges is not None:
                found = found + np.sum(quartic * self._bulges[right, reading], axis=-1)
            return found if found.ndim else float(found)

        return Sample(
            s=between(self.s, share=share),
            t=between(self.t, share=share),
            energy=between(self.energy, 0),
            dissipated=between(self.dissipated),
            probes={key: between(self.probes[key], k) for k, key in enumerate(self.probes, 1)},
            z=between(self.z) if len(self.z) == len(self.s) else None,
        )

    def __repr__(self) -> str:
        cycles = f"cycles: {self._cycles_in_words()}; " if self.period else ""
        return (
            f"<Solution: {self.steps} steps to t = {self.t[-1]:g}, s = {self.s[-1]:g}; {cycles}"
            f"jumps: {len(self.jumps)}; bifurcations: {len(self.bifurcations)}; "
            f"summed residual {self.residual_sum:.2e}>"
        )
