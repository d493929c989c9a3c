"""The error of the fields that minimise the energy: what elements of one degree more would gain.

Each further basis function has a residual force `r` and a stiffness `k`, and would release the
energy `r²/2k` alone. Their sum is the hierarchical estimate of Zienkiewicz, Gago and Kelly.
"""

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from rislab.fem.adaptive.transfer import extension, fitted_degree
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import lives_on_cells, scalar_element, width_of
from rislab.fem.assembly.vectors import LinearForm
from rislab.fem.meshes.pieces import owned_cells
from rislab.fem.model import FormModel
from rislab.system import constants as c
from rislab.system.energy import Point
from rislab.system.ranks import Mask, Vector


class Errors(NamedTuple):
    """Both are energies."""

    of_cells: Vector
    stress: float  # the same sum over the forces of each cell apart, where they do not cancel


class EquilibriumError:
    """Of the equilibrium fields, and of each nodal state where nothing resists it."""

    def __init__(self, model: FormModel) -> None:
        self._model, unknowns = model, model.unknowns
        energy = forms.with_fixed_rules(model.statement.source)
        self._fits = [_Fit(f) for f in energy.coefficients() if f.ufl_element().is_quadrature]
        energy = ufl.replace(energy, {each.given: each.polynomial for each in self._fits})
        is_free = ~model.dissipation.initial.resists
        self._fields = []
        for field in unknowns.fields:
            free = is_free[unknowns.indices(field)]
            counts = not self._is_state(field) or model.ranks.sum(free.sum())[0]
            if counts and not lives_on_cells(scalar_element(field)):
                self._fields.append(_Enrichment(field, free, energy, model))
        self.degree = min((each.degree for each in self._fields), default=0)
        """The least of their elements, or 0 if there are no such fields."""

    def _is_state(self, field: fem.Function) -> bool:
        return any(field is each.function for each in self._model.statement.states)

    def __call__(self, point: Point) -> Errors:
        return self._total([each.errors(each.read()) for each in self._shown(point, self._fields)])

    def of_change(self, before: Point, after: Point) -> Errors:
        """Between points off the curve. Their states are out of balance, and do not count."""
        fields = [each for each in self._fields if not self._is_state(each.field)]
        first, second = ([each.read() for each in self._shown(p, fields)] for p in (before, after))
        changes = map(_Forces.since, second, first)
        return self._total(list(map(_Enrichment.errors, fields, changes)))

    def _shown(self, point: Point, fields: list["_Enrichment"]) -> list["_Enrichment"]:
        self._model.expose(point)
        for each in self._fits:
            each.update()
        return fields

    def _total(self, parts: list[Errors]) -> Errors:
        none = np.zeros(owned_cells(self._model.unknowns.mesh))
        (stress,) = self._model.ranks.sum(sum(each.stress for each in parts))
        return Errors(sum((each.of_cells for each in parts), none), stress)


class _Forces(NamedTuple):
    """On the further functions, by cell, node and component."""

    own: Vector  # of that cell
    residual: Vector
    stiffness: Vector  # of that cell
    total: Vector  # of all cells
    noise: float  # a body that moves without stress has nothing but Newton's error to compare

    def since(self, before: "_Forces") -> "_Forces":
        own, residual = self.own - before.own, self.residual - before.residual
        return _Forces(own, residual, self.stiffness, self.total, self.noise + before.noise)


class _Fit:
    """Values on quadrature points as a polynomial in each cell, which any rule can read."""

    def __init__(self, given: fem.Function) -> None:
        element = ("DG", fitted_degree(given), given.ufl_shape)
        space = fem.functionspace(given.function_space.mesh, element)
        self.given, self.polynomial = given, fem.Function(space)
        self._weights = extension(given, space.element.interpolation_points)

    def update(self) -> None:
        (old, before), (new, after) = (
            (each.x.array.reshape(-1, width_of(each)), each.function_space.dofmap.list)
            for each in (self.given, self.polynomial)
        )
        new[after] = self._weights @ old[before]


