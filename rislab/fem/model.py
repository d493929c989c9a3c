"""A form problem during one run: its parts put together, and its loads and probes."""

import math
import warnings
from contextlib import ExitStack

import numpy as np
from dolfinx import fem

from rislab.fem.cracks.resolution import CrackWatch
from rislab.fem.dissipation import FormDissipation
from rislab.fem.energy import FormEnergy
from rislab.fem.fields import Fields, user_error
from rislab.fem.frames.vtu import VtuWriter
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers.engines import Engines
from rislab.fem.statement import drafts
from rislab.fem.statement.points import PointProbe
from rislab.fem.statement.statement import Statement
from rislab.fem.storage import FormStorage
from rislab.system.constants import ROUNDING
from rislab.system.energy import Point
from rislab.system.loads import LoadHistory
from rislab.system.model import Model
from rislab.system.ranks import Vector
from rislab.system.spacing import Spacing, sample_times


class FormModel(Model):
    ranks: MpiRanks
    energy: FormEnergy
    algebra: Engines

    def __init__(self, statement: Statement, ranks: MpiRanks, stack: ExitStack) -> None:
        self.statement, self.unknowns, self.ranks = statement, statement.unknowns, ranks
        self.corners, self._is_draft = statement.corners, drafts.is_coarse.get()
        self.nodes = self.unknowns.mesh.topology.index_map(0).size_global
        statement.derivatives.begin(ranks.work)
        self.history = self._fields = fields = Fields(statement, ranks)
        self.initial = fields.initial_unknowns
        self.dissipation = dissipation = FormDissipation(statement, fields, ranks)
        self.algebra = Engines(statement, dissipation.masses, fields, ranks, stack)
        self.metric = self.algebra.metric
        self.energy = FormEnergy(statement, fields, self.algebra, ranks)
        self._contacts = fields.coordinates.contacts
        if contacts := self._contacts:
            (mass,) = ranks.sum(self.metric.diagonal[contacts.unknowns].sum())
            self.least_move = ROUNDING * contacts.boundary.survey.size * math.sqrt(mass)
            self.cannot_skip = "Contact"
        self.storage = FormStorage(self, statement, fields, VtuWriter(statement, fields, ranks))
        states = [each.function for each in statement.states]
        self.crack_watch = CrackWatch(states, statement.source, ranks)

    def warn_of_end(self, t_end: float) -> None:
        tables = (each for each in self.statement.loads.values() if isinstance(each, LoadHistory))
        if any(np.count_nonzero(each.corners == t_end) > 1 for each in tables):
            warnings.warn(
                f"A load has a step at t_end = {t_end:g}, and the run ends before it. To follow "
                "the step, hold the load for a while after it, and raise t_end.",
                stacklevel=1,
            )

    def prepare(self, t_end: float) -> None:
        set_time = self._fields.set_time
        set_time(t_end)  # a load that ends too early fails now
        if self.energy.has_equilibrium_fields and not self._is_draft:
            times, engine = [0.0, 0.37 * t_end, t_end], self.algebra.engine
            anchors = self.energy.free_motions.confirm(engine, self.initial, times, set_time)
            if self.ranks.sum(anchors.sum())[0]:
                self.algebra.anchor(anchors)
        self._fields.show(0.0, self.initial)

    def audit(self, point: Point, direction: Vector | None = None) -> None:
        self._fields.audit(point)
        if direction is not None and self.crack_watch.is_on:
            self._fields.show(point.t, point.x)
            self.crack_watch.check()

    def advice(self) -> str:
        advice = self._contacts.boundary.advice() if self._contacts else ""
        if self.energy.has_multipliers:
            advice += (
                " If the equilibrium fields snap or buckle here, that cannot be followed beside a "
                "Lagrange multiplier: give the body a flaw, or prescribe the multiplier as a load."
            )
        return advice

    def load_spacing(self, t_end: float) -> Spacing | None:
        signals = self.statement.signals
        if not signals.tell_all:
            return None
        times = sample_times(t_end, self.corners)
        loads = signals.sample(times, self._fields.set_time, self.ranks)
        return Spacing.for_loads(times, loads, self.corners)

    def describe_loads(self, t: float) -> str:
        self._fields.set_time(t)
        constants = [each for each in self.statement.loads if isinstance(each, fem.Constant)]
        values = [", ".join(f"{v:.6g}" for v in each.value.ravel()) for each in constants]
        return f" (the loads are {'; '.join(values)})" if values else ""

    def probe(self, point: Point) -> dict[str, float]:
        if not self.statement.probes:
            return {}
        self._fields.show_all(point)
        shares = [self._probe_share(name, point.t) for name in self.statement.probes]
        return dict(zip(self.statement.probes, self.ranks.sum(*shares), strict=True))

    def _probe_share(self, name: str, t: float) -> float:
        probe = self.statement.probes[name]
        if isinstance(probe, list):
            return float(sum(map(fem.assemble_scalar, probe)))
        if isinstance(probe, PointProbe):
            return probe.share()
        try:
            value = float(probe(t))
        except Exception as error:
            self.ranks.defer(user_error(f"The probe {name!r}", t, error))
            return math.nan
        return value if self.ranks.rank == 0 else 0.0

    def expose(self, point: Point) -> Vector:
        self._fields.show_all(point)
        return np.array(self.unknowns.fields[0].x.array)
