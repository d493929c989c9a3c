"""A form problem during one run: assembly, equilibrium and solvers."""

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

from rislab.dissipation import Friction
from rislab.distance import Distance
from rislab.errors import InputError, RislabError
from rislab.fem import fingerprint, options
from rislab.fem.matrices import BlockForms, Hessian, SparseMatrix
from rislab.fem.nodal import MetricSource, Threshold, at_nodes, check_metric
from rislab.fem.snes import SnesEngine
from rislab.fem.team import MpiTeam
from rislab.fem.unknowns import Indices, Unknowns
from rislab.fem.vtu import VtuWriter
from rislab.metric import Metric
from rislab.newton import Newton
from rislab.problem import Fingerprint, Model, Point
from rislab.subproblem import Subproblem
from rislab.team import Mask, Vector

# Krylov tolerances. Newton's own error swamps a tighter one, unless the problem is quadratic.
_NONLINEAR_FORCING, _QUADRATIC_FORCING = 1e-3, 1e-9


@dataclass(frozen=True)
class Statement:
    """All that the user gave, compiled. Field 0 is the state."""

    source: ufl.Form
    fields: list[fem.Function]
    time: fem.Constant
    loads: dict[Any, Callable[..., Any]]
    conditions: list[list[fem.DirichletBC]]
    energy: fem.Form
    gradients: list[fem.Form | None]
    hessian: BlockForms
    mass: fem.Form
    up: Threshold
    down: Threshold
    bounds: tuple[Any, Any]
    metric: MetricSource
    probes: dict[str, Any]
    corners: Vector


