"""A form problem during one run: assembly, equilibrium and solvers."""

import itertools
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import petsc4py
import ufl
from dolfinx import fem

from rislab.errors import InputError, RislabError, StepFailure
from rislab.fem import fingerprint
from rislab.fem.assembly.derivatives import Derivatives
from rislab.fem.assembly.load_samples import Signals
from rislab.fem.assembly.matrices import Hessian, SparseMatrix
from rislab.fem.assembly.unknowns import Indices, LinearForm, Unknowns
from rislab.fem.solvers import options
from rislab.fem.solvers.equilibrium import Equilibrium
from rislab.fem.solvers.snes import SnesEngine
from rislab.fem.solvers.supports import FreeMotions
from rislab.fem.statement.conditions import Condition, held_unknowns
from rislab.fem.statement.nodal import MetricSource, Threshold, at_nodes, check_metric
from rislab.fem.team import MpiTeam
from rislab.fem.vtu import VtuWriter
from rislab.increment.distance import Distance
from rislab.increment.scaling import Tangent
from rislab.system.dissipation import Friction
from rislab.system.metric import Metric
from rislab.system.model import Fingerprint, Model, Point
from rislab.system.spacing import Spacing, sample_times
from rislab.system.team import Mask, Vector

# Krylov tolerances. Newton's own error swamps a tighter one, unless the problem is quadratic.
_NONLINEAR_FORCING, _QUADRATIC_FORCING = 1e-3, 1e-9


@dataclass(frozen=True)
class Statement:
    """All that the user gave, compiled. Field 0 is the state."""

    source: ufl.Form
    fields: list[fem.Function]
    time: fem.Constant
    loads: dict[Any, Callable[..., Any]]
    conditions: list[list[Condition]]
    derivatives: Derivatives
    mass: LinearForm
    up: Threshold
    down: Threshold
    bounds: tuple[Any, Any]
    metric: MetricSource
    probes: dict[str, Any]
    signals: Signals
    corners: Vector


