"""The error of a step: how far the curve lies from what users will read off it.

Users read the state, the energy and the probes. Each has an error in two parts, and may have a
share of its own range so far. The chord misses the curve, which one Newton step shows, from the
node that is most out of balance. And a polynomial through some nodes of the chord misses the others.
"""

import math
from typing import NamedTuple

import numpy as np

from rislab.increment.newton import Descent
from rislab.increment.predictor import Trace
from rislab.increment.solver import Increment
from rislab.stepping.chord import Chord
from rislab.stepping.course import Course
from rislab.stepping.noise import Noise
from rislab.system import constants as c
from rislab.system.curve import QUARTERS, lagrange
from rislab.system.energy import Point
from rislab.system.model import Model
from rislab.system.ranks import Vector

_NODES = {1: (0.0, 1.0), 2: (0.0, 0.5, 1.0), 4: (0.0, *QUARTERS, 1.0)}  # by degree


class Estimate(NamedTuple):
    ratio: float  # of the worst error to that allowed
    culprit: str  # what has that error
    bulges: Vector | None = None
    peak: float | None = None  # the share of the step at which a probe passes both its ends


def interpolate(shares: Vector, values: Vector) -> tuple[Vector, Vector]:
    """For each column of `values`, the misfit of the best polynomial, and its bulges.

    A kink misfits a higher degree less, which its gain makes up for. So the rows alone resolve
    each kink, and only a smooth reading bends between them. NaN stands for unknown.
    """
    quarters, misfits, fits = np.array(QUARTERS), [], []
    for degree, nodes in _NODES.items():
        is_node = np.isin(shares, nodes)
        gaps = np.abs(lagrange(nodes, shares) @ values[is_node] - values)[~is_node]
        misfits.append(c.KINK_GAINS[degree] * np.fmax.reduce(gaps, initial=np.nan))
        fits.append(lagrange(nodes, quarters) @ values[is_node])
    best = np.nan_to_num(misfits, nan=np.inf).argmin(axis=0)
    return np.choose(best, misfits), np.nan_to_num(np.choose(best, fits) - fits[0]).T


def peak_of(ends: Vector, bulges: Vector, allowed: Vector) -> float | None:
    """The first share at which a reading goes further beyond both its `ends` than `allowed`."""
    shares = np.linspace(0, 1, 65)
    curves = lagrange(_NODES[1], shares) @ ends + lagrange(_NODES[4], shares)[:, 1:-1] @ bulges.T
    beyond = np.maximum(curves - ends.max(axis=0), ends.min(axis=0) - curves)
    places = shares[beyond.argmax(axis=0)][beyond.max(axis=0) > allowed]
    return float(places.min()) if len(places) else None


