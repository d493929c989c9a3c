"""The error of a step: how far the curve lies from what users will read off it.

Users read the state, the energy and the probes. Each may be off by a share of its own range so
far, and is off in two ways. The chord misses the curve, which a correction of its middle shows.
And a polynomial through some nodes of the chord misses the others.
"""

import math
from typing import NamedTuple

import numpy as np

from rislab.increment.newton import Descent
from rislab.increment.predictor import Predictor
from rislab.increment.solver import Increment
from rislab.stepping import events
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
    corrected: Point | None = None  # the chord's middle, moved onto the curve


class Fit(NamedTuple):
    misfits: Vector
    bulges: Vector
    orders: Vector  # of each misfit, in the size of the step


def interpolate(shares: Vector, values: Vector) -> Fit:
    """The best polynomial for each column of `values`.

    A kink misfits a higher degree less, which its gain makes up for. So the rows alone resolve
    each kink, and only a smooth probe bends between them. The first column is the energy, whose
    kinks are those of the state. NaN stands for unknown.
    """
    misfits, fits = [], []
    for degree, nodes in _NODES.items():
        is_node = np.equal.outer(shares, nodes).any(axis=1)
        fit = lagrange(nodes, np.append(QUARTERS, shares[~is_node])) @ values[is_node]
        gaps = np.abs(fit[len(QUARTERS) :] - values[~is_node])
        gaps[:, 1:] *= c.KINK_GAINS[degree]
        misfits.append(np.fmax.reduce(gaps, initial=np.nan))
        fits.append(fit[: len(QUARTERS)])
    best = np.nan_to_num(misfits, nan=np.inf).argmin(axis=0)
    bulges = np.nan_to_num(np.choose(best, fits) - fits[0]).T
    return Fit(np.choose(best, misfits), bulges, np.choose(best, list(_NODES)) + 1)


def peak_of(ends: Vector, bulges: Vector, allowed: Vector) -> float | None:
    """The first share at which a reading goes further beyond both its `ends` than `allowed`."""
    shares = np.linspace(0, 1, c.FINE + 1)
    curves = lagrange(_NODES[1], shares) @ ends + lagrange(_NODES[4], shares)[:, 1:-1] @ bulges.T
    beyond = np.maximum(curves - ends.max(axis=0), ends.min(axis=0) - curves)
    places = shares[beyond.argmax(axis=0)][beyond.max(axis=0) > allowed]
    return float(places.min()) if len(places) else None


