"""The check that all that depends on time repeats, since the run will ask for one period alone."""

import math

import numpy as np

from rislab.errors import InputError, StepFailure
from rislab.stepping.cycles.calendar import Calendar
from rislab.system import constants as c
from rislab.system import loads
from rislab.system.energy import Point
from rislab.system.loads import LoadHistory
from rislab.system.model import Model
from rislab.system.ranks import Vector

FORCE, THRESHOLD = "a force", "a threshold"
_GOLDEN = (math.sqrt(5) - 1) / 2
_LINEAR = 1e-6  # the misfit that rounding may leave


class Repetition:
    def __init__(self, calendar: Calendar, t_end: float) -> None:
        self._period, self._t_end = calendar.period, t_end
        self._pairs = [(0.0, self._period), *_samples(calendar, t_end)] if calendar.last else []
        self._periods: dict[LoadHistory, float] = {}  # each in the time of its own table

    def check_loads(self, model: Model) -> None:
        """Before the run."""
        if not self._pairs:
            return
        x, period, last = model.initial, self._period, self._pairs[-1][1]
        clocks = _clocks(model, period)
        self._periods = {table: pace * period for table, (_, pace) in clocks.items()}
        for table, (start, pace) in clocks.items():
            _check_last_step(table, start, start + pace * period)
        with loads.continued(self._periods) as asked:
            self._refuse(_first_fault(model, self._pairs, x, with_probes=False))
        for table, (start, pace) in clocks.items():
            if math.isclose(asked.get(table, math.nan), start + pace * last, rel_tol=_LINEAR):
                self._refuse(_fault_of_table(table, start, pace, period, self._t_end))
        self._refuse(_stray_corner(model.corners, period, self._t_end))
        # A load may act through the state, and so only away from the initial one.
        nudge = c.BRIEF_WAY * model.algebra.noise * (1 + np.abs(x))
        self._compare(model, self._pairs, model.dissipation.initial.box.clip(x + nudge))
        model.expose(Point(0.0, x, math.nan, x))

    def check_at(self, model: Model, x: Vector, present: Point) -> None:
        """At a state that the run has passed, since a term such as a contact acts only there."""
        self._compare(model, self._pairs[:: -c.REPEAT_STRIDE], x)
        model.expose(present)

    def _compare(self, model: Model, pairs: list[tuple[float, float]], x: Vector) -> None:
        for with_probes in (True, False):
            try:
                with loads.continued(self._periods):
                    fault = _first_fault(model, pairs, x, with_probes)
            except (ArithmeticError, ValueError, StepFailure):
                continue  # it need not be defined for that state at those times
            self._refuse(fault)
            return

    def _refuse(self, fault: str | None) -> None:
        if fault:
            raise InputError(
                f"The problem does not repeat with period = {self._period:.15g}: {fault}. Give the "
                "period with all its digits, end each load on its first value, and keep all else "
                "that depends on time periodic too. Or leave out period."
            )


def _clocks(model: Model, period: float) -> dict[LoadHistory, tuple[float, float]]:
    """The start and the pace of each table that is read at a linear function of the time."""
    readings = []
    for share in (0.5, 1.0, _GOLDEN, 0.0):  # the first only since the model keeps its last time
        with loads.continued({}) as asked:
            conditions(model, share * period, model.initial, with_probes=True)
        readings.append(asked)
    _, ends, middles, starts = readings
    spans = {each: ends[each] - starts[each] for each in ends if each in middles and each in starts}
    return {
        table: (starts[table], span / period)
        for table, span in spans.items()
        if span > 0
        and math.isclose(middles[table] - starts[table], _GOLDEN * span, rel_tol=_LINEAR)
    }


def _samples(calendar: Calendar, t_end: float) -> list[tuple[float, float]]:
    """Times of the first cycle and of a later one: early and late, and alike between corners."""
    count, period = c.REPEAT_SAMPLES // 2, calendar.period
    cycles = np.rint([np.geomspace(1, calendar.last, count), np.linspace(1, calendar.last, count)])
    corners, shares = np.append(0.0, calendar.corners), _GOLDEN * np.arange(1, 2 * count + 1) % 1
    within = np.interp(shares, np.linspace(0, 1, len(corners)), corners)
    later = np.sort(cycles, axis=None) * period + within
    later -= period * (later > t_end)
    return [(math.fmod(t, period), t) for t in later.tolist()]