class _Enrichment:
    """One field's further basis functions: those of the next degree, but for the vertices'."""

    def __init__(self, field: fem.Function, free: Mask, energy: ufl.Form, model: FormModel) -> None:
        """`free` tells, for each of its owned unknowns, whether nothing holds it."""
        self.field, self.degree = field, scalar_element(field).degree
        mesh, ranks, width = field.function_space.mesh, model.ranks, width_of(field)
        count, vertices = owned_cells(mesh), mesh.topology.dim + 1
        joined, apart = (self._space(discontinuous) for discontinuous in (False, True))
        self._nodes = joined.dofmap.list[:count, vertices:]
        self._own_nodes = apart.dofmap.list[:count, vertices:]
        self._sums = la.vector(joined.dofmap.index_map, width)
        self._weights = extension(field, joined.element.interpolation_points[vertices:])

        marks = la.vector(field.function_space.dofmap.index_map, width)
        marks.array[: free.size] = free.ravel()
        marks.scatter_forward()
        self._cells = field.function_space.dofmap.list[:count]
        self._is_free = abs(self._weights) @ marks.array.reshape(-1, width)[self._cells] > 0

        def derivatives(space: fem.FunctionSpace, kinds: set[str]) -> list[LinearForm]:
            integrals = (each for each in energy.integrals() if each.integral_type() in kinds)
            form = ufl.Form([each.reconstruct(metadata=self._rule(each)) for each in integrals])
            found = []
            for direction in (ufl.TestFunction(space), ufl.TrialFunction(space)):
                if not form.empty():
                    form = expand_derivatives(ufl.derivative(form, field, direction))
                found.append(LinearForm(form, space, ranks))
            return found

        self._of_cells = derivatives(apart, {"cell", "exterior_facet"})
        has_seams = energy.integrals_by_type("interior_facet")
        self._of_seams = derivatives(joined, {"interior_facet"}) if has_seams else [None, None]

    def _space(self, discontinuous: bool) -> fem.FunctionSpace:
        mesh, shape = self.field.function_space.mesh, self.field.ufl_shape or None
        kind = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element(
            "P", mesh.basix_cell(), self.degree + 1, kind, shape=shape, discontinuous=discontinuous
        )
        return fem.functionspace(mesh, element)

    def _rule(self, integral: ufl.Integral) -> dict[str, Any]:
        """Fine enough for the stiffness of the further functions."""
        degree = max(integral.metadata().get("quadrature_degree", 0), 2 * self.degree)
        return {"quadrature_rule": "default", "quadrature_degree": degree}

    def read(self) -> _Forces:
        forces, stiffness = (each.assemble()[self._own_nodes] for each in self._of_cells)
        stiffness = np.abs(stiffness)
        residual, total = map(self._total, (forces, stiffness), self._of_seams)
        values = self._weights @ self.field.x.array.reshape(-1, forces.shape[2])[self._cells]
        noise = c.THRESHOLD_TOLERANCE**2 * float(np.sum(stiffness * values**2))
        return _Forces(forces, residual, stiffness, np.abs(total), noise)

    def errors(self, forces: _Forces) -> Errors:
        """With this rank's share of the stress."""
        own, residual, stiffness, total, noise = forces
        released = self._is_free * _ratio(residual**2, total)
        shares = _ratio(stiffness, self._total(stiffness) if self._of_seams[1] else total)
        return Errors((released * shares).sum(axis=(1, 2)), _ratio(own**2, stiffness).sum() + noise)

    def _total(self, shares: Vector, of_seams: LinearForm | None = None) -> Vector:
        """Over the cells round each node of each cell."""
        sums, nodes = self._sums, self._nodes
        table = sums.array.reshape(-1, shares.shape[2])
        for k, column in enumerate(table.T):
            column[:] = np.bincount(nodes.ravel(), shares[:, :, k].ravel(), len(table))
        if of_seams:
            further = of_seams.assemble()
            table[: len(further)] += further
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return table[nodes]


def _ratio(above: Vector, below: Vector) -> Vector:
    """Zero where there is no stiffness, or the energy has no finite derivative."""
    is_sound = (below > 0) & np.isfinite(above) & np.isfinite(below)
    return np.divide(above, below, out=np.zeros_like(above), where=is_sound)
