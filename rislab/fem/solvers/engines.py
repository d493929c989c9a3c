"""The engines of one run, and the operator V that they share."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from rislab.errors import InputError
from rislab.fem.assembly.compact import hessian_of
from rislab.fem.assembly.matrices import Entries, SparseMatrix
from rislab.fem.assembly.unknowns import Unknowns, is_real, lives_on_cells
from rislab.fem.contact.run import Contacts
from rislab.fem.fields import Fields
from rislab.fem.owning import owned
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, options
from rislab.fem.solvers.basis import Basis, Tied, Turned
from rislab.fem.solvers.blocks import BlockPreconditioner
from rislab.fem.solvers.choice import Method
from rislab.fem.solvers.condensation import CondensedSystem
from rislab.fem.solvers.equilibrium_block import EquilibriumBlock
from rislab.fem.solvers.fieldwise import Fieldwise
from rislab.fem.solvers.linear import Linear, Whole
from rislab.fem.solvers.multigrid.degrees import ByDegrees
from rislab.fem.solvers.multipliers import Multipliers, multipliers_of
from rislab.fem.solvers.patches import Patches
from rislab.fem.solvers.snes import SnesEngine
from rislab.fem.solvers.systems import System
from rislab.fem.statement.metric import check_metric
from rislab.fem.statement.statement import Statement
from rislab.system.engine import Algebra
from rislab.system.metric import Metric
from rislab.system.noise import noise
from rislab.system.ranks import Mask, Vector

# Krylov tolerances. Newton's own error swamps a tighter one, unless the problem is quadratic.
_NONLINEAR_FORCING, _QUADRATIC_FORCING = (1e-3, 0.1), (1e-9, 1e-9)
_ITERATIVE_FORCING = 1e-5, 1e-5  # for an equilibrium, where each further digit costs as much
# Perfect plasticity need not have one plastic strain, nor a body on a smooth floor one place. This
# much stiffness chooses the least move.
_SLACK = 1e-9


class Engines(Algebra):
    engine: SnesEngine
    of_equilibrium: SnesEngine | None = None

    def __init__(
        self,
        statement: Statement,
        masses: list[Vector],
        fields: Fields,
        ranks: MpiRanks,
        stack: ExitStack,
    ) -> None:
        """`masses` are the lumped ones of the states. All lives until `stack` closes."""
        self._statement, self._fields, self._ranks, self._stack = statement, fields, ranks, stack
        unknowns, source = statement.unknowns, statement.metric
        held, contacts = fields.coordinates.held, fields.coordinates.contacts
        fields.show(0.0, fields.initial_unknowns)
        self.multipliers = multipliers_of(statement, held)
        self.has_multipliers = statement.unknowns.comm.allreduce(self.multipliers.sum()) > 0
        self._anchors: Mask | None = None
        self._room: list[Entries] = []
        self._equilibrium_blocks: dict[str, EquilibriumBlock] = {}
        self.blocks, self.noise = (
            unknowns.units(len(statement.states)),
            noise(unknowns.keys()) - 0.5,
        )
        if len(statement.states) > 1 or contacts:
            self.states = [each.indices for each in statement.states]
        self.slack = slack = np.zeros(unknowns.size)
        self.is_global = is_global = np.zeros(unknowns.size, dtype=bool)
        for group in unknowns.groups:
            is_global[group.part] = is_real(group.element)
            slack[group.part] = _SLACK * lives_on_cells(group.element)
        lumped = np.zeros(unknowns.size)
        for number, state in enumerate(statement.states):
            factor = source.factors[number] if source.factors else 1.0
            lumped[state.indices] = factor * masses[number][:, None]
        lumped = fields.coordinates.folded(lumped)
        if contacts:
            self.states = [*self.states, contacts.unknowns]
            slack[contacts.unknowns] = _SLACK
            lumped[contacts.unknowns] = self._masses_of(contacts, lumped)
        self._operator: SparseMatrix | Vector = lumped
        self.metric = Metric(lumped)
        if source.factors is None:
            self._room = [source.entries(unknowns)]
            self._operator = operator = owned(stack, SparseMatrix(unknowns, self._room))
            self.metric_engine = self._engine(
                "distance_", System(stack, unknowns, operator, 0 * lumped), unknowns
            )
            check_metric(operator, np.where(held, 0.0, lumped > 0), ranks)
            self.metric = Metric(operator.diagonal(), operator.apply)
        self.engine = self._engine("", self._whole_system(), unknowns)
        if equilibrium := statement.equilibrium:
            hessian = self.engine.system.hessian
            listed = [list(map(id, e.fields)) for e in (self.engine.system.unknowns, equilibrium)]
            if listed[0] != listed[1] or not hessian.is_constant:  # else one matrix serves both
                hessian = owned(stack, hessian_of(equilibrium, statement.hessian, []))
            system = System(
                stack, equilibrium, hessian, np.zeros(equilibrium.size), self._tied(equilibrium)
            )
            self.of_equilibrium = self._engine("equilibrium_", system, equilibrium)
        has_surfaces = any(state.has_surface for state in statement.states)
        if choice.has_patches(statement) and self.metric.lumped and not has_surfaces:
            self.patch = Patches(statement, lumped, self._focus, ranks, stack).around

    def _masses_of(self, contacts: Contacts, of_states: Vector) -> Vector:
        """By their stiffness. Beside other states, all together weigh as one node of those."""
        statement, boundary = self._statement, contacts.boundary
        stiffness = np.repeat(contacts.stiffness, boundary.axes.free.sum(axis=1))
        own = sum(
            np.abs(statement.derivatives.diagonal(e.function)).sum() for e in statement.states
        )
        area = sum(each.areas.sum() for each in statement.contacts)
        count, total, whole_area, mass, of_nodes = self._ranks.sum(
            len(stiffness), stiffness.sum(), area, of_states.sum(), own
        )
        if not count:
            raise InputError("Dirichlet conditions hold all nodes of the contact. Free them.")
        if 0 < of_nodes < np.inf:
            return stiffness * mass / of_nodes / count
        return stiffness * whole_area / total * (statement.metric.factors or [1.0])[0]

    def _tied(self, unknowns: Unknowns) -> Basis:
        """For a system of these."""
        ties, places = self._fields.coordinates.ties, unknowns.within(self._statement.unknowns)
        return Tied(self._stack, unknowns, ties.on(places)) if ties else Basis()

    def _basis(self, unknowns: Unknowns) -> Basis:
        """The same with the nodes of the contacts, which an equilibrium holds."""
        if not (contacts := self._fields.coordinates.contacts):
            return self._tied(unknowns)
        nodes = unknowns.indices(self._statement.contacts[0].u)[contacts.boundary.nodes]
        return Turned(self._stack, unknowns, self._tied(unknowns), nodes, self._fields.turns)

    def _focus(self, marks: Mask | None) -> None:
        equilibrium = self._statement.equilibrium
        assert equilibrium is not None and self.of_equilibrium is not None
        self.engine.linear.focus(marks)
        places = equilibrium.within(self._statement.unknowns)
        self.of_equilibrium.linear.focus(None if marks is None else marks[places])

    def _equilibrium_block(self, name: str) -> EquilibriumBlock:
        """The equilibrium takes that of the increment, unless the user has given it options."""
        equilibrium, prefix = self._statement.equilibrium, options.PREFIX + name
        assert equilibrium is not None
        may_share = name == "equilibrium_" and "" in self._equilibrium_blocks
        if may_share and not options.of_user(prefix + "further_"):
            return self._equilibrium_blocks[""]
        self._equilibrium_blocks[name] = EquilibriumBlock(self._stack, prefix, equilibrium)
        return self._equilibrium_blocks[name]

    def _engine(self, name: str, system: System, unknowns: Unknowns) -> SnesEngine:
        prefix, stack, ranks = options.PREFIX + name, self._stack, self._ranks
        method = Method.WHOLE if name == "distance_" else choice.method(self._statement, prefix)

        marks = self.multipliers[unknowns.within(self._statement.unknowns)]
        multipliers = Multipliers(marks, ranks) if self.has_multipliers else None

        def linear(jacobian: Any) -> Linear:
            if multipliers:
                return Whole(stack, jacobian, choice.FOR_SADDLES, multipliers)
            if method == Method.BY_FIELDS:
                solver = self._equilibrium_block(name)
                blocks = BlockPreconditioner(stack, prefix, jacobian, unknowns, solver)
                return Fieldwise(jacobian, blocks, ranks)
            if method == Method.BY_DEGREES:
                return ByDegrees(stack, prefix, jacobian, system.unknowns)
            return Whole(stack, jacobian, choice.for_whole(system.unknowns, prefix))

        forcing = _QUADRATIC_FORCING if method == Method.WHOLE else _ITERATIVE_FORCING
        forcing = forcing if name else _NONLINEAR_FORCING
        # The equilibrium writes for itself, since its engine has only a part of the unknowns.
        write = self._fields.write if unknowns is self._statement.unknowns else lambda x: None
        return SnesEngine(stack, prefix, system, write, ranks.work, forcing, linear, multipliers)

    def _whole_system(self) -> System:
        statement, unknowns = self._statement, self._statement.unknowns
        if statement.nodal is not None:
            return CondensedSystem(
                self._stack, statement, self.metric.diagonal, self._basis(statement.nodal)
            )
        # The components under a Norm are coupled, whether or not the energy couples them.
        room = list(self._room)
        for state in statement.states:
            if state.has_surface:
                indices = state.indices + unknowns.first
                rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
                room.append(Entries(rows.ravel(), columns.ravel(), np.empty(0)))
        hessian = owned(self._stack, hessian_of(unknowns, statement.hessian, room))
        return System(self._stack, unknowns, hessian, self._operator, self._basis(unknowns))

    def curvature_engine(self, shared: bool) -> SnesEngine:
        if shared and self.engine.linear.finds_curvature:
            return self.engine
        # With a matrix of its own, it cannot disturb Newton's method.
        system = self._whole_system()
        if self._anchors is not None:
            system.anchor(self._anchors)
        return self._engine("curvature_", system, self._statement.unknowns)

    def anchor(self, anchors: Mask) -> None:
        """See `Hessian.anchor`."""
        equilibrium = self._statement.equilibrium
        assert equilibrium is not None and self.of_equilibrium is not None
        self._anchors = anchors
        self.engine.system.anchor(anchors)
        self.of_equilibrium.system.anchor(anchors[equilibrium.within(self._statement.unknowns)])