class Estimator:
    def __init__(self, model: Model, rtol: float | None, course: Course) -> None:
        self._model, self._rtol, self._course = model, rtol, course
        self._state_share = c.STATE_SHARE * rtol if rtol else c.STATE_BESIDE_TOL
        self._reading_share = min(rtol or math.inf, c.LOOSEST_READING)
        # A gap from the curve answers to rtol alone, and a misfit to the chart too.
        self._gap_weight = self._reading_share / (c.CHORD_SHARE * (rtol or self._reading_share))
        self._path_share = c.PATH_SHARE * math.sqrt(rtol or 0.0)
        self._names = ["the energy"]
        self._middle: Point | None = None

    def read(self, point: Point) -> Vector:
        probes = self._model.probe(point)
        self._names[1:] = (f"the probe {name!r}" for name in probes)
        return np.array([point.energy, *probes.values()])

    def length(self, v: Vector) -> float:
        return self._model.metric.length(v, self._model.ranks)

    def __call__(self, chord: Chord, increment: Increment, predictor: Predictor) -> Estimate:
        segment = chord.segment
        chord.sample(QUARTERS)
        allowed = self._state_share * self._widen_ranges(chord)
        ratio, corrections, self._middle = 0.0, [], None
        if self._rtol is None and segment.slips and segment.norm > 0:
            ratio = _by_compliance(chord, increment) / allowed
        elif segment.slips or chord.solver.snaps:
            corrections = [self._corrected(chord, k, predictor, allowed) for k in chord.suspects()]
            if corrections and self._course.speed and segment.slips:
                corrections += self._overrun(chord, predictor, corrections[0][0])
        if segment.duration == 0 and segment.norm > 0:
            sagitta = _sagitta(chord, predictor)
            lasting = _lasting(chord, sagitta) if self._rtol else sagitta
            ratio = self._of_path(chord, sagitta, lasting)
            if self._rtol and not chord.solver.snaps:
                corrections = [self._moved(chord.points[0.5], lasting / c.STATE_SHARE)]

        stray, *gaps = np.max([np.zeros(len(self._names) + 1), *corrections], axis=0)
        ratio = max(ratio, stray and (stray / allowed if allowed else math.inf))
        if ratio > 1:
            return Estimate(ratio, "the state")
        readings = self._of_readings(chord, np.array(gaps))
        if segment.duration > 0:
            readings = self._with_histories(chord, readings)
        return readings._replace(ratio=max(readings.ratio, ratio), corrected=self._middle)

    def _with_histories(self, chord: Chord, readings: Estimate) -> Estimate:
        """A source that turns back is a peak, like a probe's."""
        bend = self._model.history.bend(chord.points[0.5], chord.segment.end)
        if bend.detour > self._reading_share:
            readings = readings._replace(peak=min(readings.peak or 1.0, bend.turn))
        # It is of third order, and the errors of all steps add up to one of second order.
        ratio = bend.drift ** (2 / 3) / self._reading_share
        is_worst = ratio > readings.ratio
        return readings._replace(ratio=ratio, culprit="a history") if is_worst else readings

    def _widen_ranges(self, chord: Chord) -> float:
        """By what the step shows, even if it fails. Returns that of the state."""
        segment, course = chord.segment, self._course
        distance = self.length(segment.end.x - self._model.initial)
        if segment.duration > 0 or not course.lows:
            course.take_in(0.0, chord[0.0].readings)
        if segment.slips:  # what a jump passes through does not count
            course.take_in(distance, chord[1.0].readings)
        elif chord.solver.snaps:  # but a probe that first moves in a snap needs some range
            is_new = np.equal(course.lows, course.highs)
            course.take_in(distance, np.where(is_new, chord[1.0].readings, course.lows))
        of_cycle = max(course.cycle_range, segment.norm) if course.cycle_range else math.inf
        return min(max(course.state_range, distance), of_cycle)

    def _of_path(self, chord: Chord, sagitta: Vector, lasting: Vector) -> float:
        """In a jump, whose own length is the measure."""
        segment, metric, ranks = chord.segment, chord.solver.metric, self._model.ranks
        way = metric.length(segment.end.x - self._model.initial, ranks)
        least = c.SHORTEST_JUMP * max(way, self._course.state_range)
        length = max(self._course.frozen_length + segment.norm, least)
        allowed = self._state_share * length
        ratio = metric.length(lasting, ranks) / allowed
        if self._rtol:
            loosest = max(self._path_share, self._state_share)
            ratio = max(ratio, metric.length(sagitta, ranks) / (loosest * length))
        could_pass_a_well = segment.norm > c.EVENT_SHARE * allowed
        return max(ratio, _nearness_of_a_well(chord)) if could_pass_a_well else ratio

    def _corrected(
        self, chord: Chord, share: float, predictor: Predictor, allowed: float
    ) -> Vector:
        """How far one Newton step moves the state and each reading, from a node of the chord."""
        solver, segment, node = chord.solver, chord.segment, chord.points[share]
        origin = np.where(segment.change != 0, segment.start.x, node.x)
        if self._course.is_smooth and segment.slips:
            origin += predictor.turn(share * segment.duration, segment.change)
        radius = share * segment.norm if solver.snaps else 2 * max(segment.norm, allowed)
        problem = solver.subproblem(node.t, origin, node.x).within(radius or math.inf)
        start = problem.at(node.x - origin, on_sphere=solver.snaps and radius > 0)
        descent = Descent(solver.tangent, problem, start)
        if descent.stays or not radius:
            return np.full(len(self._names) + 1, 0.0 if descent.stays else math.inf)
        found = descent.step_from(start)
        solver.ranks.work.auxiliary_iterations += 1
        before = np.append(start.energy, chord[share].readings[1:])
        after = self.read(point := Point(node.t, found.x, found.energy, found.gradient))
        self._middle = point if share == 0.5 else self._middle
        return np.append(self.length(found.x - start.x), self._gap_weight * np.abs(after - before))

    def _overrun(self, chord: Chord, predictor: Predictor, stray: float) -> list[Vector]:
        """A node that stops early in a step does not move in its increment, nor in the correction.

        It went on at its last rate up to the kink, whose place the chord's `stray` shows.
        """
        segment, last = chord.segment, predictor.accepted
        onward = segment.duration / last.extent * last.v * self._model.metric.measured
        kink, lost = self.length(segment.change - onward), onward * (segment.change == 0)
        if not (kink and self.length(lost)):
            return []
        return [self._gap_weight * self._moved(chord.points[0.5], min(2 * stray / kink, 1) * lost)]

    def _moved(self, point: Point, move: Vector) -> Vector:
        """The same for a known correction, but of the probes alone."""
        x = self._model.dissipation.initial.box.clip(point.x + move)
        after = self.read(Point(point.t, x, point.energy, point.gradient))
        return np.append(0.0, np.abs(after - self.read(point)))

    def _of_readings(self, chord: Chord, gaps: Vector) -> Estimate:
        (misfits, bulges, orders), allowed = self._fit(chord)
        if np.any(gaps + misfits > allowed) and np.all(gaps <= allowed):
            chord.sample((*QUARTERS, 1 / 8, 7 / 8), with_energy=True)  # to try the quartic
            (misfits, bulges, orders), allowed = self._fit(chord)
        errors, noise = np.nan_to_num(gaps + misfits), Noise(self._model, chord)
        for k in np.flatnonzero(errors > allowed).tolist():
            floor = noise.of_reading(k, allowed[k])
            errors[k] = max(errors[k] - floor, 0.0)
            bulges[k] *= floor < allowed[k]
        ratios = np.where(errors > 0, errors / allowed, 0.0)
        # The controller expects errors of second order.
        ratios = np.where(misfits > gaps, ratios ** (2 / orders), ratios)
        ends = np.array([chord[0.0].readings, chord[1.0].readings])
        peak = peak_of(ends[:, 1:], bulges[1:], allowed[1:]) if len(ends.T) > 1 else None
        return Estimate(float(ratios.max()), self._names[ratios.argmax()], bulges, peak)

    def _is_in_flight(self, chord: Chord) -> bool:
        """In a jump of nothing but free nodes of a contact. Its probes show only the viscosity."""
        segment = chord.segment
        is_jump = segment.duration == 0 and segment.norm > 0 and not chord.solver.snaps
        return is_jump and not events.slips(self._model, segment)

    def _fit(self, chord: Chord) -> tuple[Fit, Vector]:
        """Of the readings, with the errors that they are allowed."""
        shares = np.array(sorted(chord.nodes))
        values = np.array([chord.nodes[share].readings for share in shares])
        seen = np.array([*values, self._course.lows, self._course.highs])
        ranges = np.fmax.reduce(seen) - np.fmin.reduce(seen)
        if chord.segment.slips and chord.segment.norm > 0:
            # An energy whose terms cancel along the curve has no range of its own.
            resistance = chord.segment.dissipated / chord.segment.norm
            ranges[0] = max(ranges[0], c.NEGLIGIBLE * resistance * self._course.state_range)
        fit = interpolate(shares, values)
        if self._is_in_flight(chord):
            ranges[1:] = np.inf
        if chord.segment.duration == 0 and self._rtol:
            # The chord itself is only so near the path. The energy must still balance along it.
            shares = np.full(len(ranges), self._path_share)
            shares[0] = min(self._path_share, c.BALANCE_GAP * self._rtol)
            fit = fit._replace(misfits=fit.misfits * np.minimum(self._reading_share / shares, 1))
        return fit, self._reading_share * ranges


