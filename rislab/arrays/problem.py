"""Problems in R^n. They need no MPI."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rislab.arrays.dense import DenseEngine
from rislab.errors import InputError
from rislab.system.dissipation import L1, Norm, bounded_norm, check_model, check_thresholds
from rislab.system.engine import Engine
from rislab.system.metric import Metric, bad_metric, checked_factor
from rislab.system.model import Fingerprint, Model, Point, Problem, checked_corners, checked_probes
from rislab.system.resistance import L1Nodes, NormNodes, Resistance
from rislab.system.team import EPS, Team, Vector

type Function = Callable[[float, Vector], Any]


class ArrayProblem(Problem):
    """A system in R^n. `energy`, `gradient`, `hessian` and each probe take `(t, z)`.

    `metric` is V: a factor on the identity, a diagonal, or a symmetric positive matrix.
    `bounds` is `(lower, upper)`. Steps land on the times in `corners`.
    """

    _keeps_states = True

    def __init__(
        self,
        energy: Function,
        gradient: Function,
        hessian: Function,
        z0: ArrayLike,
        dissipation: L1 | Norm,
        *,
        metric: Any = 1.0,
        bounds: tuple[Any, Any] = (None, None),
        probes: Mapping[str, Function] | None = None,
        corners: Iterable[float] = (),
    ) -> None:
        self._functions = {"energy": energy, "gradient": gradient, "hessian": hessian}
        self._probes = checked_probes(probes)
        for name, function in (*self._functions.items(), *self._probes.items()):
            if not callable(function):
                raise InputError(f"{name} is not a function. Give one that takes (t, z).")
        self._initial = np.atleast_1d(_numbers("z0", z0))
        size = len(self._initial)
        if self._initial.ndim != 1 or size == 0:
            raise InputError(f"z0 has shape {self._initial.shape}. Give a non-empty 1-D array.")
        lower, upper = check_model(dissipation, bounds)
        limits = (
            _per_unknown("The lower bound", lower, size),
            _per_unknown("The upper bound", upper, size),
        )
        self._resistance = _resistance(dissipation, *limits)
        self._kind = type(dissipation).__name__
        self._resistance.check(self._initial)
        self._metric = _metric_matrix(metric, size)
        self._corners = checked_corners(corners)

    def __repr__(self) -> str:
        size, probes = len(self._initial), list(self._probes)
        return f"<ArrayProblem: z in R^{size}, with {self._kind}; probes {probes}>"

    @contextmanager
    def _open(self) -> Iterator[Model]:
        yield _ArrayModel(self)


def _numbers(name: str, value: Any) -> Vector:
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value.toarray() if hasattr(value, "toarray") else value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give real numbers.") from None


def _per_unknown(name: str, value: Any, size: int) -> Vector:
    values = _numbers(name, value)
    if values.shape not in ((), (size,)):
        raise InputError(f"{name} has shape {values.shape}. Give one number, or {size}.")
    return np.broadcast_to(values, size)


def _resistance(dissipation: L1 | Norm, lower: Vector, upper: Vector) -> Resistance:
    size = len(lower)
    if isinstance(dissipation, Norm):
        width = dissipation.block or size
        if size % width:
            raise InputError(
                f"block is {width}, and z0 has {size} entries. Give a divisor of that."
            )
        thresholds = _per_unknown("The threshold", dissipation.threshold, size // width)
        check_thresholds(thresholds)
        if width == 1:
            return Resistance(L1Nodes(thresholds, thresholds, lower, upper))
        nodes = L1Nodes(np.zeros(size), np.zeros(size), lower, upper)
        if nodes.bounded:
            raise bounded_norm()
        return Resistance(nodes, (NormNodes(np.arange(size).reshape(-1, width), thresholds),))
    up, down = (
        _per_unknown("The threshold", each, size) for each in (dissipation.up, dissipation.down)
    )
    check_thresholds(np.array([up, down]))
    return Resistance(L1Nodes(up, down, lower, upper))


def _metric_matrix(metric: Any, size: int) -> Vector:
    matrix = _numbers("metric", metric)
    if matrix.ndim == 0:
        return checked_factor(float(matrix)) * np.eye(size)
    if matrix.shape == (size,):
        matrix = np.diag(matrix)
    if matrix.shape != (size, size):
        raise InputError(f"metric has shape {matrix.shape}. Give a {size} × {size} matrix.")
    if not np.abs(matrix - matrix.T).max() <= 1e-12 * np.abs(matrix).max():
        raise bad_metric("symmetric")
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] <= EPS * eigenvalues[-1]:
        raise bad_metric("positive definite")
    return matrix


class _ArrayModel(Model):
    def __init__(self, problem: ArrayProblem) -> None:
        self._functions, self._probes = problem._functions, problem._probes
        self.team = Team()
        self.initial, self.resistance = problem._initial, problem._resistance
        self.corners = problem._corners
        self._size = size = len(self.initial)
        self.keys = np.arange(size)
        self._time = 0.0

        self._matrix = matrix = problem._metric
        lumped = np.count_nonzero(matrix) == size
        self.metric = Metric(np.diag(matrix), None if lumped else matrix.__matmul__)
        # The distance from a ball has a closed form only where V is a multiple of the identity.
        even = all(
            not np.ptp(self.metric.diagonal[n.groups], axis=1).any() for n in self.resistance.norms
        )
        if not (lumped and even):
            self.metric_engine = DenseEngine(lambda _: matrix, matrix, self.team.work)
        self.engine = self.curvature_engine(shared=False)

    def curvature_engine(self, shared: bool) -> Engine:
        def hessian(x: Vector) -> Vector:
            return self._call("hessian", self._time, x)

        return self.engine if shared else DenseEngine(hessian, self._matrix, self.team.work)

    def _call(self, name: str, t: float, x: Vector) -> Vector:
        shape = {"energy": (), "gradient": (self._size,), "hessian": (self._size,) * 2}[name]
        return _shaped(name, self._functions[name], t, x, shape)

    def _energy(self, t: float, x: Vector) -> float:
        return float(self._call("energy", t, x))

    def set_time(self, t: float) -> None:
        self._time = t

    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        return self._energy(t, x), self._gradient(t, x)

    def _gradient(self, t: float, x: Vector) -> Vector:
        self.team.work.gradients += 1
        return self._call("gradient", t, x)

    def probe(self, point: Point) -> dict[str, float]:
        return {
            name: float(_shaped(f"Probe {name!r}", function, point.t, point.x, ()))
            for name, function in self._probes.items()
        }

    def expose(self, point: Point) -> Vector:
        return point.x.copy()

    def audit(self, point: Point, direction: Vector | None = None) -> None:
        """Compare the gradient with differences of the energy, along a step or a fixed slant."""
        x, resistance = point.x, self.resistance
        size = float(np.abs(x).max())
        if direction is None:
            slant = np.random.default_rng(0).uniform(0.5, 1.0, self._size) * (size or 1.0)
            direction = np.where(resistance.upper - x >= x - resistance.lower, slant, -slant)
            direction = np.clip(direction, resistance.lower - x, resistance.upper - x)
        if not direction.any():
            return
        direction = direction / np.abs(direction).max()
        scale = float((np.abs(point.gradient) + resistance.magnitude) @ np.abs(direction))
        mismatches = []
        # A right gradient agrees at some spacing, whatever the units; a wrong one at none.
        for h in (size or 1.0) * np.array([1e-5, 1e-3, 1e-7, 1e-9, 1e-11]):
            far = np.clip(x + h * direction, resistance.lower, resistance.upper)
            rise = self._energy(point.t, far) - point.energy
            claimed = float(self._gradient(point.t, (x + far) / 2) @ (far - x))
            mismatch = abs(rise - claimed)
            allowed = 1e-3 * (abs(claimed) + h * scale)
            rounding = 8 * EPS * (abs(point.energy) + scale * size)
            if mismatch <= allowed:
                return
            if math.isfinite(mismatch) and mismatch > 100 * rounding:
                mismatches.append((claimed / h, rise / h))
        if len(mismatches) >= 2 and math.isclose(mismatches[0][1], mismatches[1][1], rel_tol=0.5):
            claimed, measured = mismatches[0]
            if self._agrees_further_out(
                point, (size or 1.0) * direction, abs(claimed - measured) * (size or 1.0)
            ):
                return
            raise InputError(
                f"gradient is not the derivative of energy at t = {point.t:.6g}, "
                f"z = {np.array2string(x, threshold=6)}: it gives a slope of {claimed:.6g} where "
                f"differences of the energy give {measured:.6g}. Correct one of the two."
            )

    def _agrees_further_out(self, point: Point, move: Vector, mismatch: float) -> bool:
        """Whether a `mismatch` over `move` is rounding, of terms that cancel near the state."""
        t, x, resistance, agreed = point.t, point.x, self.resistance, 0
        for factor in 10.0 ** np.arange(-2, 13):
            far = x + factor * move
            if np.any(far < resistance.lower) or np.any(far > resistance.upper):
                break
            try:  # Simpson's rule keeps a sixth of a gradient that is wrong at x alone
                mean = (
                    point.gradient + 4 * self._gradient(t, (x + far) / 2) + self._gradient(t, far)
                ) / 6
                error = self._energy(t, far) - point.energy - mean @ (far - x)
            except ValueError:
                break
            agreed = agreed + 1 if abs(error) < 0.01 * factor * mismatch else 0
            if agreed == 2:  # once may be chance
                return True
        return False

    def audit_around(self, point: Point) -> None:
        self.audit(point)
        size, resistance = float(np.abs(point.x).max()) or 1.0, self.resistance
        for shift in np.outer([0.1, 1e2, 1e5, 1e8], [size, -size]).ravel():
            try:
                near = self.point(
                    point.t, np.clip(point.x + shift, resistance.lower, resistance.upper)
                )
            except ValueError:  # the functions need not be defined there
                continue
            self.audit(near)

    def fingerprint(self, t_end: float, version: int) -> Fingerprint:
        # Python functions have no signature, so samples near the initial state stand for them.
        random = np.random.default_rng(0)
        resistance, samples = self.resistance, []
        for t in np.linspace(0, t_end, 65):
            x = self.initial + random.normal(size=self._size) * (1 + np.abs(self.initial))
            for state in (self.initial, np.clip(x, resistance.lower, resistance.upper)):
                try:
                    samples.append(float(self._call("energy", t, state)))
                except (ArithmeticError, ValueError):
                    samples.append(math.nan)
        return {
            "energy": samples,
            "initial state": self.initial.tolist(),
            "dissipation": [
                *resistance.l1.up,
                *resistance.l1.down,
                *(size for n in resistance.norms for size in (n.groups.shape[1], *n.threshold)),
            ],
            "bounds": [*resistance.lower, *resistance.upper],
            "metric": (self._matrix @ random.uniform(1, 2, self._size)).tolist(),
            "loads": self.corners[(self.corners < t_end) | (version < 3)].tolist(),
            "probes": repr(list(self._probes)),
        }


def _shaped(name: str, function: Function, t: float, x: Vector, shape: tuple[int, ...]) -> Vector:
    try:
        result = function(t, x.copy())
    except (OverflowError, ZeroDivisionError):
        return np.full(shape, math.nan)
    value = _numbers(f"The result of {name}", result)
    if value.size != math.prod(shape):
        raise InputError(f"{name} returned shape {value.shape}. Return shape {shape}.")
    return value.reshape(shape)
