"""What a statement holds that varies in space: material, loads, conditions and initial states.

Each is read as one number at the centre of each cell, or of each facet on the boundary.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from rislab.fem.adaptive.terms import terms_of
from rislab.fem.adaptive.transfer import extension
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import lives_on_cells, scalar_element, width_of
from rislab.fem.assembly.vectors import LinearForm
from rislab.fem.fields import Fields
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.pieces import entities_of_cells, outer_facets, owned_cells
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.accumulated import History
from rislab.fem.statement.conditions import held_unknowns
from rislab.fem.statement.statement import Statement
from rislab.fem.statement.states import State, at_nodes
from rislab.system.ranks import Mask, Vector


class Datum(NamedTuple):
    values: Vector  # NaN where it has no meaning
    on_boundary: bool = False
    is_material: bool = False
    is_spot: bool = False  # whether it is 1 in the cells that must be as fine as here


class Data:
    """Of one mesh. It leaves the statement's functions at any time and state."""

    def __init__(self, statement: Statement, domain: Domain, ranks: MpiRanks) -> None:
        self._statement, self._domain, self._ranks = statement, domain, ranks
        self._mesh, self._unknowns = domain.mesh, statement.unknowns
        self._fields, self._count = Fields(statement, ranks), owned_cells(self._mesh)
        self._held = held_unknowns(statement.unknowns, statement.conditions)
        outer = outer_facets(self._mesh)
        self.cells, self.facets = np.nonzero(outer)
        """Of each facet on the boundary: its cell, and its number there."""
        self._is_corner = outer.sum(axis=1) > 1

        written = [
            statement.source,
            *(each for state in statement.states for each in state.written),
        ]
        rates = (each for each in statement.bearing if type(each) is History)
        written += [scalar * ufl.dx(self._mesh) for each in rates for scalar in each.written]
        integrals = [each for form in written for each in forms.with_fixed_rules(form).integrals()]
        kinds = ("cell", "exterior_facet")
        self._integrals = [each for each in integrals if each.integral_type() in kinds]
        self._thin = [each for each in integrals if each.integral_type() not in kinds]
        unknown, loads = {*self._unknowns.fields, *statement.accumulated}, statement.loads
        views = [view for form in written for view in forms.views(form, loads)]
        is_load = {statement.time, *loads, *views}.__contains__
        self._terms_of = functools.partial(terms_of, unknown=unknown, is_load=is_load)
        self._terms = [
            (number, term)
            for number, each in enumerate(self._integrals)
            for term in self._terms_of(each.integrand())
        ]
        self._prescribes_loads = any(
            isinstance(load, fem.Function) and each.takes_values_from(load)
            for load in loads
            for each in statement.conditions
        )
        self.moves = self._prescribes_loads or any(each.moves for _, each in self._terms)
        """Whether any changes its shape in time."""
        self.may_hide = bool(self._terms) or any(True for _ in self._of_nodes())
        """Whether any is given by position, so that a finer mesh could find more in it."""

    def steady(self) -> Iterator[Datum]:
        self._fields.show(0.0, self._fields.initial_unknowns)
        states = [each.function for each in self._statement.states]
        for each in (*states, *self._statement.bearing):
            yield from map(Datum, self._at_centres(each).T)
        if self._terms or any(each.subdomain_data() is not None for each in self._integrals):
            yield from self._integrated(moving=False)
        for state, given in self._of_nodes():
            with self._ranks.together():
                values = at_nodes("A threshold or a bound", given, state.group)
            rows = np.broadcast_to(values[:, None], state.indices.shape)
            yield Datum(self._at_nodes(state.function, rows)[:, :, 0].mean(axis=1), False, True)
        for field in self._unknowns.fields:
            yield from self._supports(field)
        yield from self._points_and_seams()
        yield from self._prescribed(0.0)

    def moving(self, t: float) -> Iterator[Datum]:
        self._fields.set_time(t)
        if any(each.moves for _, each in self._terms):
            yield from self._integrated(moving=True)
        if self._prescribes_loads:
            yield from self._prescribed(t)

    @functools.cached_property
    def _form(self) -> tuple[LinearForm, Any]:
        """Each integral's measure of each cell, and then the integral of each term."""
        parts = [(k, 1.0) for k in range(len(self._integrals))]
        parts += [(k, term.expression) for k, term in self._terms]
        space = fem.functionspace(self._mesh, ("DG", 0, (len(parts),)))
        test = ufl.TestFunction(space)
        integrals = [self._integrals[k].reconstruct(e * test[i]) for i, (k, e) in enumerate(parts)]
        return LinearForm(ufl.Form(integrals), space, self._ranks), space.dofmap.list

    def _integrated(self, moving: bool) -> Iterator[Datum]:
        form, nodes = self._form
        table = form.assemble()[nodes[: self._count, 0]].T
        for (k, term), values in zip(self._terms, table[len(self._integrals) :], strict=True):
            if term.moves == moving:
                means = values / np.where(table[k] > 0, table[k], np.nan)
                yield self._of_integral(k, means, not term.is_load)
        for k in () if moving else range(len(self._integrals)):
            yield self._of_integral(k, 1.0 * (table[k] > 0), False)

    def _of_integral(self, number: int, values: Vector, is_material: bool) -> Datum:
        if self._integrals[number].integral_type() == "cell":
            return Datum(values, False, is_material)
        return Datum(np.where(self._is_corner, np.nan, values)[self.cells], True, is_material)

    def _of_nodes(self) -> Iterator[tuple[State, Any]]:
        """The thresholds and bounds that are functions, but no forms."""
        for state in self._statement.states:
            thresholds = (each.given for each in state.thresholds if each.written is None)
            for each in (*thresholds, *state.bounds):
                is_function = callable(each) and not isinstance(each, fem.Constant)
                if is_function or isinstance(each, np.ndarray):
                    yield state, each

    def _supports(self, field: fem.Function) -> Iterator[Datum]:
        """Where cells are held, where facets are, and where single nodes are."""
        held = self._at_nodes(field, self._held[self._unknowns.indices(field)]) > 0
        wholly = held.all(axis=1)
        yield from map(Datum, 1.0 * wholly.T)
        if lives_on_cells(scalar_element(field)):
            return
        facets = self._held_facets(field)
        yield from (Datum(1.0 * each, True) for each in facets.T)
        dofmap = field.function_space.dofmap
        nodes, vector = dofmap.list[: self._count], la.vector(dofmap.index_map, held.shape[2])
        covered = vector.array.reshape(-1, held.shape[2])
        for k, column in enumerate(covered.T):
            column[nodes[wholly[:, k]]] = 1.0
            column[nodes[self.cells[:, None], self._nodes_of_facets(field)][facets[:, k]]] = 1.0
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        yield Datum(1.0 * (held & (covered[nodes] == 0)).any(axis=(1, 2)), is_spot=True)

    def _points_and_seams(self) -> Iterator[Datum]:
        """The cells beside them, unless they are groups of the coarse mesh with even data."""
        for integral in self._thin:
            tags, ids = integral.subdomain_data(), integral.subdomain_id()
            is_group = any(tags is each for each in self._domain._labels.values())
            if not hasattr(tags, "dim") or ids in ("everywhere", "otherwise"):
                continue
            if not is_group or self._terms_of(integral.integrand()):
                entities = entities_of_cells(self._mesh, tags.dim)[: self._count]
                tagged = tags.indices[np.isin(tags.values, ids)]
                yield Datum(np.isin(entities, tagged).any(axis=1).astype(float), is_spot=True)

    def _prescribed(self, t: float) -> Iterator[Datum]:
        """The Dirichlet values that are functions."""
        x = self._fields.with_conditions(t, self._fields.initial_unknowns)
        for field in self._unknowns.fields:
            if any(each.field is field and each.varies for each in self._statement.conditions):
                values = self._on_facets(field, x[self._unknowns.indices(field)]).mean(axis=1)
                values[~self._held_facets(field)] = np.nan
                yield from (Datum(each, True) for each in values.T)

    def _held_facets(self, field: fem.Function) -> Mask:
        held = self._held[self._unknowns.indices(field)]
        return np.all(self._on_facets(field, held), axis=1)

    def _at_nodes(self, like: fem.Function, owned: Any) -> Vector:
        """By cell, node and component, from a row for each owned node."""
        dofmap = like.function_space.dofmap
        vector = la.vector(dofmap.index_map, width_of(like))
        vector.array[: owned.size] = owned.ravel()
        vector.scatter_forward()
        return vector.array.reshape(-1, width_of(like))[dofmap.list[: self._count]]

    def _on_facets(self, like: fem.Function, owned: Any) -> Vector:
        """The same by facet of the boundary."""
        return self._at_nodes(like, owned)[self.cells[:, None], self._nodes_of_facets(like)]

    def _nodes_of_facets(self, like: fem.Function) -> Any:
        """For each facet of the boundary, their numbers in its cell."""
        layout, axes = like.function_space.dofmap.dof_layout, self._mesh.topology.dim
        nodes = [layout.entity_closure_dofs(axes - 1, k) for k in range(axes + 1)]
        return np.array(nodes, dtype=int)[self.facets]

    def _at_centres(self, function: fem.Function) -> Vector:
        centre = basix.geometry(self._mesh.basix_cell()).mean(axis=0, keepdims=True)
        rows = function.x.array.reshape(-1, width_of(function))
        nodes = function.function_space.dofmap.list[: self._count]
        return extension(function, centre)[0] @ rows[nodes]