class FormModel(Model):
    team: MpiTeam

    def __init__(self, statement: Statement, team: MpiTeam, stack: ExitStack) -> None:
        self.statement, self.team, self._stack = statement, team, stack
        self.corners, self.degree = statement.corners, statement.derivatives.degree
        self.unknowns = unknowns = statement.derivatives.unknowns
        self.frames = VtuWriter(unknowns, team)
        statement.derivatives.begin(team.work)
        self._time = math.nan
        self.initial = self.with_conditions(0.0, unknowns.read())

        mass = statement.mass.assemble().flatten()
        held = held_unknowns(unknowns, statement.conditions)
        self.friction = self._friction(mass, held)
        self._set_up_increment(unknowns.of_first_field(mass), held)
        self._equilibrium = None
        if further := statement.derivatives.further:
            self.has_further_fields = True
            hessian = self._owned(Hessian(further, statement.derivatives.further_hessian, None))
            self._further_hessian, self._free_motions = hessian, FreeMotions(unknowns, held, team)
            engine = self._engine("equilibrium_", further, hessian, np.zeros(further.size))
            self._equilibrium = Equilibrium(unknowns, held, engine, team)

    @cached_property
    def keys(self) -> Indices:  # type: ignore[override]
        return self.unknowns.keys()

    def _friction(self, mass: Vector, held: Mask) -> Friction:
        statement, spread = self.statement, self.unknowns.of_first_field
        up, down = (
            np.where(held, np.inf, spread(threshold.assemble(mass, self.team)))
            for threshold in (statement.up, statement.down)
        )
        with self.team.together():
            if not np.all(mass > 0):
                raise InputError("The mesh has degenerate cells, of no volume. Mesh it again.")
            space = statement.fields[0].function_space
            lower, upper = (at_nodes("A bound", bound, space) for bound in statement.bounds)
            friction = Friction(up, down, spread(lower, -np.inf), spread(upper, np.inf))
            friction.check(self.initial)
        return friction

    def _owned[M: SparseMatrix](self, matrix: M) -> M:
        self._stack.callback(matrix.destroy)
        return matrix

    def _engine(
        self, name: str, unknowns: Unknowns, hessian: SparseMatrix, metric: SparseMatrix | Vector
    ) -> SnesEngine:
        solver = options.solver_defaults(unknowns)
        forcing = _QUADRATIC_FORCING if name else _NONLINEAR_FORCING
        prefix = options.PREFIX + name
        return SnesEngine(self._stack, prefix, solver, hessian, metric, self.team.work, forcing)

    def _set_up_increment(self, mass: Vector, held: Mask) -> None:
        unknowns, source = self.unknowns, self.statement.metric
        operator: SparseMatrix | Vector
        if source.factor is not None:
            entries, dual_engine = None, None
            operator = source.factor * mass
            self.metric = Metric(operator)
        else:
            entries = source.entries(unknowns.width)
            operator = self._owned(SparseMatrix(unknowns, [entries]))
            dual_engine = self._engine("distance_", unknowns, operator, 0 * mass)
            check_metric(operator, np.where(held, 0.0, mass > 0), self.team)
            self.metric = Metric(operator.diagonal(), operator.apply)
        self.distance = Distance(self.metric, self.team, dual_engine)
        self._hessian = self._owned(Hessian(unknowns, self.statement.derivatives.hessian, entries))
        self._operator = operator
        self._main_engine = self._engine("", unknowns, self._hessian, operator)
        self.tangent = Tangent(self._main_engine, self.team, unknowns.size, unknowns.width)

    def _curvature_tangent(self, shared: bool) -> Tangent:
        if shared and self._main_engine.finds_curvature:
            return self.tangent
        # With a matrix of its own, it cannot disturb Newton's method.
        unknowns, source = self.unknowns, self.statement.metric
        entries = None if source.factor else source.entries(unknowns.width)
        hessian = self._owned(Hessian(unknowns, self.statement.derivatives.hessian, entries))
        hessian.anchors = self._hessian.anchors
        engine = self._engine("curvature_", unknowns, hessian, self._operator)
        return Tangent(engine, self.team, unknowns.size, unknowns.width)

    def prepare(self, t_end: float) -> None:
        super().prepare(t_end)
        if self._equilibrium is not None:
            times = [0.0, 0.37 * t_end, t_end]
            anchors = self._free_motions.confirm(self._hessian, self.initial, times, self.set_time)
            if self.team.sum(anchors.sum())[0]:
                self._hessian.anchors = anchors
                self._further_hessian.anchors = self.unknowns.by_node(anchors)[:, 1:].flatten()
        self.expose(Point(0.0, self.initial, 0.0, self.initial))

    def load_spacing(self, t_end: float) -> Spacing | None:
        signals = self.statement.signals
        if not signals.tell_all:
            return None
        times = sample_times(t_end, self.corners)
        return Spacing.for_loads(
            times, signals.sample(times, self.set_time, self.team), self.corners
        )

    def set_time(self, t: float) -> None:
        if t == self._time:
            return
        self._time = self.statement.time.value = t
        for target, load in self.statement.loads.items():
            try:
                if isinstance(target, fem.Constant):
                    target.value = np.asarray(load(t), dtype=float).reshape(target.ufl_shape)
                else:
                    target.interpolate(lambda x, load=load: load(t, x))
            except Exception as error:
                self._time = math.nan
                self.team.defer(_user_error("A load", t, error))

    def with_conditions(self, t: float, x: Vector) -> Vector:
        """`x` with the Dirichlet values of time `t`. The user's functions hold it too."""
        self.set_time(t)
        self.unknowns.write(x)
        for condition in itertools.chain(*self.statement.conditions):
            condition.apply()
        return self.unknowns.read()

    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        self.set_time(t)
        return self.statement.derivatives.evaluate(t, x)

    def settle(self, t: float, x: Vector, reduction: float = 0.0) -> tuple[Vector, float, Vector]:
        if self._equilibrium is None:
            return super().settle(t, x)
        x = self.with_conditions(t, x)
        try:
            return self._equilibrium.solve(lambda y: self.evaluate(t, y), x, reduction)
        except StepFailure:
            self._free_motions.check_balance(t, self.evaluate(t, x)[1])
            raise

    def probe(self, point: Point) -> dict[str, float]:
        if not self.statement.probes:
            return {}
        self.set_time(point.t)
        self.unknowns.write(point.x)
        shares = [self._probe_share(name, point.t) for name in self.statement.probes]
        return dict(zip(self.statement.probes, self.team.sum(*shares), strict=True))

    def _probe_share(self, name: str, t: float) -> float:
        probe = self.statement.probes[name]
        if isinstance(probe, list):
            return float(sum(map(fem.assemble_scalar, probe)))
        try:
            value = float(probe(t))
        except Exception as error:
            self.team.defer(_user_error(f"The probe {name!r}", t, error))
            return math.nan
        return value if self.team.rank == 0 else 0.0

    def expose(self, point: Point) -> Vector:
        self.set_time(point.t)
        self.unknowns.write(point.x)
        return np.array(self.statement.fields[0].x.array)

    def fingerprint(self, t_end: float, version: int = 2) -> Fingerprint:
        return fingerprint.take(self, t_end, version)

    def versions(self) -> dict[str, str]:
        vendor, version = MPI.get_vendor()
        return {
            "dolfinx": dolfinx.__version__,
            "petsc": petsc4py.__version__,
            "mpi": f"{vendor} {'.'.join(map(str, version))}",
        }


def _user_error(what: str, t: float, error: Exception) -> RislabError:
    if isinstance(error, RislabError):
        return error
    wrapped = InputError(
        f"{what} failed at t = {t:.6g} ({type(error).__name__}: {error}). Make it return a value "
        "of the right shape for all times of the run."
    )
    wrapped.__cause__ = error
    return wrapped
