"""A problem that is stated anew on each finer mesh."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from rislab.errors import InputError
from rislab.fem.meshes.curves import Curve, Projection, curves_of
from rislab.fem.meshes.domain import Domain, Key
from rislab.fem.meshes.refinement import check_refinable
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.problem import FormProblem, session
from rislab.input.meshes.groups import Catalogue
from rislab.system.model import Model, Problem


class AdaptiveProblem(Problem):
    """A problem whose mesh is refined during the run, where needed, down to `cell_size`.

    Args:
        state_on: Returns the `FormProblem` on any mesh. It gets a `Domain` if `mesh` is one, and
            else a DOLFINx mesh.
        mesh: The coarse mesh to start from, of triangles or tetrahedra.
        cell_size: Cells are split only while they are larger than this.
        indicator: Replaces the default marking. It maps the states and the equilibrium fields to a
            UFL expression that is above 1 where the mesh is too coarse.
        shape: Moves new nodes onto a curved boundary: a function of the points `x`, or one for
            each group.
    """

    _keeps_states = False
    fields: list[fem.Function]
    """The states, and then the equilibrium fields, on the latest mesh."""

    def __init__(
        self,
        state_on: Callable[[Any], FormProblem],
        mesh: Domain | dolfinx.mesh.Mesh,
        cell_size: float,
        *,
        indicator: Callable[..., Any] | None = None,
        shape: Projection | Mapping[Key, Projection] | None = None,
    ) -> None:
        if not callable(state_on) or not (indicator is None or callable(indicator)):
            raise InputError(
                "AdaptiveProblem needs a function that states the problem on a mesh, and an "
                "indicator is a function of the fields. Give the functions themselves."
            )
        if not isinstance(mesh, Domain | dolfinx.mesh.Mesh):
            raise InputError(f"mesh is a {type(mesh).__name__}. Give a mesh, or read_mesh(path).")
        if not isinstance(cell_size, int | float | np.number) or not 0 < cell_size < math.inf:
            raise InputError(f"The cell size is {cell_size!r}. Give a positive length.")
        self._state_on: Callable[[Any], FormProblem] = state_on
        self._gets_domain: bool = isinstance(mesh, Domain)
        if not isinstance(mesh, Domain):
            mesh = Domain(mesh, {}, [Catalogue(k, [], {}) for k in range(mesh.topology.dim + 1)])
        check_refinable(mesh.mesh)
        self._coarse: Domain = mesh
        self._cell_size: float = float(cell_size)
        self._indicator: Callable[..., Any] | None = indicator
        self._curves: list[Curve] = curves_of(shape, mesh)
        self.fields = []

    def __repr__(self) -> str:
        return f"<AdaptiveProblem: down to cells of {self._cell_size:g}, from {self._coarse}>"

    def _ranks(self) -> MpiRanks:
        return MpiRanks(self._coarse.mesh.comm)

    def _on(self, domain: Domain) -> FormProblem:
        problem = self._state_on(domain if self._gets_domain else domain.mesh)
        is_stated = isinstance(problem, FormProblem)
        if not is_stated or problem._statement.unknowns.mesh is not domain.mesh:
            raise InputError(
                "The function does not return a FormProblem on the mesh that it is given. Make all "
                "its spaces, functions and conditions inside it, from its argument."
            )
        for feature in problem._statement.couplings:
            raise InputError(
                f"The adaptive mesh cannot go with {feature}. Use a FormProblem, on a mesh that is "
                "fine where it needs to be."
            )
        self.fields = list(problem._statement.unknowns.fields)
        return problem

    @contextmanager
    def _open(self) -> Iterator[Model]:
        from rislab.fem.adaptive.refiner import Meshes, Plan  # SciPy is slow to import
        from rislab.fem.meshes.circles import circles_of

        ranks, curves = self._ranks(), self._curves or circles_of(self._coarse.mesh)
        with session(ranks) as stack:
            plan = Plan(self._on, self._cell_size, self._indicator, curves)
            yield Meshes(plan, ranks, stack).begin(self._coarse)
