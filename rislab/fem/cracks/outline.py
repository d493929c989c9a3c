"""A crack as flat pieces: points, segments or triangles, as the mesh has 1, 2 or 3 axes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rislab.errors import InputError
from rislab.system.ranks import Vector

ROUNDING = 1e-9  # of the size of a piece
_ASLANT = np.array([math.e, math.pi, 1.0])  # along which no crack lies but by design


def pieces_of(corners: ArrayLike, axes: int) -> Vector:
    return _oriented(_pieces(corners, axes), corners)


def coordinates(piece: Vector, points: Vector) -> Vector:
    """Barycentric ones, of the feet of the `points` on the piece's plane."""
    weights = (points - piece[0]) @ np.linalg.pinv(piece[1:] - piece[0])
    return np.concatenate([1 - weights.sum(axis=-1, keepdims=True), weights], axis=-1)


def _going_round(corners: Vector) -> Vector:
    """From the first on, by their angles in the plane that fits them."""
    offsets = corners - corners.mean(axis=0)
    places = offsets @ np.linalg.svd(offsets)[2][:2].T @ [1, 1j]
    order = np.argsort(np.angle(places))
    return corners[np.roll(order, -int(order.argmin()))]


def _pieces(corners: ArrayLike, axes: int) -> Vector:
    try:
        table = np.array(corners, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    is_polygon = axes == 3 and table.ndim == 2
    if axes == 1:
        table = table.reshape(-1, 1, 1)
    elif is_polygon:
        if table.shape[1] == 3 < len(table) and np.isfinite(table).all():
            table = _going_round(table)
        table = np.stack([0 * table[2:] + table[:1], table[1:-1], table[2:]], axis=1)
    elif table.ndim == 2:
        table = np.stack([table[:-1], table[1:]], axis=1)
    valid = table.shape[1:] == (axes, axes) and len(table) and np.isfinite(table).all()
    if not valid or np.any(np.linalg.matrix_rank(table - table[:, :1]) < axes - 1):
        raise InputError(
            f"The crack's corners are not usable. Give {axes} or more distinct points, each with "
            f"{axes} coordinates" + (", and no three in a line." if axes == 3 else ".")
        )
    if is_polygon:
        normals = np.cross(table[:, 1] - table[:, 0], table[:, 2] - table[:, 0])
        ring = np.vstack([table[0, :2], table[:, 2]])
        sides = np.roll(ring, -1, axis=0) - ring
        turns = np.cross(sides, np.roll(sides, -1, axis=0)) @ normals.sum(axis=0)
        if turns.min() < -ROUNDING * turns.max():
            raise InputError("The crack's polygon is not convex. Give it as a list of triangles.")
    return table


def normal(piece: Vector) -> Vector:
    sides = piece[1:] - piece[0]
    cofactors = [(-1) ** k * np.linalg.det(np.delete(sides, k, 1)) for k in range(len(piece))]
    return np.array(cofactors) / np.linalg.norm(cofactors)


def _oriented(pieces: Vector, corners: ArrayLike) -> Vector:
    """So that their upper sides do not depend on the order of the corners. A line has one side."""
    if pieces.shape[1] == 2 and np.ndim(corners) == 2:
        chord = pieces[-1, 1] - pieces[0, 0]
        heading = chord @ _ASLANT[:2] if chord.any() else np.linalg.det(pieces).sum()
        return pieces if heading < 0 else pieces[::-1, ::-1]
    return np.array([p if normal(p) @ _ASLANT[: len(p)] > 0 else p[::-1] for p in pieces])