class Estimator:
    def __init__(self, model: Model, rtol: float | None, course: Course) -> None:
        self._model, self._rtol, self._course = model, rtol, course
        self._state_share = c.STATE_SHARE * rtol if rtol else c.STATE_BESIDE_TOL
        self._reading_share = min(rtol or math.inf, c.LOOSEST_READING)
        self._names = ["the energy"]

    def read(self, point: Point) -> Vector:
        probes = self._model.probe(point)
        self._names[1:] = (f"the probe {name!r}" for name in probes)
        return np.array([point.energy, *probes.values()])

    def length(self, v: Vector) -> float:
        return self._model.metric.length(v, self._model.ranks)

    def __call__(self, chord: Chord, increment: Increment, last: Trace) -> Estimate:
        """`last` is the increment of the step before."""
        segment, course = chord.segment, self._course
        distance = self.length(segment.end.x - self._model.initial)
        course.take_in(0.0, chord[0.0].readings)
        if segment.slips or chord.solver.snaps:  # a step that fails has still shown the scales
            course.take_in(distance, chord[1.0].readings)
        allowed = self._state_share * max(course.state_range, distance)

        stray, gaps = 0.0, np.zeros(len(self._names))
        if segment.slips or chord.solver.snaps:
            stray, gaps = self._from_curve(chord, increment, allowed)
        ratio = stray and (stray / allowed if allowed else math.inf)
        if segment.duration == 0:
            ratio = max(ratio, self._in_jump(chord, last))
        if ratio > 1:
            return Estimate(ratio, "the state")
        readings = self._of_readings(chord, gaps)
        return readings if readings.ratio > ratio else readings._replace(ratio=ratio)

    def _from_curve(
        self, chord: Chord, increment: Increment, allowed: float
    ) -> tuple[float, Vector]:
        """The errors of the state and of the readings, at the node that is most out of balance."""
        solver, segment, none = chord.solver, chord.segment, np.zeros(len(self._names))
        if chord.worst is None:
            return 0.0, none
        _, share, node = chord.worst
        if self._rtol is None and segment.slips and segment.norm > 0:
            # tol promises nothing of a probe, so the step's own compliance will do.
            imbalance = max(
                max(each.distance, each.I2 / segment.norm) for each in chord.nodes.values()
            )
            force = solver.ranks.norm(increment.rest.residual, solver.metric.inverse_diagonal)
            return segment.norm * imbalance / (force or math.inf), none

        origin = np.where(segment.change != 0, segment.start.x, node.x)
        radius = share * segment.norm if solver.snaps else 2 * max(segment.norm, allowed)
        problem = solver.subproblem(node.t, origin, node.x).within(radius or math.inf)
        start = problem.at(node.x - origin, on_sphere=solver.snaps and radius > 0)
        descent = Descent(solver.tangent, problem, start)
        if descent.stays or not radius:
            return 0.0 if descent.stays else math.inf, none
        found = descent.resume(start, math.inf, once=True)
        solver.ranks.work.auxiliary_iterations += descent.iterations
        before = self.read(Point(node.t, start.x, start.energy, start.gradient))
        after = self.read(Point(node.t, found.x, found.energy, found.gradient))
        return self.length(found.x - start.x), np.abs(after - before)

    def _in_jump(self, chord: Chord, last: Trace) -> float:
        """Each step has the direction of the flow at its end, so two show how the path bends."""
        solver, segment = chord.solver, chord.segment
        way = solver.metric.length(segment.end.x - self._model.initial, solver.ranks)
        allowed = self._state_share * max(way, segment.norm, self._course.state_range)
        sagitta = 0.0
        if last.on_sphere:
            turn = segment.change - segment.norm / last.extent * last.v
            sagitta = solver.metric.length(turn, solver.ranks) / 8
        # The objective must fall all the way, or the step has passed a well in which to end.
        slopes = np.array([node.power + node.dissipation for node in chord.nodes.values()])
        inner = slopes[[0 < share < 1 for share in chord.nodes]]
        passes_well = inner.max() > 0 and segment.norm > c.EVENT_SHARE * allowed
        return max(sagitta / allowed, 2.0 * passes_well)

    def _of_readings(self, chord: Chord, gaps: Vector) -> Estimate:
        chord.sample(QUARTERS)
        misfits, bulges, allowed = self._fit(chord)
        if np.any(gaps + misfits > allowed) and np.all(gaps <= allowed):
            chord.sample((*QUARTERS, 0.125, 0.875), with_energy=True)  # to try the quartic
            misfits, bulges, allowed = self._fit(chord)
        errors = np.nan_to_num(gaps + misfits)
        if np.any(errors > allowed):
            noise = Noise(self._model, chord)
            for k in np.flatnonzero(errors > allowed):
                if doubt := noise.of_reading(k, allowed[k]):
                    errors[k], bulges[k] = (
                        max(errors[k] - doubt, 0.0),
                        bulges[k] * (doubt < misfits[k] / 2),
                    )
        ratios = np.where(errors > 0, errors / allowed, 0.0)
        ends = np.array([chord[0.0].readings, chord[1.0].readings])
        peak = peak_of(ends[:, 1:], bulges[1:], allowed[1:])
        return Estimate(float(ratios.max()), self._names[ratios.argmax()], bulges, peak)

    def _fit(self, chord: Chord) -> tuple[Vector, Vector, Vector]:
        """The readings' misfits and bulges, and the errors that they are allowed."""
        shares = np.array(sorted(chord.nodes))
        values = np.array([chord.nodes[share].readings for share in shares])
        seen = np.array([*values, self._course.lows, self._course.highs])
        ranges = np.fmax.reduce(seen) - np.fmin.reduce(seen)
        return *interpolate(shares, values), self._reading_share * ranges
