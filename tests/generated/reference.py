"""The exact curve of a model: a return map in fine steps, and a viscous flow where it jumps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import brentq

LONGEST_STEP = 1 / 40
NIL = 1e-3  # a probe's range counts as at least this share of its natural size
BALANCED = 1e-10  # the residual of a return map, over the size of the state
AT_REST = 1e-8  # the same for the end of a viscous flow


class Unresolved(Exception):
    """The reference cannot tell the answer."""


@dataclass(frozen=True)
class Point:
    t: float
    loads: np.ndarray
    z: np.ndarray
    q: np.ndarray  # the path length of each block
    dissipated: float = 0.0


@dataclass(frozen=True)
class Jump:
    t: float
    start: np.ndarray
    end: np.ndarray
    pause: float  # the least speed on its way, over the peaks before and after; 1 if it never slows


@dataclass(frozen=True)
class Curve:
    """Rows so close that they may be interpolated linearly. A jump has two at one time."""

    t: np.ndarray
    z: np.ndarray
    probes: dict
    scales: dict  # the range of each probe, or a floor
    energy: np.ndarray
    dissipated: np.ndarray
    work: np.ndarray
    turnover: float  # the work put in and taken out, or else what is dissipated, or a floor
    jumps: list


def _lengths(model, vector):
    if model.block == 1:
        return abs(vector)
    return np.sqrt((vector * vector).reshape(-1, model.block).sum(axis=1))


def _natural_energy(model):
    return (model.mass * model.stiffness * model.size**2).min()


def _threshold(model, direction):
    return model.up if model.block > 1 else np.where(direction > 0, model.up, model.down)


def _radial_return(model, q, trial):
    """The move back from a trial move, its derivative by that, and which blocks slip."""
    length = _lengths(model, trial)
    reach = length - _threshold(model, trial) / model.stiffness
    if model.law is None:
        slips, slip, slope = reach > 0, np.maximum(reach, 0), 1.0
    else:
        excess = reach - model.gained(q) / model.stiffness
        slips, slip = excess > 0, np.zeros(model.nodes)
        for _ in range(60):  # monotone where the law is concave, even with an infinite slope at 0
            slope = 1 / (1 + model.hardening(q + slip) / model.stiffness)
            slip = np.maximum(slip + slips * excess * slope, 0)
            excess = reach - slip - model.gained(q + slip) / model.stiffness
            if abs(slips * excess / model.size).max() < BALANCED / 100:
                break
    length = np.maximum(length, 1e-300)
    share = slip / length
    if model.block == 1:
        return share * trial, np.diag(slips * slope), slips
    normal = trial.reshape(-1, model.block) / length[:, None]
    along = (slips * slope - share)[:, None, None] * normal[:, :, None] * normal[:, None, :]
    derivative, each = np.zeros((model.nodes, model.block) * 2), np.arange(model.nodes)
    derivative[each, :, each, :] = along + share[:, None, None] * np.eye(model.block)
    return share.repeat(model.block) * trial, derivative.reshape(len(trial), -1), slips


@np.errstate(over="ignore", invalid="ignore")  # an iteration that diverges only shortens the step
def _return_map(model, old, t, loads, guess, convex):
    """One step of backward Euler. None if no stable state is found nearby."""
    if model.return_map:
        found = model.return_map(loads, old.z, old.q)
        return found and Point(t, loads, *found)
    compliance = (1 / (model.mass * model.stiffness)).repeat(model.block)
    size, identity = model.size.repeat(model.block), np.eye(len(guess))
    least, most, move = model.lower - old.z, model.upper - old.z, guess
    for iteration in range(200 if convex else 12):
        z = old.z + move
        trial = move - compliance * model.gradient(loads, z)
        unbounded, derivative, slips = _radial_return(model, old.q, trial)
        returned = np.minimum(np.maximum(unbounded, least), most)
        inside, residual = returned == unbounded, move - returned
        if abs(residual / size).max() < BALANCED:
            break
        if iteration > 10 and iteration % 20 < 14:  # Newton can cycle between active sets
            move = move - residual / (model.nodes + 1)
            continue
        by_move = identity - compliance[:, None] * model.hessian(loads, z)
        try:
            change = np.linalg.solve(identity - inside[:, None] * derivative @ by_move, residual)
        except np.linalg.LinAlgError:
            return None
        move = move - change
        if not abs(change / size).max() < 1e6:
            return None
    else:
        return None

    z, slip = old.z + returned, _lengths(model, returned)
    free = slips.repeat(model.block) & inside
    if not convex and free.any():
        tangent = model.hessian(loads, z) + np.diag(model.mass * model.hardening(old.q + slip))
        if np.linalg.eigvalsh(tangent[free][:, free])[0] <= 0:
            return None
    threshold = _threshold(model, returned)
    if model.law:  # Gauss's rule
        threshold = (
            threshold + sum(model.gained(old.q + x * slip) for x in (0.211325, 0.788675)) / 2
        )
    return Point(t, loads, z, old.q + slip, old.dissipated + model.mass @ (threshold * slip))


def _velocity(model, loads, z, q):
    """Of `V z' ∈ −(∂R(z') + D_z I)`, for scalar states."""
    drive = -model.gradient(loads, z) / model.mass
    excess = np.maximum(abs(drive) - _threshold(model, drive) - model.gained(q), 0)
    # A bound brakes within a thousandth of the relaxation time, which keeps the rate continuous.
    brake = 1e3 * model.stiffness
    velocity = np.minimum(np.sign(drive) * excess, brake * (model.upper - z))
    return np.maximum(velocity, brake * (model.lower - z)) / model.metric


def imbalance(model, loads, z):
    """How far the forces on scalar states that have not hardened exceed their thresholds."""
    return abs(_velocity(model, loads, z, 0 * z) * model.metric).max()


def _pause(speeds):
    speeds = np.array(speeds) + 1e-300
    before, after = np.maximum.accumulate(speeds), np.maximum.accumulate(speeds[::-1])[::-1]
    peaks = np.minimum(before, after)
    return (speeds / peaks)[peaks > 1e-3 * speeds.max()].min(initial=1)


def _flow(model, start, accuracy):
    """The viscous flow at frozen time, to its rest."""
    n, relaxation = model.nodes, model.metric / model.stiffness

    def rates(_, y):
        velocity = _velocity(model, start.loads, y[:n], y[n:-1])
        threshold = _threshold(model, velocity) + model.gained(y[n:-1])
        moves = abs(velocity) * (threshold < 1e20)  # rounding at a bound is no forbidden move
        return np.concatenate([velocity, moves, [model.mass @ (threshold * moves)]])

    sizes = np.r_[model.size, model.size, _natural_energy(model)]
    first = np.r_[start.z, start.q, start.dissipated]
    flow = LSODA(rates, 0, first, 1e12 * relaxation.max(), rtol=accuracy, atol=accuracy * sizes)
    speeds = []
    while flow.status == "running" and len(speeds) < 20_000:
        z, q = flow.y[:n], flow.y[n:-1]
        speeds.append(abs(_velocity(model, start.loads, z, q) * relaxation / model.size).max())
        if speeds[-1] < AT_REST:
            z = np.clip(z, model.lower, model.upper)
            return replace(start, z=z, q=q.copy(), dissipated=flow.y[-1]), _pause(speeds)
        flow.step()
    raise Unresolved("the viscous flow does not come to rest")


def _snap(model, start):
    """The field slides downhill at frozen time, and the state responds at once."""

    def push(w, p):
        return -model.gradient(start.loads, (w, model.responding(w, p)))[0]

    w, p = start.z
    stride, path, pushes = np.sign(push(w, p)) * model.size[0] / 1000, 0.0, []
    arrived = stride == 0
    while not arrived:
        pushes.append(abs(push(w, p)))
        arrived = push(w + stride, p) * stride <= 0
        w = brentq(push, w, w + stride, args=(p,), xtol=1e-15) if arrived else w + stride
        path, p = path + abs(model.responding(w, p) - p), model.responding(w, p)
    q, dissipated = start.q + np.array([0, path]), start.dissipated + model.up[1] * path
    return replace(start, z=np.array([w, p]), q=q, dissipated=dissipated), _pause(pushes or [1])


class _Tracer:
    """Takes each step whole and in two halves, and keeps it if they and the chord agree."""

    def __init__(self, model, loads, convex, tolerance, scales):
        self.model, self.loads, self.convex = model, loads, convex
        self.tolerance, self.scales = tolerance, scales
        self.shortest = 1e-9 if convex else min(tolerance / 20, 1e-4)
        self.points = [Point(0.0, self.loads_at(0.0), model.start, np.zeros(model.nodes))]
        self.readings, self.jumps = [self.read(self.points[0])], []

    def loads_at(self, t):
        return np.array([load(t) for load in self.loads])

    def read(self, point):
        return self.model.probes(point.loads, point.z, point.q)

    def keep(self, point, reading):
        self.points.append(point)
        self.readings.append(reading)

    def jump(self, t):
        start = replace(self.points[-1], t=t, loads=self.loads_at(t))
        if self.model.snaps:
            end, pause = _snap(self.model, start)
        else:
            end, pause = _flow(self.model, start, min(self.tolerance / 1000, 1e-6))
        if len(self.jumps) > 30:
            raise Unresolved("the jumps do not end")
        self.keep(start, self.readings[-1])
        self.keep(end, self.read(end))
        self.jumps.append(Jump(t, start.z, end.z, pause))

    def attempt(self, t, velocity):
        """The middle and the end of a step with their readings, and the error over its limit."""
        model, old = self.model, self.points[-1]
        loads, halfway = self.loads_at(t), (old.t + t) / 2
        whole = _return_map(model, old, t, loads, velocity * (t - old.t), self.convex)
        half = whole and (whole.z - old.z) / 2
        middle = whole and _return_map(
            model, old, halfway, self.loads_at(halfway), half, self.convex
        )
        end = middle and _return_map(model, middle, t, loads, whole.z - middle.z, self.convex)
        if end is None:
            return [], np.inf
        at_middle, at_end = self.read(middle), self.read(end)
        bend, drift = at_middle - (self.readings[-1] + at_end) / 2, at_end - self.read(whole)
        error = (np.maximum(abs(bend), abs(drift)) / self.scales).max() / self.tolerance
        if ((velocity == 0) != (end.z == middle.z)).any():
            error *= 3  # slip begins or ends, and the middle sees only a part of such a kink
        if model.block == 1:  # the map is exact, but for a reversal within the step
            return [(middle, at_middle), (end, at_end)], error
        # Richardson's extrapolation, since backward Euler lags behind a force that turns.
        q, dissipated = (
            np.maximum(2 * end.q - whole.q, old.q),
            2 * end.dissipated - whole.dissipated,
        )
        end = replace(end, z=2 * end.z - whole.z, q=q, dissipated=dissipated)
        return [(middle, at_middle), (end, self.read(end))], error

    def follow(self, until):
        step, velocity = LONGEST_STEP / 4, 0 * self.model.start
        while (old := self.points[-1]).t < until:
            t = until if old.t + 1.01 * step >= until else old.t + step
            rows, error = self.attempt(t, velocity)
            step, move = t - old.t, rows[-1][0].z - old.z if rows else None
            is_last_try = step <= self.shortest
            if is_last_try and rows and (_lengths(self.model, move) < self.model.size / 50).all():
                error = min(error, 0.25)  # steep, as just before a fold, but still continuous
            if error <= 1:
                for row in rows:
                    self.keep(*row)
                velocity = move / step
            elif not is_last_try:
                velocity = 0 * velocity
            elif self.convex:
                raise Unresolved(f"the return map fails at t = {t}")
            else:
                self.jump(min(t + self.shortest, until))
                step, velocity = LONGEST_STEP / 4, 0 * velocity
                continue
            factor = np.clip(0.8 / max(error, 1e-9) ** 0.5, 0.3, 2 if rows else 0.3)
            step = np.clip(step * factor, self.shortest / 2, LONGEST_STEP)

    def curve(self):
        model, first = self.model, self.points[0]
        if model.start.any() and imbalance(model, first.loads, first.z) > 1e-9:
            self.jump(0.0)
        for until in sorted({1.0, *(round(t, 15) for load in self.loads for t in load.turns)}):
            self.follow(until)
        t, loads, z, dissipated = (
            np.array([getattr(point, name) for point in self.points])
            for name in ("t", "loads", "z", "dissipated")
        )
        conjugate = np.array([model.conjugate(*pair) for pair in zip(loads, z, strict=True)])
        work = ((conjugate[1:] + conjugate[:-1]) / 2 * np.diff(loads, axis=0)).sum(axis=1)
        probes = dict(zip(model.probe_sizes, np.array(self.readings).T, strict=True))
        scales = {name: max(np.ptp(probes[name]), NIL * s) for name, s in model.probe_sizes.items()}
        energy = np.array([model.energy(*pair) for pair in zip(loads, z, strict=True)])
        turnover = max(abs(work).sum(), dissipated[-1], NIL * _natural_energy(model))
        work = np.r_[0, work.cumsum()]
        return Curve(t, z, probes, scales, energy, dissipated, work, turnover, self.jumps)


def sketch(model, loads, convex):
    """A rough curve, for its ranges and its jumps."""
    sizes = np.array(list(model.probe_sizes.values()))
    return _Tracer(model, loads, convex, 0.1 if convex else 0.02, sizes).curve()


def trace(model, loads, convex, tolerance, rough=None):
    """The curve, with each probe right to about `tolerance` of its range."""
    scales = np.array(list((rough or sketch(model, loads, convex)).scales.values()))
    return _Tracer(model, loads, convex, tolerance, scales).curve()
