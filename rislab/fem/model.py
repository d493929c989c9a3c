"""A form problem during one run: assembly, equilibrium and solvers."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import petsc4py
from dolfinx import fem

from rislab.errors import InputError, RislabError, StepFailure
from rislab.fem import fingerprint
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import Group, lives_on_cells, own_name
from rislab.fem.meshes.places import place_numbers
from rislab.fem.solvers.engines import Engines
from rislab.fem.solvers.equilibrium import Equilibrium
from rislab.fem.solvers.supports import FreeMotions
from rislab.fem.statement.accumulated import History
from rislab.fem.statement.conditions import held_unknowns
from rislab.fem.statement.statement import Statement
from rislab.fem.statement.states import Resistances
from rislab.fem.team import MpiTeam
from rislab.fem.vtu import VtuWriter
from rislab.system.engine import Engine
from rislab.system.model import Fingerprint, Model, Patch, Point
from rislab.system.resistance import Resistance
from rislab.system.spacing import Spacing, sample_times
from rislab.system.team import Indices, Mask, Vector

# Perfect plasticity need not have one plastic strain. This much stiffness chooses the least.
_SLACK_ON_CELLS = 1e-9
_NOT_CONVEX = (
    "a dissipation threshold is negative or not finite. Keep it at 0 or more for all states; that "
    "of one direction of L1 may be as far below 0 as the other's is above"
)


class FormModel(Model):
    team: MpiTeam

    def __init__(self, statement: Statement, team: MpiTeam, stack: ExitStack) -> None:
        self.statement, self.team = statement, team
        self.corners, self.degree = statement.corners, statement.degree
        self.unknowns = unknowns = statement.unknowns
        self.nodes = unknowns.mesh.topology.index_map(0).size_global
        self.state_name = own_name(unknowns.fields[0], "z")
        self.blocks = unknowns.units(len(statement.states))
        if len(statement.states) > 1:
            self.states = [each.indices for each in statement.states]
        self.frames = VtuWriter(statement, team)
        statement.derivatives.begin(team.work)
        self._time = math.nan
        self.initial = self.with_conditions(0.0, unknowns.read())
        unknowns.write(self.initial)

        held = held_unknowns(unknowns, statement.conditions)
        self._history = History(statement.accumulated)
        self._thresholds_vary = any(t.varies for each in statement.states for t in each.thresholds)
        self.energy_remembers = bool(statement.estimates) or forms.uses(
            statement.source, statement.accumulated
        )
        for estimate in statement.estimates:
            estimate.commit()
        self.remembers = self._thresholds_vary or self.energy_remembers
        self._assumed: tuple[float, Vector | None] = math.nan, None
        self._assumed_resistance: Resistance | None = None
        self._resistances = Resistances(statement.states, held, team)
        self.resistance = self._resistances.assemble()
        with team.together():
            self.resistance.check(self.initial)
            if not self.resistance.is_convex:
                raise InputError(f"At the initial state {_NOT_CONVEX}.")
        if any(lives_on_cells(group.element) for group in unknowns.groups):
            self.slack = slack = np.zeros(unknowns.size)
            for group in unknowns.groups:
                slack[group.part] = _SLACK_ON_CELLS * lives_on_cells(group.element)

        self._engines = engines = Engines(statement, self._resistances.masses, held, team, stack)
        self.metric, self.engine, self.metric_engine = (
            engines.metric,
            engines.main,
            engines.of_metric,
        )
        self.has_patches = engines.patches is not None
        self._equilibrium = None
        if statement.further and engines.of_further:
            self.has_further_fields = True
            self._free_motions = FreeMotions(unknowns, statement.further.fields, held, team)
            self._equilibrium = Equilibrium(
                unknowns, statement.further, held, engines.of_further, team
            )

    @cached_property
    def keys(self) -> Indices:  # type: ignore[override]
        return self.unknowns.keys()

    def curvature_engine(self, shared: bool) -> Engine:
        return self._engines.of_curvature(shared)

    def patch(self, moving: Mask) -> Patch | None:
        patches = self._engines.patches
        return patches.around(moving) if patches else None

    def prepare(self, t_end: float) -> None:
        super().prepare(t_end)
        if self._equilibrium is not None:
            times = [0.0, 0.37 * t_end, t_end]
            anchors = self._free_motions.confirm(self.engine, self.initial, times, self.set_time)
            if self.team.sum(anchors.sum())[0]:
                self._engines.anchor(anchors)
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
        for condition in self.statement.conditions:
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

    def assume(self, t: float, x: Vector) -> None:
        self.set_time(t)
        if self._assumed[0] != t or self._assumed[1] is not x:
            self._assumed, self._assumed_resistance = (t, x), None
            if self._history.quantities or self.statement.estimates:
                self.unknowns.write(x)
                self._history.assume()
                for each in self.statement.estimates:
                    each.assume()

    def resistance_at(self, t: float, x: Vector) -> Resistance:
        self.assume(t, x)
        if not self._thresholds_vary:
            return self.resistance
        if self._assumed_resistance is None:
            self.unknowns.write(x)
            resistance = self._resistances.assemble()
            if self.team.sum(not resistance.is_convex)[0]:
                raise StepFailure(_NOT_CONVEX)
            self._assumed_resistance = resistance
        return self._assumed_resistance

    def commit(self, point: Point) -> None:
        if self._history.quantities or self.statement.estimates:
            self._show(point)
            self._commit_fields()

    def _commit_fields(self) -> None:
        self._history.commit()
        for each in self.statement.estimates:
            each.commit()

    def accumulated(self) -> dict[str, Vector]:
        pairs = enumerate(zip(self._history.quantities, self._history.committed, strict=True))
        return {
            f"accumulated-{k}": values[: each.function_space.dofmap.index_map.size_local]
            for k, (each, values) in pairs
        }

    @cached_property
    def _place_numbers(self) -> Indices:
        return place_numbers(self.unknowns.mesh)

    def _node_numbers(self, version: int) -> Indices:
        inputs: Indices = self.unknowns.mesh.geometry.input_global_indices
        return inputs if version < 3 else self._place_numbers

    def stored_keys(self, version: int) -> dict[str, Indices]:
        numbers = self._node_numbers(version)
        pairs = zip(self.accumulated(), self._history.quantities, strict=True)
        own = {f"keys-{name}": Group([each], 0).keys(numbers) for name, each in pairs}
        return {"keys": self.unknowns.keys(numbers), **own}

    def recall(self, t: float, x: Vector, values: Mapping[str, Vector]) -> None:
        for each, name in zip(self._history.quantities, self.accumulated(), strict=True):
            each.x.array[: len(values[name])] = values[name]
            each.x.scatter_forward()
        self.set_time(t)
        self.unknowns.write(x)
        self._commit_fields()
        self._assumed = math.nan, None

    def describe_loads(self, t: float) -> str:
        self.set_time(t)
        constants = [each for each in self.statement.loads if isinstance(each, fem.Constant)]
        values = [", ".join(f"{v:.6g}" for v in each.value.ravel()) for each in constants]
        return f" (the loads are {'; '.join(values)})" if values else ""

    def probe(self, point: Point) -> dict[str, float]:
        if not self.statement.probes:
            return {}
        self._show(point)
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
        self._show(point)
        return np.array(self.unknowns.fields[0].x.array)

    def _show(self, point: Point) -> None:
        self.assume(point.t, point.x)
        self.unknowns.write(point.x)

    def fingerprint(self, t_end: float, version: int) -> Fingerprint:
        numbers = self._node_numbers(version)
        return fingerprint.take(self, self.statement, self.with_conditions, numbers, t_end, version)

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