def _first_fault(
    model: Model, pairs: list[tuple[float, float]], x: Vector, with_probes: bool
) -> str | None:
    """Each number is measured by how far it varies, since they have many units."""
    first = conditions(model, 0.0, x, with_probes)
    spreads = {name: 0 * values for name, values in first.items()}
    sizes = {name: float(np.abs(values).max(initial=0.0)) for name, values in first.items()}
    for t, _ in pairs:
        for name, values in conditions(model, t, x, with_probes).items():
            spreads[name] = np.maximum(spreads[name], np.abs(values - first[name]))
            sizes[name] = max(sizes[name], np.abs(values).max(initial=0.0))
    floors = {name: c.REPEAT_ROUNDING * model.ranks.max(size) for name, size in sizes.items()}
    for pair in pairs:
        early, late = (conditions(model, t, x, with_probes) for t in pair)
        gaps = {n: np.abs(late[n] - early[n]) - c.REPEAT_SHARE * spreads[n] for n in first}
        counts = model.ranks.sum(*(np.count_nonzero(gaps[n] > floors[n]) for n in first))
        for name, count in zip(first, counts, strict=True):
            if count:
                return f"{name} at t = {pair[1]:.9g} is not that at t = {pair[0]:.9g}"
    return None


def conditions(model: Model, t: float, x: Vector, with_probes: bool) -> dict[str, Vector]:
    """All that the time decides at a given state. What is not finite counts as zero."""
    x, energy, gradient = model.energy.reach(t, x, reduction=1.0)
    dissipation = model.dissipation.at(t, x)
    thresholds = [dissipation.box.up, dissipation.box.down]
    thresholds += [stable.threshold for _, stable in dissipation.surfaces]
    thresholds += [stable.parameters.ravel() for _, stable in dissipation.projected]
    found = {"a Dirichlet value": x, FORCE: gradient, THRESHOLD: np.hstack(thresholds)}
    if with_probes:
        point = Point.of(t, (x, energy, gradient), model.ranks)
        found["the energy"] = np.array([point.energy])
        found |= {f"the probe {name!r}": np.array([v]) for name, v in model.probe(point).items()}
    return {name: np.where(np.isfinite(values), values, 0.0) for name, values in found.items()}


def _fault_of_table(
    table: LoadHistory, start: float, pace: float, period: float, t_end: float
) -> str | None:
    """Samples would miss one overload. Two lines are alike if they are at two points."""
    times, values = (table.corners - start) / pace, table.values
    ends = np.unique(np.clip([*times, *(times + period)], period, min(times[-1], t_end)))
    is_line = np.diff(ends) > c.SAME_TIME * ends[1:]
    points = (ends[:-1, None] + np.diff(ends)[:, None] * [1 / 3, 2 / 3])[is_line].ravel()
    gaps = np.abs(np.interp(points, times, values) - np.interp(points - period, times, values))
    for t in points[gaps > c.REPEAT_SHARE * np.ptp(values)][:1]:
        return f"a load history at t = {t:.9g} is not as it was a period before"
    return None


def _check_last_step(table: LoadHistory, start: float, end: float) -> None:
    """At its very time a step has not yet been taken, so one at the end belongs to no cycle."""
    steps = table.corners[1:][np.diff(table.corners) == 0]
    if np.isclose(steps, end, rtol=c.SAME_TIME, atol=0).any() and table(start) != table(end):
        raise InputError(
            "A load history has a step just as the period ends, so it does not repeat from t = 0. "
            "Let it return to its first value a little earlier, since speed plays no part."
        )


def _stray_corner(corners: Vector, period: float, t_end: float) -> str | None:
    """It marks something that the first cycle does not have."""
    first = np.unique([0.0, *corners[(corners > 0) & (corners < period)], period])
    later = corners[(corners > period) & (corners < t_end)]
    within = later % period
    after = np.maximum(first.searchsorted(within), 1)
    gaps = np.minimum(first[after] - within, within - first[after - 1])
    for t in later[gaps > c.REPEAT_SHARE * period][:1]:
        return f"the first cycle has no corner like that at t = {t:.9g}"
    return None
