"""The engines of one run, and the operator V that they share."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from rislab.fem.assembly.compact import hessian_of
from rislab.fem.assembly.matrices import Entries, SparseMatrix
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.owning import owned
from rislab.fem.solvers import options
from rislab.fem.solvers.blocks import BlockPreconditioner
from rislab.fem.solvers.condensation import CondensedSystem
from rislab.fem.solvers.fieldwise import Fieldwise
from rislab.fem.solvers.further import FurtherSolver
from rislab.fem.solvers.patches import Patches
from rislab.fem.solvers.snes import SnesEngine
from rislab.fem.solvers.supports import rigid_motions
from rislab.fem.solvers.systems import System
from rislab.fem.statement.metric import check_metric
from rislab.fem.statement.statement import Statement
from rislab.fem.team import MpiTeam
from rislab.system.metric import Metric
from rislab.system.team import Mask, Vector

# Krylov tolerances. Newton's own error swamps a tighter one, unless the problem is quadratic.
_NONLINEAR_FORCING, _QUADRATIC_FORCING = 1e-3, 1e-9
_FIELDWISE_FORCING = 1e-5  # for an equilibrium, where each further digit costs as much


class Engines:
    of_metric: SnesEngine | None = None
    of_further: SnesEngine | None = None
    patches: Patches | None = None

    def __init__(
        self,
        statement: Statement,
        masses: list[Vector],
        held: Mask,
        team: MpiTeam,
        stack: ExitStack,
    ) -> None:
        """`masses` are the lumped ones of the states. All lives until `stack` closes."""
        self._statement, self._team, self._stack = statement, team, stack
        unknowns, source = statement.unknowns, statement.metric
        self._anchors: Mask | None = None
        self._room: list[Entries] = []
        self._further_solvers: dict[str, FurtherSolver] = {}
        lumped = np.zeros(unknowns.size)
        for number, state in enumerate(statement.states):
            factor = source.factors[number] if source.factors else 1.0
            lumped[state.indices] = factor * masses[number][:, None]
        self._operator: SparseMatrix | Vector = lumped
        self.metric = Metric(lumped)
        if source.factors is None:
            self._room = [source.entries(unknowns)]
            self._operator = operator = owned(stack, SparseMatrix(unknowns, self._room))
            self.of_metric = self._engine(
                "distance_", System(stack, unknowns, operator, 0 * lumped), unknowns
            )
            check_metric(operator, np.where(held, 0.0, lumped > 0), team)
            self.metric = Metric(operator.diagonal(), operator.apply)
        self.main = self._engine(
            "", self._whole_system(), unknowns, by_fields=statement.nodal is None
        )
        if further := statement.further:
            hessian = owned(stack, hessian_of(further, statement.hessian, []))
            system = System(stack, further, hessian, np.zeros(further.size))
            self.of_further = self._engine("equilibrium_", system, further, self.main.borders)
        has_norms = any(state.has_norm for state in statement.states)
        if self.main.borders and self.metric.lumped and not has_norms:
            self.patches = Patches(statement, lumped, self._focus, team, stack)

    def _focus(self, marks: Mask | None) -> None:
        further = self._statement.further
        assert further is not None and self.of_further is not None
        self.main.linear.focus(marks)
        places = further.within(self._statement.unknowns)
        self.of_further.linear.focus(None if marks is None else marks[places])

    def _further_solver(self, name: str) -> FurtherSolver:
        """The equilibrium takes that of the increment, unless the user has given it options."""
        further, prefix = self._statement.further, options.PREFIX + name
        assert further is not None
        if name == "equilibrium_" and not options.given(prefix + "further_"):
            return self._further_solvers[""]
        motions = rigid_motions(further, further.fields, self._team)[1]
        self._further_solvers[name] = FurtherSolver(self._stack, prefix, further, motions)
        return self._further_solvers[name]

    def _engine(
        self, name: str, system: System, unknowns: Unknowns, by_fields: bool = False
    ) -> SnesEngine:
        """With `by_fields`, a large system gets the block preconditioner."""
        prefix, further, team = options.PREFIX + name, self._statement.further, self._team

        def fieldwise(jacobian: Any) -> Fieldwise:
            solver = self._further_solver(name)
            blocks = BlockPreconditioner(self._stack, prefix, jacobian, unknowns, solver)
            return Fieldwise(jacobian, blocks, team)

        whole = self._statement.unknowns
        by_fields = by_fields and further is not None and options.goes_by_fields(whole, prefix)
        forcing = _QUADRATIC_FORCING if name else _NONLINEAR_FORCING
        if name and by_fields:
            forcing = _FIELDWISE_FORCING
        linear = fieldwise if by_fields else None
        return SnesEngine(self._stack, prefix, system, unknowns.write, team.work, forcing, linear)

    def _whole_system(self) -> System:
        statement, unknowns = self._statement, self._statement.unknowns
        if statement.nodal is not None:
            lumped = self.metric.diagonal
            return CondensedSystem(
                self._stack, unknowns, statement.nodal, statement.hessian, lumped
            )
        # The components under a Norm are coupled, whether or not the energy couples them.
        room = list(self._room)
        for state in statement.states:
            if state.has_norm:
                indices = state.indices + unknowns.first
                rows, columns = np.broadcast_arrays(indices[:, :, None], indices[:, None, :])
                room.append(Entries(rows.ravel(), columns.ravel(), np.empty(0)))
        hessian = owned(self._stack, hessian_of(unknowns, statement.hessian, room))
        return System(self._stack, unknowns, hessian, self._operator)

    def of_curvature(self, shared: bool) -> SnesEngine:
        if shared and self.main.linear.finds_curvature:
            return self.main
        # With a matrix of its own, it cannot disturb Newton's method.
        system = self._whole_system()
        if self._anchors is not None:
            system.anchor(self._anchors)
        return self._engine("curvature_", system, self._statement.unknowns, self.main.borders)

    def anchor(self, anchors: Mask) -> None:
        """See `Hessian.anchor`."""
        further = self._statement.further
        assert further is not None and self.of_further is not None
        self._anchors = anchors
        self.main.system.anchor(anchors)
        self.of_further.system.anchor(anchors[further.within(self._statement.unknowns)])
