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

from rislab.fem.adaptive.transfer import extension
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import lives_on_cells, scalar_element, width_of
from rislab.fem.assembly.vectors import LinearForm
from rislab.fem.fields import Fields
from rislab.fem.meshes.domain import ByRegion
from rislab.fem.meshes.pieces import outer_facets, owned_cells
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.conditions import held_unknowns
from rislab.fem.statement.statement import Statement
from rislab.fem.statement.states import at_nodes
from rislab.system.ranks import Mask, Vector


class Datum(NamedTuple):
    values: Vector  # NaN where it has no meaning
    on_boundary: bool


class _Term(NamedTuple):
    """A factor of an integral that no field enters."""

    expression: Any
    integral: int
    is_load: bool


class Data:
    """Of one mesh. It leaves the statement's functions at any time and state."""

    def __init__(self, statement: Statement, ranks: MpiRanks) -> None:
        self._statement, self._ranks, self._mesh = statement, ranks, statement.unknowns.mesh
        self._fields, self._count = Fields(statement, ranks), owned_cells(self._mesh)
        self._held = held_unknowns(statement.unknowns, statement.conditions)
        outer = outer_facets(self._mesh)
        self.cells, self.facets = np.nonzero(outer)
        """Of each facet on the boundary: its cell, and its number there."""
        self._is_corner = outer.sum(axis=1) > 1
        self._loads = [statement.time, *statement.loads]
        thresholds = [each for state in statement.states for each in state.thresholds]
        self._integrals = [
            integral
            for form in (statement.source, *(each.written for each in thresholds if each.written))
            for integral in forms.with_fixed_rules(form).integrals()
            if integral.integral_type() in ("cell", "exterior_facet")
        ]
        self._terms = list(self._find_terms())
        self._moves = any(
            isinstance(load, fem.Function) and each.takes_values_from(load)
            for load in statement.loads
            for each in statement.conditions
        )
        self.has_loads = self._moves or any(each.is_load for each in self._terms)
        """Whether any changes its shape in time."""
        self.may_hide = bool(self._terms) or any(map(_varies, self._of_nodes()))
        """Whether any is given by position, so that a finer mesh could find more in it."""

    def _find_terms(self) -> Iterator[_Term]:
        unknown = {*self._statement.unknowns.fields, *self._statement.accumulated}
        for number, integral in enumerate(self._integrals):
            for part in dict.fromkeys(_free_parts(integral.integrand(), unknown)):
                form = ufl.Form([integral.reconstruct(part)])
                yield _Term(part, number, forms.uses(form, self._loads))

    @functools.cached_property
    def _form(self) -> tuple[LinearForm, Any]:
        """Each integral's measure of each cell, and then the integral of each term."""
        parts = [*enumerate([1.0] * len(self._integrals)), *((k, e) for e, k, _ in self._terms)]
        space = fem.functionspace(self._mesh, ("DG", 0, (len(parts),)))
        test = ufl.TestFunction(space)
        integrals = [self._integrals[k].reconstruct(e * test[i]) for i, (k, e) in enumerate(parts)]
        return LinearForm(ufl.Form(integrals), space, self._ranks), space.dofmap.list

    def _integrated(self, loads: bool) -> Iterator[Datum]:
        form, nodes = self._form
        table = form.assemble()[nodes[: self._count, 0]].T
        for term, values in zip(self._terms, table[len(self._integrals) :], strict=True):
            if term.is_load == loads:
                measure = table[term.integral]
                yield self._on(term.integral, values / np.where(measure > 0, measure, np.nan))
        for number in () if loads else range(len(self._integrals)):
            yield self._on(number, (table[number] > 0).astype(float))

    def _on(self, integral: int, values: Vector) -> Datum:
        if self._integrals[integral].integral_type() == "cell":
            return Datum(values, False)
        return Datum(np.where(self._is_corner, np.nan, values)[self.cells], True)

    def _of_nodes(self) -> Iterator[tuple[Any, Any]]:
        """The thresholds and bounds that are not forms, each with its state."""
        for state in self._statement.states:
            given = [each.given for each in state.thresholds if each.written is None]
            yield from ((state, each) for each in (*given, *state.bounds))

    def steady(self) -> Iterator[Datum]:
        """The parameters of the material, and the regions of integrals and conditions."""
        self._fields.show(0.0, self._fields.initial)
        if self._terms or any(each.subdomain_data() is not None for each in self._integrals):
            yield from self._integrated(loads=False)
        for state, given in filter(_varies, self._of_nodes()):
            with self._ranks.together():
                values = at_nodes("A threshold or a bound", given, state.group)
            nodal = self._at_nodes(
                state.function, np.broadcast_to(values[:, None], state.indices.shape)
            )
            yield Datum(nodal[:, :, 0].mean(axis=1), False)
        for field in self._statement.unknowns.fields:
            held = self._at_nodes(field, self._held[self._statement.unknowns.indices(field)]) > 0
            yield from (Datum(each.astype(float), False) for each in held.all(axis=1).T)
            if not lives_on_cells(scalar_element(field)):
                yield from (Datum(each.astype(float), True) for each in self._held_facets(field).T)

    def initial(self) -> Iterator[Datum]:
        self._fields.show(0.0, self._fields.initial)
        states = [each.function for each in self._statement.states]
        for each in (*states, *self._statement.accumulated):
            yield from (Datum(values, False) for values in self._at_centres(each).T)
        yield from self._prescribed(0.0)

    def loads(self, t: float) -> Iterator[Datum]:
        self._fields.set_time(t)
        if any(each.is_load for each in self._terms):
            yield from self._integrated(loads=True)
        if self._moves:
            yield from self._prescribed(t)

    def _prescribed(self, t: float) -> Iterator[Datum]:
        """The Dirichlet values that are functions."""
        unknowns = self._statement.unknowns
        x = self._fields.with_conditions(t, self._fields.initial)
        for field in unknowns.fields:
            if any(each.field is field and each.varies for each in self._statement.conditions):
                values = self._on_facets(field, x[unknowns.indices(field)]).mean(axis=1)
                values[~self._held_facets(field)] = np.nan
                yield from (Datum(each, True) for each in values.T)

    def _held_facets(self, field: fem.Function) -> Mask:
        return np.all(
            self._on_facets(field, self._held[self._statement.unknowns.indices(field)]), 1
        )

    def _at_nodes(self, like: fem.Function, owned: Any) -> Vector:
        """By cell, node and component, from a row for each owned node."""
        dofmap = like.function_space.dofmap
        vector = la.vector(dofmap.index_map, width_of(like))
        vector.array[: owned.size] = owned.ravel()
        vector.scatter_forward()
        return vector.array.reshape(-1, width_of(like))[dofmap.list[: self._count]]

    def _on_facets(self, like: fem.Function, owned: Any) -> Vector:
        """The same by facet of the boundary."""
        layout, dimension = like.function_space.dofmap.dof_layout, self._mesh.topology.dim
        nodes = np.array(
            [layout.entity_closure_dofs(dimension - 1, k) for k in range(dimension + 1)]
        )
        return self._at_nodes(like, owned)[self.cells[:, None], nodes[self.facets]]

    def _at_centres(self, function: fem.Function) -> Vector:
        centre = basix.geometry(self._mesh.basix_cell()).mean(axis=0, keepdims=True)
        nodes = function.function_space.dofmap.list[: self._count]
        return (
            extension(function, centre)[0] @ function.x.array.reshape(-1, width_of(function))[nodes]
        )


