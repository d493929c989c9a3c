"""The elastic part of a plastic body: its strain, its stress and its energy."""

import math
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from rislab import tensors
from rislab.errors import InputError
from rislab.fem import History, PathLength
from rislab.tensors import Expression, tensor

_PLANES = ("strain", "stress", "axisymmetric")


class NeedsTrace(InputError):
    """The model changes its volume as it flows."""


def plastic_strain(mesh: Any, degree: int = 2, *, dilatant: bool = False) -> fem.Function:
    """A state on the points of a quadrature rule. Degree 2 suits P2 displacements.

    It has no trace, unless it is `dilatant`.
    """
    shape = {1: (), 2: (3 + bool(dilatant),), 3: (5 + bool(dilatant),)}[mesh.geometry.dim]
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
    return fem.Function(fem.functionspace(mesh, element), name="p")


def stress(
    u: Expression,
    p: Expression,
    *,
    E: Expression,
    nu: Expression,
    plane: str = "strain",
    imposed_strain: Expression | None = None,
) -> Expression:
    """At small strain: a 3 × 3 tensor, or a number in a bar."""
    return Body(u, p, E, nu, plane, imposed_strain).stress


class Body:
    """At small strain."""

    def __init__(
        self,
        u: Expression,
        p: Expression,
        E: Expression,
        nu: Expression,
        plane: str,
        imposed: Expression | None,
    ) -> None:
        fitting: dict[Any, list[Any]] = {(): [()], (2,): [(3,), (4,)], (3,): [(5,), (6,)]}
        if p.ufl_shape not in fitting.get(u.ufl_shape, []):
            raise InputError("p does not fit u. Make it with plastic_strain(mesh).")
        if plane not in _PLANES:
            raise InputError(f'plane is {plane!r}. Give "strain", "stress" or "axisymmetric".')
        if plane != "strain" and u.ufl_shape != (2,):
            raise InputError(f'plane="{plane}" needs a mesh in two dimensions. Leave it out.')
        self.u, self.p, self.E, self.nu, self.plane = u, p, E, nu, plane
        self._imposed = None if imposed is None else tensors.imposed(imposed, sum(u.ufl_shape) or 1)
        self.weight: Expression = 2 * math.pi * self._radius if plane == "axisymmetric" else 1
        """The body's volume for each of the mesh."""
        self.uniaxial = math.sqrt(2 / 3) if p.ufl_shape else 1.0
        """The plastic strain along the axis of a tensile test, over `|p|`."""

    @cached_property
    def _radius(self) -> Expression:
        mesh = self.p.function_space.mesh
        radii = mesh.geometry.x[:, 0]
        ends = np.array(mesh.comm.allgather([radii.min(initial=0.0), radii.max(initial=0.0)]))
        if ends.min() < -1e-9 * ends.max():
            raise InputError(
                "The mesh crosses the axis of symmetry, which is x = 0. Mesh the half with x ≥ 0."
            )
        return ufl.SpatialCoordinate(mesh)[0]

    @cached_property
    def equivalent(self) -> Expression:
        """The accumulated plastic strain."""
        return self.uniaxial * PathLength(self.p)

    def _in_space(self, gradient: Expression) -> Expression:
        hoop = self.u[0] / self._radius if self.plane == "axisymmetric" else 0
        return tensors.embedded(gradient, hoop) if len(self.u) == 2 else gradient

    @cached_property
    def _strain(self) -> Expression:
        """The elastic one."""
        u, p, nu = self.u, self.p, self.nu
        strain = self._in_space(ufl.sym(ufl.grad(u))) - tensor(p) if u.ufl_shape else u.dx(0) - p
        if self._imposed is not None:
            strain -= self._imposed
        if self.plane == "stress":
            return tensors.embedded(strain, -nu / (1 - nu) * (strain[0, 0] + strain[1, 1]))
        return strain

    @cached_property
    def stress(self) -> Expression:
        strain, E, nu = self._strain, self.E, self.nu
        if not strain.ufl_shape:
            return E * strain
        return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))

    @property
    def energy(self) -> Expression:
        """Per volume of the body."""
        return ufl.inner(self.stress, self._strain) / 2

    def results(self) -> dict[str, Expression]:
        return {"stress": self.stress, "equivalent_plastic_strain": self.equivalent}

    def needs_no_trace(self, model: str) -> None:
        if tensors.has_trace(self.p):
            raise InputError(f"{model} keeps the volume. Make p without dilatant=True.")

    def needs_trace(self, model: str) -> None:
        if not tensors.has_trace(self.p):
            raise NeedsTrace(
                f"{model} changes the volume. Make p with plastic_strain(mesh, dilatant=True), in "
                "two or three dimensions."
            )


class FiniteBody(Body):
    """`F = Fe Fp`, with `Fp' = p' Fp` and a neo-Hookean energy. A bar has Hencky's."""

    @cached_property
    def _strain(self) -> Expression:
        """In a bar. Else it is `Fe`, with its determinant."""
        u, imposed = self.u, self._imposed
        if not u.ufl_shape:
            return ufl.ln((1 + u.dx(0)) / (1 if imposed is None else 1 + imposed)) - self.p
        if self.plane == "stress":
            raise InputError('finite=True cannot go with plane="stress". Mesh the thickness.')
        stretch = self._deformation
        if imposed is not None:
            stretch = stretch * ufl.inv(ufl.Identity(3) + imposed)
        undoing = History(
            self.p,
            lambda inverse, change, _: -inverse * tensor(change),
            np.eye(3),
            name="inverse_Fp",
        )
        kept = undoing if len(u) == 3 else tensors.embedded(undoing, undoing[2, 2])
        return stretch * kept, ufl.det(stretch)

    @cached_property
    def _deformation(self) -> Expression:
        return ufl.Identity(3) + self._in_space(ufl.grad(self.u))

    @property
    def _moduli(self) -> tuple[Expression, Expression]:
        return self.E / (2 + 2 * self.nu), self.E / (3 - 6 * self.nu)

    @cached_property
    def stress(self) -> Expression:
        """Cauchy's. In a bar, whose section is not known, it is Kirchhoff's."""
        if not self.u.ufl_shape:
            return self.E * self._strain
        (elastic, volume), (shear, bulk) = self._strain, self._moduli
        kirchhoff = shear * volume ** (-2 / 3) * ufl.dev(elastic * elastic.T)
        return (kirchhoff + bulk * ufl.ln(volume) * ufl.Identity(3)) / ufl.det(self._deformation)

    @property
    def energy(self) -> Expression:
        if not self.u.ufl_shape:
            return super().energy
        (elastic, volume), (shear, bulk) = self._strain, self._moduli
        distortion = volume ** (-2 / 3) * ufl.inner(elastic, elastic) - 3
        return (shear * distortion + bulk * ufl.ln(volume) ** 2) / 2
