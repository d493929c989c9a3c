"""Problems in R^n. They need no MPI."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rislab.arrays import audit
from rislab.arrays.dense import DenseEngine
from rislab.arrays.dissipation import ArrayDissipation
from rislab.arrays.energy import ArrayEnergy, Function, numbers, shaped
from rislab.errors import InputError
from rislab.system.dissipation import L1, Norm, Projection, uneven_metric
from rislab.system.energy import Point
from rislab.system.engine import Algebra, Engine
from rislab.system.metric import Metric, bad_metric, checked_factor
from rislab.system.model import (
    Fingerprint,
    Model,
    Problem,
    Storage,
    checked_corners,
    checked_probes,
)
from rislab.system.noise import noise
from rislab.system.ranks import EPS, Indices, Ranks, Vector


class ArrayProblem(Problem):
    """A system whose state is a vector in Rⁿ. It needs neither DOLFINx nor MPI.

    Args:
        energy: A function of `(t, z)`, with `z` a 1-D array.
        gradient: Its derivative in `z`, likewise. It is checked against the energy at each step.
        hessian: Its second derivative, likewise.
        z0: The initial state.
        dissipation: An `L1`, a `Norm` or a `Projection`.
        metric: The operator V: a factor on the identity, a diagonal, or a positive definite matrix.
        bounds: `(lower, upper)`, each None, a number or an array.
        probes: Functions of `(t, z)` to record at each step, by name.
        corners: Times to land on, such as those at which a load has a kink.
    """

    _keeps_states = True

    def __init__(
        self,
        energy: Function,
        gradient: Function,
        hessian: Function,
        z0: ArrayLike,
        dissipation: L1 | Norm | Projection,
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
        self._initial = np.atleast_1d(numbers("z0", z0))
        size = len(self._initial)
        if self._initial.ndim != 1 or size == 0:
            raise InputError(f"z0 has shape {self._initial.shape}. Give a non-empty 1-D array.")
        self._dissipation = ArrayDissipation(dissipation, bounds, size)
        self._kind = type(dissipation).__name__
        self._dissipation.initial.check(self._initial)
        self._metric = _metric_matrix(metric, size)
        if self._dissipation.initial.projected and not self._is_metric_even:
            raise uneven_metric()
        self._corners = checked_corners([*checked_corners(corners), *self._dissipation.corners])

    @property
    def _is_metric_even(self) -> bool:
        """Whether it is diagonal, and on each node of a stable set a multiple of the identity."""
        diagonal, surfaces = np.diag(self._metric), self._dissipation.initial.surfaces
        uneven = any(np.ptp(diagonal[each.nodes], axis=1).any() for each in surfaces)
        return not uneven and np.count_nonzero(self._metric) == len(diagonal)

    def __repr__(self) -> str:
        size, probes = len(self._initial), list(self._probes)
        return f"<ArrayProblem: z in R^{size}, with {self._kind}; probes {probes}>"

    @contextmanager
    def _open(self) -> Iterator[Model]:
        yield _ArrayModel(self)


def _metric_matrix(metric: Any, size: int) -> Vector:
    matrix = numbers("metric", metric)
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


class _ArrayAlgebra(Algebra):
    def __init__(self, energy: ArrayEnergy, problem: ArrayProblem, ranks: Ranks) -> None:
        matrix = problem._metric
        self._new_engine = partial(DenseEngine, energy.hessian, matrix, ranks.work)
        self.engine, self.noise = self._new_engine(), noise(np.arange(len(matrix))) - 0.5
        if not problem._is_metric_even:  # else the distance from the stable set has a closed form
            self.metric_engine = DenseEngine(lambda _: matrix, matrix, ranks.work)

    def curvature_engine(self, shared: bool) -> Engine:
        return self.engine if shared else self._new_engine()


class _ArrayStorage(Storage):
    def __init__(self, energy: ArrayEnergy, problem: ArrayProblem) -> None:
        self._energy, self._problem = energy, problem

    def keys(self, version: int) -> dict[str, Indices]:
        return {"keys": np.arange(len(self._problem._initial))}

    def fingerprint(self, t_end: float, version: int) -> Fingerprint:
        # Python functions have no signature, so samples near the initial state stand for them.
        random, problem, samples = np.random.default_rng(0), self._problem, []
        initial, box, corners = problem._initial, problem._dissipation.initial.box, problem._corners
        for t in np.linspace(0, t_end, 65):
            x = initial + random.normal(size=len(initial)) * (1 + np.abs(initial))
            for state in (initial, box.clip(x)):
                try:
                    samples.append(self._energy.value(t, state))
                except (ArithmeticError, ValueError):
                    samples.append(math.nan)
        return {
            "energy": samples,
            "initial state": initial.tolist(),
            "dissipation": problem._dissipation.samples(t_end),
            "bounds": [*box.lower, *box.upper],
            "metric": (problem._metric @ random.uniform(1, 2, len(initial))).tolist(),
            "loads": corners[(corners < t_end) | (version < 3)].tolist(),
            "probes": repr(list(problem._probes)),
        }


class _ArrayModel(Model):
    energy: ArrayEnergy

    def __init__(self, problem: ArrayProblem) -> None:
        self._probes, self.ranks = problem._probes, Ranks()
        self.initial, self.corners, matrix = problem._initial, problem._corners, problem._metric
        self.energy = ArrayEnergy(problem._functions, len(self.initial), self.ranks.work)
        self.dissipation = problem._dissipation
        lumped = np.count_nonzero(matrix) == len(matrix)
        self.metric = Metric(np.diag(matrix), None if lumped else matrix.__matmul__)
        self.algebra = _ArrayAlgebra(self.energy, problem, self.ranks)
        self.storage = _ArrayStorage(self.energy, problem)

    def probe(self, point: Point) -> dict[str, float]:
        return {
            name: float(shaped(f"Probe {name!r}", function, point.t, point.x, ()))
            for name, function in self._probes.items()
        }

    def expose(self, point: Point) -> Vector:
        return point.x.copy()

    def audit(self, point: Point, direction: Vector | None = None) -> None:
        audit.check_gradient(self.energy, self.dissipation.initial, point, direction)

    def diagnose(self, point: Point) -> str | None:
        if math.isfinite(point.energy):
            audit.check_gradient_around(self.energy, self.dissipation.initial, point)
        return super().diagnose(point)
