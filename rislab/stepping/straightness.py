"""Whether the straight segment of a step stands for the curve, judged at the quadrature's nodes."""

import math

import numpy as np

from rislab.stepping.segment import Segment
from rislab.system.model import Model, Point
from rislab.system.noise import noise
from rislab.system.team import Vector

_OFFSET = 2.0**-10  # of the step: so short that only rounding bends a reading over it


def readings(model: Model, point: Point) -> Vector:
    """What charts and `Solution.at` interpolate, beside the state: the energy and the probes."""
    return np.array([point.energy, *model.probe(point).values()])


class Straightness:
    """`state_ratio` and `reading_ratio` are the worst deviations so far, over those allowed."""

    def __init__(
        self,
        model: Model,
        segment: Segment,
        imbalance: float,
        ends: tuple[Vector, Vector],
        bounds: tuple[Vector, Vector],
        share: Vector,
    ) -> None:
        """Forces may be out of balance by `imbalance`.

        Each reading has its values at the `ends`, and may stray by its `share` of the range
        between its `bounds`.
        """
        self._model, self._segment, self._imbalance = model, segment, imbalance
        self._ends, self._share = ends, share
        self._low, self._high = bounds
        self._errors: Vector | None = None
        self.state_ratio = self.reading_ratio = 0.0

    @property
    def ratio(self) -> float:
        return max(self.state_ratio, self.reading_ratio)

    def see(self, theta: float, point: Point, imbalance: float) -> None:
        """Look at the node at the share `theta` of the step. Its energy may be NaN, for unknown."""
        if imbalance > 0:
            ratio = imbalance / self._imbalance if self._imbalance else math.inf
            self.state_ratio = max(self.state_ratio, ratio)
        if self.ratio > 1 or np.all(self._share == math.inf):
            return
        values, (first, last) = readings(self._model, point), self._ends
        self._low, self._high = np.fmin(self._low, values), np.fmax(self._high, values)
        deviations = np.abs(values - first - theta * (last - first))
        ratios = np.fmax(deviations / (self._share * (self._high - self._low)), 0.0)  # not NaN
        if self._errors is None and ratios.max() > 1:
            self._errors = self._reading_errors(theta, point)
        if self._errors is not None:
            ratios[deviations <= self._errors] = 0.0
        self.reading_ratio = max(self.reading_ratio, float(ratios.max()))

    def _reading_errors(self, theta: float, point: Point) -> Vector:
        """What the solver's tolerance and rounding leave open. A reading may be nothing else."""
        model, start, end = self._model, self._segment.start, self._segment.end

        def read(t: float, x: Vector) -> Vector:
            x = np.clip(x, model.resistance.lower, model.resistance.upper)
            model.assume(t, x)
            share, gradient = model.evaluate(t, x)
            return readings(model, Point(t, x, model.team.sum(share)[0], gradient))

        chord = end.x - start.x
        doubt = 1e-8 * np.abs(point.x) + 1e-4 * np.abs(point.x - start.x - theta * chord)
        for block in model.blocks:
            doubt[block] = model.team.max(float(doubt[block].max(initial=0.0)))
        offset = math.copysign(_OFFSET, 0.5 - theta)
        places = [
            (point.t + k * offset * (end.t - start.t), point.x + k * offset * chord)
            for k in (1, 2, 3)
        ]
        a, b, c = (read(t, x) for t, x in places)
        shaken = read(places[0][0], places[0][1] + doubt * noise(model.keys))
        return np.nan_to_num(4 * np.abs(shaken - a) + 8 * np.abs(a - 2 * b + c))
