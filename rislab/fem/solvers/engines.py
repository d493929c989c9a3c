"""The engines of one run, and the operator V that they share."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from rislab.fem.assembly.compact import hessian_of
from rislab.fem.assembly.matrices import Entries, SparseMatrix
from rislab.fem.assembly.unknowns import Unknowns, lives_on_cells
from rislab.fem.owning import owned
from rislab.fem.ranks import MpiRanks
from rislab.fem.solvers import choice, options
from rislab.fem.solvers.blocks import BlockPreconditioner
from rislab.fem.solvers.choice import Method
from rislab.fem.solvers.condensation import CondensedSystem
from rislab.fem.solvers.equilibrium_block import EquilibriumBlock
from rislab.fem.solvers.fieldwise import Fieldwise
from rislab.fem.solvers.linear import Linear, Whole
from rislab.fem.solvers.multigrid.degrees import ByDegrees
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
# Perfect plasticity need not have one plastic strain. This much stiffness chooses the least.
_SLACK_ON_CELLS = 1e-9


class Engines(Algebra):
    engine: SnesEngine
    of_equilibrium: SnesEngine | None = None

    def __init__(
        self,
        statement: Statement,
        masses: list[Vector],
        held: Mask,
        ranks: MpiRanks,
        stack: ExitStack,
    ) -> None:
        """`masses` are the lumped ones of the states. All lives until `stack` closes."""
        self._statement, self._ranks, self._stack = statement, ranks, stack
        unknowns, source = statement.unknowns, statement.metric
        self._anchors: Mask | None = None
        self._room: list[Entries] = []
        self._equilibrium_blocks: dict[str, EquilibriumBlock] = {}
        self.blocks, self.noise = (
            unknowns.units(len(statement.states)),
            noise(unknowns.keys()) - 0.5,
        )
        if len(statement.states) > 1:
            self.states = [each.indices for each in statement.states]
        self.slack = slack = np.zeros(unknowns.size)
        for group in unknowns.groups:
            slack[group.part] = _SLACK_ON_CELLS * lives_on_cells(group.element)
        lumped = np.zeros(unknowns.size)
        for number, state in enumerate(statement.states):
            factor = source.factors[number] if source.factors else 1.0
            lumped[state.indices] = factor * masses[number][:, None]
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
            fields = [list(map(id, e.fields)) for e in (self.engine.system.unknowns, equilibrium)]
            if fields[0] != fields[1] or not hessian.is_constant:  # else one matrix serves both
                hessian = owned(stack, hessian_of(equilibrium, statement.hessian, []))
            system = System(stack, equilibrium, hessian, np.zeros(equilibrium.size))
            self.of_equilibrium = self._engine("equilibrium_", system, equilibrium)
        has_surfaces = any(state.has_surface for state in statement.states)
        if choice.has_patches(statement) and self.metric.lumped and not has_surfaces:
            self.patch = Patches(statement, lumped, self._focus, ranks, stack).around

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

        def linear(jacobian: Any) -> Linear:
            if method == Method.BY_FIELDS:
                solver = self._equilibrium_block(name)
                blocks = BlockPreconditioner(stack, prefix, jacobian, unknowns, solver)
                return Fieldwise(jacobian, blocks, ranks)
            if method == Method.BY_DEGREES:
                return ByDegrees(stack, prefix, jacobian, system.unknowns)
            return Whole(stack, jacobian, choice.for_whole(system.unknowns, prefix))

        forcing = _QUADRATIC_FORCING if method == Method.WHOLE else _ITERATIVE_FORCING
        forcing = forcing if name else _NONLINEAR_FORCING
        return SnesEngine(stack, prefix, system, unknowns.write, ranks.work, forcing, linear)

    def _whole_system(self) -> System:
        statement, unknowns = self._statement, self._statement.unknowns
        if statement.nodal is not None:
            return CondensedSystem(self._stack, statement, self.metric.diagonal)
        # The components under a Norm are coupled, whether or not the energy couples them.
        room = list(self._room)
        for state in statement.states:
            if state.has_surface:
                indices = state.indices + unknowns.first
                rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
                room.append(Entries(rows.ravel(), columns.ravel(), np.empty(0)))
        hessian = owned(self._stack, hessian_of(unknowns, statement.hessian, room))
        return System(self._stack, unknowns, hessian, self._operator)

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
