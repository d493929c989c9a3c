"""The part of the boundary that one contact covers, compiled."""

from collections.abc import Collection
from typing import Any

import basix.ufl
import numpy as np
import ufl

from rislab.errors import InputError
from rislab.fem.assembly import forms
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.assembly.vectors import LinearForm
from rislab.fem.contact.condition import Contact
from rislab.fem.contact.obstacle import Obstacle
from rislab.fem.meshes.pieces import owned_cells
from rislab.fem.periodic.ties import Ties
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.accumulated import History
from rislab.system.ranks import EPS, Indices, Vector


class Surface:
    """Its arrays have a row for each owned node of the displacement."""

    def __init__(
        self,
        contact: Contact,
        loads: Collection[Any],
        unknowns: Unknowns,
        ties: Ties,
        ranks: MpiRanks,
    ) -> None:
        """`loads` are the time and all else that changes with it."""
        self.with_images = ties.on(unknowns.indices(contact._u)[:, 0]).combined
        """Combines the values of periodic nodes."""
        fields = unknowns.fields
        self.u, self.pressure, self.shear = contact._u, contact.pressure, contact.shear
        area, scalars = contact._area, self.pressure.function_space
        mesh, test = scalars.mesh, ufl.TestFunction(scalars)
        if forms.uses(area, [*loads, *fields]) or area.ufl_domain() is not mesh.ufl_domain():
            raise InputError(
                "The measure of a contact changes in time, or is on another mesh. Give one of the "
                "displacement's mesh, with a weight that varies in space only."
            )
        self.obstacle = Obstacle(contact._gap, contact._motion, mesh.geometry.dim, loads, ranks)

        def integrals(weight: Any) -> LinearForm:
            form = forms.with_fixed_rules(forms.weighted(area, weight))
            return LinearForm(form, form.arguments()[0].ufl_function_space(), ranks)

        # The square of a basis function makes a positive weight, also at a vertex of P2.
        square = test * ufl.TrialFunction(scalars)
        self.areas, self.masses = (integrals(e).assemble().flatten() for e in (test, square))
        if not ranks.sum(np.count_nonzero(self.masses > 0))[0]:
            raise InputError("The measure of a contact covers no facet. Check its tag or group.")
        # A node off the facets gets the square of a rounding error.
        self._weights = self.with_images(self.masses)
        self.covers = self._weights > EPS * ranks.max(self.masses.max(initial=0.0))
        size = abs(ufl.JacobianDeterminant(mesh)) ** (1 / mesh.topology.dim)
        self.cell_sizes = self._means(integrals(size * square))
        normals = (integrals(-each * square) for each in ufl.FacetNormal(mesh))
        self.inward = np.transpose([self._means(each) for each in normals])

        self.written = forms.weighted(area, contact._friction)
        """The friction, as a form."""
        self.has_friction = not isinstance(contact._friction, ufl.classes.Zero)
        self._friction = integrals(contact._friction * square) if self.has_friction else None
        used = self.written.coefficients() if self.has_friction else ()
        self.varies = any(isinstance(each, History) for each in used) or (
            self.has_friction and forms.uses(self.written, [*loads, *fields])
        )

    def _means(self, form: LinearForm) -> Vector:
        sums = self.with_images(form.assemble()[:, 0])
        return sums / np.where(self.covers, self._weights, np.inf)

    def friction(self) -> Vector:
        """For what the fields hold."""
        return self._means(self._friction) if self._friction else 0 * self.masses

    def edges(self) -> Indices:
        """A row for each vertex of an owned cell and each further node on an edge from it."""
        space = self.pressure.function_space
        linear = basix.ufl.element("Lagrange", space.mesh.basix_cell(), 1)
        hats = linear.tabulate(0, space.element.interpolation_points)[0]
        middles, vertices = np.nonzero(np.isclose(hats, 0.5))
        nodes = space.dofmap.list[: owned_cells(space.mesh)]
        return np.c_[nodes[:, vertices].ravel(), nodes[:, middles].ravel()]