def _by_compliance(chord: Chord, increment: Increment) -> float:
    """The state's error, if imbalance moves it as the step's force has. It needs no solve."""
    solver, norm = chord.solver, chord.segment.norm
    imbalance = max(max(node.distance, node.I2 / norm) for node in chord.nodes.values())
    force = solver.ranks.norm(increment.rest.residual, solver.metric.inverse_diagonal)
    return norm * imbalance / (force or math.inf)


def _sagitta(chord: Chord, predictor: Predictor) -> Vector:
    """In a jump each step has the direction of the flow at its end, so two show the path's bend."""
    last, now = predictor.accepted, predictor.latest
    if not last.on_sphere:
        return 0 * now.v
    return (chord.segment.norm / last.extent * last.v - now.v) / 8


def _lasting(chord: Chord, sagitta: Vector) -> Vector:
    """What stays of it at the step's end: its answer to the viscous force of so wrong a direction.

    A stiff direction forgets the path, as a crack's profile does, and a flat one keeps it all.
    So does a node that has stopped.
    """
    solver, segment = chord.solver, chord.segment
    if solver.snaps or not segment.multiplier:
        return sagitta
    start, end = segment.start, segment.end
    push = segment.multiplier * solver.metric.apply(sagitta)
    problem = solver.subproblem(end.t, start.x, end.x).within(segment.norm).pushed(push, end.x)
    here = problem.at(end.x - start.x, on_sphere=True)
    descent = Descent(solver.tangent, problem, here)
    answer = 0 * sagitta
    if not descent.stays:
        solver.ranks.work.auxiliary_iterations += 1
        answer = descent.step_from(here, keeps_hessian=solver.tangent.x is end.x).x - end.x
    return np.where(solver.metric.measured & (segment.change == 0), sagitta, answer)


def _nearness_of_a_well(chord: Chord) -> float:
    """In which a jump would end. It is above 1 unless the objective falls all the way."""
    slopes = {share: node.power + node.dissipation for share, node in chord.nodes.items()}
    first, last = (min(slopes.pop(end), 0.0) for end in (0.0, 1.0))
    lines = np.array([first + share * (last - first) for share in slopes])
    return float(np.nan_to_num(1 - list(slopes.values()) / lines, posinf=2.0).max())