def _varies(pair: tuple[Any, Any]) -> bool:
    return isinstance(pair[1], np.ndarray) or (
        callable(pair[1]) and not isinstance(pair[1], fem.Constant)
    )


def _free_parts(integrand: Any, unknown: set[Any]) -> Iterator[Any]:
    """The components of the largest parts that depend on position, and on nothing `unknown`."""
    seen, stack = set(), [integrand]
    while stack:
        if (part := stack.pop()) in seen:
            continue
        seen.add(part)
        leaves = list(ufl.corealg.traversal.traverse_unique_terminals(part))
        if not any(_is_positional(each) and each not in unknown for each in leaves):
            continue
        is_value = not isinstance(part, ufl.classes.Condition) and not part.ufl_free_indices
        if is_value and unknown.isdisjoint(leaves):
            yield from (part[k] if k else part for k in np.ndindex(part.ufl_shape))
        elif isinstance(part, ufl.classes.Condition) and unknown.isdisjoint(leaves):
            yield ufl.conditional(part, 1.0, 0.0)
        else:
            stack += part.ufl_operands


def _is_positional(leaf: Any) -> bool:
    """A function by region is the same on all meshes."""
    is_function = isinstance(leaf, fem.Function) and not isinstance(leaf, ByRegion)
    return is_function or isinstance(leaf, ufl.SpatialCoordinate)