class FormModel(Model):
    team: MpiTeam

    def __init__(self, statement: Statement, team: MpiTeam, stack: ExitStack) -> None:
        self.statement, self.team, self._stack = statement, team, stack
        self.corners = statement.corners
        self.unknowns = Unknowns(statement.fields, team)
        self.frames = VtuWriter(self.unknowns)
        self._state = self.unknowns.blocks[0]
        self._further = slice(self._state.stop, None)
        self._time = math.nan
        self.initial = self.with_conditions(0.0, self.unknowns.read())

        mass = self.unknowns.assemble([statement.mass])
        held = self._held()
        self.friction = self._friction(mass, held)
        self._set_up_increment(mass, held)
        if len(statement.fields) > 1:
            self._set_up_equilibrium()

    @cached_property
    def keys(self) -> Indices:  # type: ignore[override]
        return self.unknowns.keys()

    def _held(self) -> Mask:
        held = np.zeros(self.unknowns.size, dtype=bool)
        for block, conditions in zip(self.unknowns.blocks, self.statement.conditions, strict=True):
            for bc in conditions:
                dofs, owned = bc.dof_indices()
                held[block][dofs[:owned]] = True
        return held

    def _friction(self, mass: Vector, held: Mask) -> Friction:
        statement, size = self.statement, self.unknowns.size
        up, down = (
            np.where(held, np.inf, threshold.assemble(self.unknowns, mass))
            for threshold in (statement.up, statement.down)
        )
        friction = Friction(up, down, np.full(size, -np.inf), np.full(size, np.inf))
        space = statement.fields[0].function_space
        with self.team.together():
            if not np.all(mass[self._state] > 0):
                raise InputError("The mesh has degenerate cells, of no volume. Mesh it again.")
            for target, bound in zip(
                (friction.lower, friction.upper), statement.bounds, strict=True
            ):
                target[self._state] = at_nodes("A bound", bound, space)
            friction.check(self.initial)
        return friction

    def _engine(
        self,
        name: str,
        unknowns: Unknowns,
        hessian: SparseMatrix,
        assemble: Callable[[Vector], None],
        metric: SparseMatrix | Vector,
    ) -> SnesEngine:
        self._stack.callback(hessian.destroy)
        scalar = len(unknowns.fields) == 1 and not unknowns.fields[0].ufl_shape
        dimension = unknowns.fields[0].function_space.mesh.topology.dim
        solver = options.solver_defaults(unknowns.global_size, dimension, self.team.size, scalar)
        forcing = _QUADRATIC_FORCING if name else _NONLINEAR_FORCING
        prefix, work = options.PREFIX + name, self.team.work
        return SnesEngine(self._stack, prefix, solver, hessian, assemble, metric, work, forcing)

    def _set_up_increment(self, mass: Vector, held: Mask) -> None:
        unknowns, source = self.unknowns, self.statement.metric
        operator: SparseMatrix | Vector
        if source.factor is not None:
            entries, dual_engine = None, None
            operator = source.factor * mass
            self.metric = Metric(operator)
        else:
            entries = source.entries(unknowns)
            operator = SparseMatrix(unknowns, [entries])
            dual_engine = self._engine("distance_", unknowns, operator, lambda _: None, 0 * mass)
            check_metric(operator, 1.0 * ((mass > 0) & ~held), self.team)
            self.metric = Metric(operator.diagonal(), operator.apply)
        self.distance = Distance(self.metric, self.team, dual_engine)
        hessian = Hessian(unknowns, self.statement.hessian, entries)

        def assemble(x: Vector) -> None:
            unknowns.write(x)
            hessian.assemble()

        engine = self._engine("", unknowns, hessian, assemble, operator)
        self.newton = Newton(engine, self.team, unknowns.blocks)

    def _set_up_equilibrium(self) -> None:
        self._balanced = unknowns = Unknowns(self.statement.fields[1:], self.team)
        blocks = {(i - 1, j - 1): form for (i, j), form in self.statement.hessian.items() if i}
        hessian = Hessian(unknowns, blocks)

        def assemble(x: Vector) -> None:
            unknowns.write(x)
            hessian.assemble()

        zero = np.zeros(unknowns.size)
        engine = self._engine("equilibrium_", unknowns, hessian, assemble, zero)
        self._equilibrium = Newton(engine, self.team, unknowns.blocks)
        self._no_metric = Metric(zero)
        thresholds = self.friction.up[self._further]
        self._no_friction = Friction.unbounded(thresholds, thresholds)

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
        for field, conditions in zip(self.statement.fields, self.statement.conditions, strict=True):
            for bc in conditions:
                bc.set(field.x.array)
        return self.unknowns.read()

    def _energy(self) -> float:
        self.team.work.energies += 1
        return float(fem.assemble_scalar(self.statement.energy))

    def evaluate(self, t: float, x: Vector) -> tuple[float, Vector]:
        self.set_time(t)
        self.unknowns.write(x)
        self.team.work.gradients += 1
        return self._energy(), self.unknowns.assemble(self.statement.gradients)

    def gradient(self, t: float, x: Vector) -> Vector:
        self.set_time(t)
        self.unknowns.write(self.equilibrate(t, x))
        self.team.work.gradients += 1
        return self.unknowns.assemble(self.statement.gradients[:1])

    def increment(self, start: Point, *args: Any) -> Any:
        self.set_time(start.t)
        return super().increment(start, *args)

    def equilibrate(self, t: float, x: Vector) -> Vector:
        if len(self.statement.fields) == 1:
            return x
        origin = self.with_conditions(t, x)[self._further]
        unknowns = self._balanced

        def evaluate(fields: Vector) -> tuple[float, Vector]:
            unknowns.write(fields)
            return self._energy(), unknowns.assemble(self.statement.gradients[1:])

        problem = Subproblem(
            evaluate, origin, self._no_friction, self._no_metric, math.inf, self.team
        )
        share, gradient = evaluate(origin)
        self._equilibrium.stale = True
        found = self._equilibrium.minimise(
            problem, problem.at_rest(*self.team.sum(share), gradient)
        )
        self.team.work.auxiliary_iterations += self._equilibrium.iterations
        return np.concatenate([x[self._state], found.x])

    def probe(self, point: Point) -> dict[str, float]:
        if not self.statement.probes:
            return {}
        self.set_time(point.t)
        self.unknowns.write(point.x)
        shares = [self._probe_share(name, point.t) for name in self.statement.probes]
        return dict(zip(self.statement.probes, self.team.sum(*shares), strict=True))

    def _probe_share(self, name: str, t: float) -> float:
        probe = self.statement.probes[name]
        if isinstance(probe, fem.Form):
            return float(fem.assemble_scalar(probe))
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

    def fingerprint(self, t_end: float) -> Fingerprint:
        return fingerprint.take(self, t_end)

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
