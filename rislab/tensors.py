"""Symmetric tensors, stored as their coordinates in an orthonormal basis.

Their Euclidean norm is then that of the tensor. In 2D there is no shear out of the plane. The last
of 4 or 6 coordinates is the trace's, and with 3 or 5 there is none.
"""

import math
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices

from rislab.errors import InputError
from rislab.system.ranks import Vector

type Expression = Any


def _shear(i: int, j: int) -> Vector:
    dyad = np.outer(np.eye(3)[i], np.eye(3)[j])
    return (dyad + dyad.T) / math.sqrt(2)


_DEVIATORS = [
    np.diag([1, -1, 0]) / math.sqrt(2),
    np.diag([1, 1, -2]) / math.sqrt(6),
    *(_shear(0, 1), _shear(0, 2), _shear(1, 2)),
]


def has_trace(coordinates: Expression) -> bool:
    return coordinates.ufl_shape in ((4,), (6,))


def basis(shape: tuple[int, ...]) -> Vector:
    if shape not in ((3,), (4,), (5,), (6,)):
        raise InputError(
            f"A state of shape {shape} stands for no tensor. Make it with plastic_strain(mesh), "
            "in two or three dimensions."
        )
    count = shape[0]
    spherical = [np.eye(3) / math.sqrt(3)] * (1 - count % 2)
    return np.array([*_DEVIATORS[: count - len(spherical)], *spherical])


class Deviator(ufl.Constant):
    """A force without a trace. Its tensor gets a trial `mean`, to see what would feel one."""

    mean: Expression


def tensor(p: Expression) -> Expression:
    """A plastic strain, a change of it or the force on it, as a 3 × 3 tensor."""
    whole = sum(p[k] * ufl.as_matrix(each.tolist()) for k, each in enumerate(basis(p.ufl_shape)))
    return whole + p.mean * ufl.Identity(3) if isinstance(p, Deviator) else whole


def embedded(matrix: Expression, across: Expression = 0) -> Expression:
    """Its part in the plane, as 3 × 3. `across` is the entry normal to that."""
    return ufl.as_matrix(
        [[matrix[0, 0], matrix[0, 1], 0], [matrix[1, 0], matrix[1, 1], 0], [0, 0, across]]
    )


def imposed(strain: Expression, axes: int) -> Expression:
    """As 3 × 3, or as a number in a bar. A number is alike in all directions."""
    try:
        is_array = isinstance(strain, list | tuple | np.ndarray)
        strain = (
            ufl.as_tensor(np.asarray(strain, object).tolist()) if is_array else ufl.as_ufl(strain)
        )
        shape = strain.ufl_shape
    except (TypeError, ValueError):
        shape = None
    if shape == ():
        return strain * ufl.Identity(3) if axes > 1 else strain
    if axes == 1 or shape not in ((3, 3), (axes, axes)):
        raise InputError(
            "imposed_strain is not usable. Give a scalar, which acts in all directions, or a "
            "square tensor of size 3 or of the mesh's dimension."
        )
    strain = embedded(strain) if shape == (2, 2) else strain
    across = (
        expand_indices(expand_derivatives(strain[index]))
        for index in ((0, 2), (1, 2), (2, 0), (2, 1))
    )
    if axes == 2 and not all(isinstance(each, ufl.classes.Zero) for each in across):
        raise InputError(
            "imposed_strain shears the body out of its plane. Write 0 there, or use 3D."
        )
    return ufl.sym(strain)
