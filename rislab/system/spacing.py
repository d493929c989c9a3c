"""How closely the nodes of the quadrature must follow each other in time, to see all loads."""

import itertools
import math
from typing import Self

import numpy as np

from rislab.system.team import Vector

FINEST = 1 / 500  # of t_end
_COARSEST = 1 / 20
_SAMPLES = 750  # so that no gap is wider than FINEST, however they are jittered
_STRAIGHT, _SMOOTH = 1e-3, 1e-6  # of a load's range


def sample_times(t_end: float, corners: Vector) -> Vector:
    """Irregular, so that no period can hide between them."""
    jitter = np.random.default_rng(0).uniform(-1 / 6, 1 / 6, _SAMPLES - 1)
    inner = (np.arange(1, _SAMPLES) + jitter) / _SAMPLES * t_end
    return np.unique([0.0, *inner, *corners[(corners > 0) & (corners < t_end)], t_end])


class Spacing:
    """The widest gap between nodes, for each interval between `times`."""

    def __init__(self, times: Vector, gaps: Vector) -> None:
        self._times, self._gaps = times, gaps
        self.widest = float(gaps.max())

    @classmethod
    def even(cls, gap: float) -> Self:
        return cls(np.array([0.0, math.inf]), np.array([gap]))

    @classmethod
    def for_loads(cls, times: Vector, loads: Vector, corners: Vector) -> Self:
        """`loads` has a row for each of the `times`, and a column for each thing that varies."""
        t_end = times[-1]
        finite = np.where(np.isfinite(loads), loads, 0.0)
        ranges = np.ptp(finite, axis=0)
        varies = ranges > 1e-9 * np.abs(finite).max(axis=0)
        loads = finite[:, varies] / ranges[varies]
        gaps = np.full(len(times) - 1, FINEST * t_end)
        ends = np.union1d([0, len(times) - 1], np.flatnonzero(np.isin(times, corners)))
        pending = list(itertools.pairwise(ends.tolist()))
        while pending:
            first, last = pending.pop()
            if last - first < 8:
                continue
            span = slice(first, last + 1)
            gap = min((times[last] - times[first]) / 4, _COARSEST * t_end)
            if _shown_by_nodes(times[span], loads[span], gap):
                gaps[first:last] = gap
            else:
                pending += [(first, (first + last) // 2), ((first + last) // 2, last)]
        return cls(times, gaps)

    def between(self, early: float, late: float) -> float:
        first = np.searchsorted(self._times, early, side="right") - 1
        last = np.searchsorted(self._times, late, side="left")
        return float(self._gaps[min(first, len(self._gaps) - 1) : max(last, first + 1)].min())


def _shown_by_nodes(times: Vector, loads: Vector, gap: float) -> bool:
    """Whether the loads are a quartic, which is nearly straight over each gap."""
    if not loads.size:
        return True
    half = (times[-1] - times[0]) / 2
    x = (times - times[0]) / half - 1
    polynomial = np.polynomial.polynomial
    fit = polynomial.polyfit(x, loads, 4)
    misfit = np.abs(polynomial.polyval(x, fit).T - loads).max()
    bend = np.abs(polynomial.polyval(x, polynomial.polyder(fit, 2))).max()
    return bool(misfit <= _SMOOTH and bend * (gap / half) ** 2 / 8 <= _STRAIGHT)
