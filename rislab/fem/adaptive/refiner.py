"""The meshes of one run, each with its model."""

import gc
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rislab.errors import StepFailure
from rislab.fem.adaptive.indicators import Smoothness, Written
from rislab.fem.adaptive.sizing import Sizing
from rislab.fem.adaptive.transfer import successor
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
from rislab.fem.statement.problem import FormProblem
from rislab.system.energy import Point
from rislab.system.model import Model, Successor
from rislab.system.ranks import Vector

# Of the worst excess. Ranges grow as a peak is resolved, and the lesser cells may then pass.
_URGENT = 0.5
_LITTER_NODES = 30_000  # beside which a collection of garbage costs little


class Meshes:
    """What the meshes of a run share."""

    def __init__(
        self,
        state_on: Callable[[Domain], FormProblem],
        cell_size: float,
        indicator: Callable[..., Any] | None,
        ranks: MpiRanks,
        stack: ExitStack,
    ) -> None:
        self._state_on, self.cell_size, self.indicator = state_on, cell_size, indicator
        self._ranks, self._stack = ranks, stack.enter_context(ExitStack())
        self.ranges: Vector = np.zeros(1)
        self._litter = 0.0

    def enter(self, domain: Domain) -> FormModel:
        """The solvers of the last model go first. Its functions live on while they are used."""
        self._stack.close()
        # Cycles hold the earlier meshes, with their memory and MPI's scarce communicators.
        self._litter += max(domain.mesh.topology.index_map(0).size_global / _LITTER_NODES, 0.125)
        if self._litter >= 1:
            self._litter = 0.0
            gc.collect()
        model = FormModel(self._state_on(domain)._statement, self._ranks, self._stack)
        model.refiner = _Refiner(self, domain, model)
        return model


class _Refiner:
    """Of one mesh. `Refiner` has the meaning of each method."""

    def __init__(self, meshes: Meshes, domain: Domain, model: FormModel) -> None:
        self._meshes, self._domain, self._model = meshes, domain, model
        self.cell_size, points = meshes.cell_size, corners(domain.mesh)
        self._centres, self._sizes = points.mean(axis=1), cell_sizes(points)
        self._indicator = (
            Written(model, meshes.indicator)
            if meshes.indicator
            else Smoothness(model, self._sizes / self.cell_size)
        )

    def is_too_coarse(self, point: Point) -> bool:
        ranges = np.maximum(self._meshes.ranges, self._indicator.ranges(point))
        may_split = self._sizes > self.cell_size * SIZE_ROUNDING
        self._excess = np.where(may_split, self._indicator(point, ranges), 0.0)
        self._worst = self._model.ranks.max(self._excess.max(initial=0.0))
        if self._worst <= 1:
            self._meshes.ranges = ranges
        return self._worst > 1

    def refine(self, max_nodes: int | None) -> Successor:
        old, mesh = self._model, self._domain.mesh
        chosen = self._excess >= max(_URGENT * self._worst, 1.0)
        centres, sizes, excess = (e[chosen] for e in (self._centres, self._sizes, self._excess))
        sizing = Sizing(mesh.comm, centres, sizes, excess, self.cell_size, mesh.topology.dim)
        limit = max_nodes or nodes_that_fit(old.unknowns)
        try:
            domain, ancestry = refined(self._domain, sizing, limit)
        except TooManyNodes as many:
            bound = "max_nodes allows" if max_nodes else "the memory holds about"
            remedy = "Raise max_nodes" if max_nodes else "Use more machines or give max_nodes,"
            raise StepFailure(
                f"The mesh needs {many.count:,} nodes or more, and {bound} {limit:,}. {remedy} "
                "and go on with --resume (resume=True), or run again with a larger cell size"
            ) from None
        return successor(old, self._meshes.enter(domain), ancestry)

    def _piece(self) -> Piece:
        return Piece.of(self._domain.mesh, labels_of(self._domain))

    def snapshot(self) -> tuple[list[float], dict[str, NDArray[Any]]]:
        return self._meshes.ranges.tolist(), self._piece().arrays()

    def restore(
        self, ranges: list[float], pieces: Sequence[Mapping[str, Any]], version: int
    ) -> Model:
        self._meshes.ranges = np.array(ranges)
        own = self._piece()
        if version >= 5:
            return self._meshes.enter(own.replaced_by(pieces).distributed(self._domain))
        # The readers of mesh files numbered the labels otherwise.
        bare = own._replace(labels={}).replaced_by(pieces).distributed(self._domain)
        return self._meshes.enter(relabelled(bare.mesh, self._domain))
