"""The lowest eigenpair of `A x = θ M x`, for distributed vectors and any operators."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rislab.system.constants import LANCZOS_VECTORS
from rislab.system.ranks import Ranks, Vector

type Operator = Callable[[Vector], Vector]
type Accuracy = tuple[float, int]
"""The error of the value, relative to its distance from the shift, and the most iterations."""


class Mode(NamedTuple):
    curvature: float
    shape: Vector  # of unit norm in M


def by_lanczos(
    start: Vector, inverse: Operator, mass: Operator, shift: float, accuracy: Accuracy, ranks: Ranks
) -> Mode:
    """`inverse` is that of the positive `A + shift·M`, and exact."""
    basis, weighted = np.empty((2, LANCZOS_VECTORS, len(start)))
    projection = np.zeros((LANCZOS_VECTORS, LANCZOS_VECTORS))
    vector, pushed = start, mass(start)
    norm, k = math.sqrt(ranks.sum(vector @ pushed)[0]), 0
    for _ in range(accuracy[1]):
        basis[k], weighted[k] = vector / norm, pushed / norm
        vector = inverse(weighted[k])
        k += 1
        projection[k - 1, :k] = parts = ranks.sum(*(weighted[:k] @ vector).tolist())
        vector -= parts @ basis[:k]
        pushed = mass(vector)
        norm = math.sqrt(max(ranks.sum(vector @ pushed)[0], 0.0))
        values, vectors = np.linalg.eigh(projection[:k, :k]) if k > 1 else (parts, np.ones((1, 1)))
        value, shape = values[-1], vectors[:, -1] @ basis[:k]
        if not (norm * vectors[-1, -1] / value) ** 2 > accuracy[0]:
            break
        if k == LANCZOS_VECTORS:
            vector, pushed, norm, k = shape, mass(shape), 1.0, 0
    return Mode(1 / float(value) - shift, shape)


def by_lobpcg(
    start: Vector,
    operators: tuple[Operator, Operator],
    precondition: Operator,
    shift: float,
    accuracy: Accuracy,
    ranks: Ranks,
) -> Mode:
    """`operators` are `A + shift·M` and M. The search stays in the range of `precondition`."""

    def with_products(x: Vector) -> Vector:
        return np.array([x, *(operator(x) for operator in operators)])

    mode = with_products(start)
    stiffness, mass = ranks.sum(*(mode[1:] @ mode[0]))
    value, mode = stiffness / mass, mode / math.sqrt(mass)
    last_change: list[Vector] = []
    for _ in range(accuracy[1]):
        residual = mode[1] - value * mode[2]
        search = with_products(precondition(residual))
        space = np.array([mode, search, *last_change])
        size = len(space)
        products = space.reshape(3 * size, len(start)) @ space[:, 0].T
        error, *entries = ranks.sum(residual @ search[0], *products.ravel().tolist())
        if not abs(error) > accuracy[0] * abs(value):
            break
        _, stiffnesses, masses = np.reshape(entries, (size, 3, size)).transpose(1, 0, 2)
        value, weights = _lowest_of_small(stiffnesses, masses)
        last_change = [np.tensordot(weights[1:], space[1:], 1)]
        mode = weights[0] * mode + last_change[0]
    return Mode(value - shift, mode[0])


def _lowest_of_small(stiffness: Vector, mass: Vector) -> tuple[float, Vector]:
    """Of a small pencil, whose directions may be nearly dependent."""
    diagonal = np.diag(mass)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    sizes, axes = np.linalg.eigh(mass * np.outer(scale, scale))
    kept = sizes > 1e-10
    basis = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    values, vectors = np.linalg.eigh(basis.T @ stiffness @ basis)
    return float(values[0]), basis @ vectors[:, 0]
