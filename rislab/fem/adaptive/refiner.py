"""The meshes of one run, each with its model."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.errors import InputError, StepFailure
from rislab.fem.adaptive.equilibrium_error import EquilibriumError, Errors
from rislab.fem.adaptive.indicators import Smoothness, Written
from rislab.fem.adaptive.sizing import Sizing, sizes_for_error
from rislab.fem.adaptive.survey import surveyed
from rislab.fem.adaptive.transfer import successor
from rislab.fem.meshes.curves import Curve
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.memory import nodes_that_fit
from rislab.fem.meshes.pieces import Piece, corners, labels_of
from rislab.fem.meshes.refinement import (
    SIZE_ROUNDING,
    TooManyNodes,
    cell_sizes,
    refined,
    relabelled,
)
from rislab.fem.model import FormModel
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement import drafts
from rislab.fem.statement.problem import FormProblem
from rislab.fem.statement.statement import Statement
from rislab.system.energy import Point
from rislab.system.model import Model, Successor
from rislab.system.ranks import Vector

# Of the worst excess. Ranges grow as a peak is resolved, and the lesser cells may then pass.
_URGENT = 0.5


class Plan(NamedTuple):
    """What the user has said about the meshes."""

    state_on: Callable[[Domain], FormProblem]
    cell_size: float
    indicator: Callable[..., Any] | None
    curves: Sequence[Curve]


class Meshes:
    """What the meshes of a run share."""

    def __init__(self, plan: Plan, ranks: MpiRanks, stack: ExitStack) -> None:
        self.plan, self._ranks, self._stack = plan, ranks, stack.enter_context(ExitStack())
        self.ranges: Vector = np.zeros(1)
        """Of the states and the histories, as far as the run has come."""
        self.stress = 0.0
        """The greatest so far, as an energy."""
        self._has_warned = [False]
        self._outline: list[Any] = []

    def begin(self, coarse: Domain) -> FormModel:
        """What this mesh is too coarse to hold is no fault yet."""
        with drafts.coarse(self.plan.indicator is None):
            return self.enter(coarse)

    def enter(self, domain: Domain) -> FormModel:
        """The solvers of the last model go first. Its functions live on while they are used."""
        self._stack.close()
        model = FormModel(self._stated(domain), self._ranks, self._stack)
        model.refiner = _Refiner(self, domain, model)
        model.crack_watch.has_warned = self._has_warned
        return model

    def sketch(self, domain: Domain) -> Statement:
        with drafts.for_data():
            return self._stated(domain)

    def _stated(self, domain: Domain) -> Statement:
        statement = self.plan.state_on(domain)._statement
        functions = (*statement.unknowns.fields, *statement.accumulated)
        outline = [*(each.ufl_element() for each in functions), *statement.probes]
        self._outline = self._outline or outline
        if outline != self._outline:
            raise InputError(
                "The problem has other fields or probes on the refined mesh. State it alike on all."
            )
        return statement


class _Refiner:
    """Of one mesh. `Refiner` has the meaning of each method."""

    error = math.nan

    def __init__(self, meshes: Meshes, domain: Domain, model: FormModel) -> None:
        self._meshes, self._domain, self._model = meshes, domain, model
        self._plan, points = meshes.plan, corners(domain.mesh)
        self.cell_size = self._plan.cell_size
        self._centres, self._sizes = points.mean(axis=1), cell_sizes(points)
        self._may_split = self._sizes > self.cell_size * SIZE_ROUNDING
        self._excess, self._worst = np.zeros(len(points)), 0.0
        self._shares = np.zeros(len(points))  # of the error that is allowed in the equilibrium
        self._indicator = (
            Written(model, self._plan.indicator)
            if self._plan.indicator
            else Smoothness(model, self._sizes / self.cell_size)
        )

    @cached_property
    def _equilibrium(self) -> EquilibriumError:
        return EquilibriumError(self._model)

    def with_data(self, t_end: float, max_nodes: int | None) -> Model:
        if self._plan.indicator:
            return self._model
        plan, corners = self._plan, self._model.corners
        times = np.union1d([0.0, t_end], corners[(corners > 0) & (corners < t_end)])
        coarse, sketch = (self._domain, self._model.unknowns), self._meshes.sketch
        with self._node_limit(max_nodes) as limit:
            domain = surveyed(*coarse, sketch, plan.cell_size, plan.curves, times, limit)
        return self._meshes.enter(domain)  # also the same, whose functions have been overwritten

    def is_too_coarse(self, point: Point, tolerance: float) -> bool:
        ranges, known = self._indicator.ranges(point), self._meshes.ranges
        ranges[: len(known)] = np.maximum(ranges[: len(known)], known)
        self._excess = np.where(self._may_split, self._indicator(point, ranges), 0.0)
        self._worst = self._model.ranks.max(self._excess.max(initial=0.0))
        stress = self._meshes.stress
        if self._is_estimated:
            errors = self._equilibrium(point)
            stress = max(stress, errors.stress)
            self._shares, self.error = self._weighed(errors._replace(stress=stress), tolerance)
        if self._worst > 1 or self.error > tolerance:
            return True
        self._meshes.ranges, self._meshes.stress = ranges, stress
        return False

    def misses_answer(self, before: Point, after: Point, tolerance: float) -> bool:
        if not self._is_estimated:
            return False
        shares, error = self._weighed(self._equilibrium.of_change(before, after), tolerance)
        self._shares = np.maximum(self._shares, shares)
        return error > tolerance

    @property
    def _is_estimated(self) -> bool:
        return not self._plan.indicator and self._equilibrium.degree > 0

    def _weighed(self, errors: Errors, tolerance: float) -> tuple[Vector, float]:
        """Each cell's share of the `tolerance`, and the whole error."""
        # The uniformly fine mesh has the rest too.
        gain = 1 - (self.cell_size / self._sizes) ** (2 * self._equilibrium.degree)
        shares = self._may_split * gain * errors.of_cells / (tolerance * errors.stress or math.inf)
        return shares, tolerance * self._model.ranks.sum(shares.sum())[0]

    def refine(self, max_nodes: int | None) -> Successor:
        old, mesh, least = self._model, self._domain.mesh, self.cell_size
        chosen = self._excess >= max(_URGENT * self._worst, self._indicator.soon_too_coarse)
        centres, sizes, excess = (e[chosen] for e in (self._centres, self._sizes, self._excess))
        sizing, limits = Sizing(mesh.comm, centres, sizes, excess, least, mesh.topology.dim), None
        if self._is_estimated:
            orders = mesh.topology.dim, 2 * self._equilibrium.degree
            limits = sizes_for_error(old.ranks, self._sizes, self._shares, least, *orders)
        with self._node_limit(max_nodes) as limit:
            domain, ancestry = refined(self._domain, sizing, limit, limits, self._plan.curves)
        return successor(old, self._meshes.enter(domain), ancestry)

    @contextmanager
    def _node_limit(self, max_nodes: int | None) -> Iterator[int]:
        limit = max_nodes or nodes_that_fit(self._model.unknowns)
        try:
            yield limit
        except TooManyNodes as many:
            bound = "max_nodes allows" if max_nodes else "the memory holds about"
            remedy = "Raise max_nodes" if max_nodes else "Use more machines or give max_nodes,"
            raise StepFailure(
                f"The mesh needs {many.count:,} nodes or more, and {bound} {limit:,}. {remedy} "
                "and go on with --resume (resume=True), or run again with a larger cell size"
            ) from None

    def _piece(self) -> Piece:
        return Piece.of(self._domain.mesh, labels_of(self._domain))

    def snapshot(self) -> tuple[list[float], dict[str, NDArray[Any]]]:
        return [*self._meshes.ranges.tolist(), self._meshes.stress], self._piece().arrays()

    def restore(
        self, scales: list[float], pieces: Sequence[Mapping[str, Any]], version: int
    ) -> Model:
        *ranges, self._meshes.stress = scales if version >= 6 else [*scales, 0.0]
        self._meshes.ranges = np.array(ranges)
        own = self._piece()
        if version >= 5:
            return self._meshes.enter(own.replaced_by(pieces).distributed(self._domain))
        # The readers of mesh files numbered the labels otherwise.
        bare = own._replace(labels={}).replaced_by(pieces).distributed(self._domain)
        return self._meshes.enter(relabelled(bare.mesh, self._domain))
