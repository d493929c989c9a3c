"""What a built-in model returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl

from rislab.errors import InputError
from rislab.tensors import Expression


class Material[Dissipation](tuple[Expression, Dissipation]):
    """The pair of an energy density and a dissipation, which also knows its stress."""

    _results: Callable[[], dict[str, Expression]]

    def _giving(self, results: Callable[[], dict[str, Expression]]) -> Self:
        self._results = results
        return self

    @cached_property
    def outputs(self) -> dict[str, Expression]:
        """UFL by name, for `FormProblem(outputs=...)` and for probes.

        All models have `stress` and `von_mises`. Plastic ones add `equivalent_plastic_strain`.
        Those with damage add `crack_density`, and its integral `crack_size`: a length or an area.
        """
        results = self._results()
        stress = results["stress"]
        if stress.ufl_shape:
            results["von_mises"] = ufl.sqrt(1.5 * ufl.inner(ufl.dev(stress), ufl.dev(stress)))
        else:
            results["von_mises"] = abs(stress)
        if "crack_density" in results:
            results.setdefault("crack_size", results["crack_density"] * ufl.dx)
        return results


class Brittle[Dissipation](Material[Dissipation]):
    """A material that is elastic but for its damage."""

    _displacement: Expression
    _elastic: Expression
    _imposed: Expression | None

    def j_integral(self, weight: Any, direction: Sequence[float] | None = None) -> ufl.Form:
        """The energy that the body releases as its crack grows in `direction`, by default along x.

        `weight` is 1 round the tip, and falls to 0 before any load or support. It is UFL, or a
        Python function of the points `x`. In 3D the result is J times the length of the front.
        """
        from dolfinx import fem

        u, axes = self._displacement, sum(self._displacement.ufl_shape)
        way = np.eye(max(axes, 1))[0] if direction is None else np.asarray(direction, dtype=float)
        if axes < 2 or way.shape != (axes,) or not 0 < np.linalg.norm(way) < np.inf:
            raise InputError(
                "J needs a body in 2D or 3D, and a direction with a number for each axis. Give one "
                "such as (1, 0)."
            )
        if not isinstance(weight, ufl.core.expr.Expr):
            mesh = ufl.algorithms.extract_coefficients(self._elastic)[0].function_space.mesh
            given, weight = weight, fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
            weight.interpolate(given)
        stress = self.outputs["stress"]
        in_plane = ufl.as_matrix([[stress[i, j] for j in range(axes)] for i in range(axes)])
        along, slope = ufl.as_vector((way / np.linalg.norm(way)).tolist()), ufl.grad(weight)
        flux = ufl.dot(ufl.grad(u) * along, in_plane * slope) - self._elastic * ufl.dot(
            along, slope
        )
        if self._imposed is not None and ufl.domain.extract_domains(self._imposed):
            flux += weight * ufl.inner(stress, ufl.dot(ufl.grad(self._imposed), along))
        return flux * ufl.dx(degree=2 * _degree_of(u))


def _degree_of(u: Expression) -> int:
    """UFL's own estimate is far too high for a split."""
    fields = ufl.algorithms.extract_coefficients(u)
    return max((each.ufl_element().embedded_superdegree for each in fields), default=1)
