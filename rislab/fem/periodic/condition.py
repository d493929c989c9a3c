"""The periodic condition, as the user states it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from rislab.errors import InputError
from rislab.fem.assembly.unknowns import is_real, lives_on_cells, scalar_element
from rislab.fem.periodic.faces import images_of
from rislab.system.ranks import Indices, Vector


class Periodic:
    """Among the `bcs`: a field has the same values at places that a lattice vector joins.

    Args:
        field: An equilibrium field or a state.
        lattice: One to three vectors, as in `[(1, 0), (0, 1)]`.
    """

    def __init__(self, field: fem.Function, lattice: ArrayLike) -> None:
        if not isinstance(field, fem.Function):
            raise InputError("Periodic needs a field. Give the function itself, and not its space.")
        self._field, self._lattice = (
            field,
            _checked(lattice, field.function_space.mesh.geometry.dim),
        )

    def __repr__(self) -> str:
        return f"Periodic({self._field.name}, {self._lattice.tolist()})"


def _checked(lattice: ArrayLike, axes: int) -> Vector:
    vectors = np.empty((0, 0))
    with suppress(TypeError, ValueError):
        vectors = np.array(lattice, dtype=float)
    if vectors.ndim < 2:  # one vector alone
        vectors = vectors.reshape(1, -1)
    fits = vectors.ndim == 2 and 1 <= len(vectors) <= 3 and axes <= vectors.shape[1] <= 3
    if not fits or vectors[:, axes:].any() or not np.isfinite(vectors).all():
        raise InputError(
            f"The lattice {lattice!r} is not usable. Give one to three vectors of {axes} "
            f"coordinates, as in {[tuple(each) for each in np.eye(axes, dtype=int).tolist()]}."
        )
    return vectors[:, :axes]


def periodic_images(
    conditions: Sequence[Periodic], fields: Sequence[fem.Function], energy: ufl.Form
) -> list[tuple[fem.Function, Indices]]:
    """Each periodic field that has nodes on the boundary, with its table from `images_of`."""
    if not all(any(each._field is field for field in fields) for each in conditions):
        raise InputError(
            "A Periodic is on none of the problem's fields. Give it a state or an equilibrium "
            "field as a whole, and no component of one."
        )
    images = []
    for field in fields:
        vectors = [each._lattice for each in conditions if each._field is field]
        element = scalar_element(field)
        across = ufl.Form(energy.integrals_by_type("interior_facet"))
        if vectors and lives_on_cells(element) and field in across.coefficients():
            raise InputError(
                "A state on cells cannot be periodic in terms over dS, since the faces have no "
                "such terms. Give it a P1 space, and write those terms with its gradient."
            )
        if vectors and not (lives_on_cells(element) or is_real(element)):
            images.append((field, images_of(field.function_space, np.concatenate(vectors))))
    return images
