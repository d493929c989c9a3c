"""How closely the nodes of the quadrature must follow each other in time, to see all loads."""

import itertools
import math
from typing import Self

import numpy as np

from rislab.system import constants as c
from rislab.system.ranks import Vector


def sample_times(t_end: float, corners: Vector) -> Vector:
    """Irregular, so that no period can hide between them."""
    jitter = np.random.default_rng(0).uniform(-1 / 6, 1 / 6, c.LOAD_SAMPLES - 1)
    inner = (np.arange(1, c.LOAD_SAMPLES) + jitter) / c.LOAD_SAMPLES * t_end
    return np.unique([0.0, *inner, *corners[(corners > 0) & (corners < t_end)], t_end])


class Spacing:
    """The widest gap between nodes, for each interval between `times`."""

    def __init__(self, times: Vector, gaps: Vector) -> None:
        self._times, self._gaps = times, gaps
        self._widest = float(gaps.max())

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
        gaps = np.full(len(times) - 1, c.FINEST_SPACING * t_end)
        ends = np.union1d([0, len(times) - 1], np.flatnonzero(np.isin(times, corners)))
        pending = list(itertools.pairwise(ends.tolist()))
        while pending:
            first, last = pending.pop()
            if last - first < 8:
                continue
            span = slice(first, last + 1)
            gap = min((times[last] - times[first]) / 4, c.COARSEST_SPACING * t_end)
            if _shown_by_nodes(times[span], loads[span], gap):
                gaps[first:last] = gap
            else:
                pending += [(first, (first + last) // 2), ((first + last) // 2, last)]
        return cls(times, gaps)

    def between(self, early: float, late: float) -> float:
        first = np.searchsorted(self._times, early, side="right") - 1
        last = np.searchsorted(self._times, late, side="left")
        return float(self._gaps[min(first, len(self._gaps) - 1) : max(last, first + 1)].min())

    def spans(self, start: float, end: float) -> list[tuple[float, float]]:
        """Parts of a step, in order and as shares of it, for each of which five nodes will do."""
        duration, spans = end - start, []
        count = max(1, math.ceil(duration / (4 * self._widest)))
        pending = [(i / count, (i + 1) / count) for i in reversed(range(count))]
        while pending:
            left, right = pending.pop()
            gap = self.between(start + left * duration, min(start + right * duration, end))
            if (right - left) * duration <= 4.001 * gap:
                spans.append((left, right))
            else:
                pending += [((left + right) / 2, right), (left, (left + right) / 2)]
        return spans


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
    return bool(misfit <= c.SMOOTH_LOAD and bend * (gap / half) ** 2 / 8 <= c.STRAIGHT_LOAD)
