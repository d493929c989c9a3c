"""Breaking one layer of cells along a line or a surface.

Ones on a single layer of nodes would leave the cells beside them with some of their stiffness.
"""

import itertools
import math
import warnings
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, geometry, la
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from rislab.errors import InputError
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement import drafts
from rislab.system.ranks import Indices, Mask, Vector

_ROUNDING = 1e-9  # of the size of a piece
_ASLANT = np.array([math.e, math.pi, 1.0])  # along which no crack lies but by design
_POINTS_A_REACH, _MAX_POINTS = 8, 10_000  # on each edge of a front


def cut(alpha: fem.Function, corners: ArrayLike, reach: Vector) -> None:
    """Set `alpha` to 1. The layer ends short of each tip, by the `reach` of the cell there."""
    space, mesh = alpha.function_space, alpha.function_space.mesh
    points, ranks = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim], MpiRanks(mesh.comm)
    pieces = _oriented(_pieces(corners, points.shape[1]), corners)
    local = list(itertools.combinations(range(space.dofmap.list.shape[1]), 2))
    pairs = space.dofmap.list[:, local].reshape(-1, 2)
    found = [_crossings(piece, space, points, pairs) for piece in pieces]
    crossing, places = map(np.concatenate, zip(*found, strict=True))
    nodes, reach = pairs[crossing], reach[crossing // len(local)]
    if not ranks.sum(len(crossing))[0]:
        nodes = space.dofmap.list[_holding(pieces, mesh, ranks)]
    elif (greatest := ranks.max(reach.max(initial=0.0))) and len(
        tips := _tips(pieces, mesh, greatest)
    ):
        distances = KDTree(tips).query(places)[0]
        # A crack that is shorter than its two reaches keeps its middle.
        enough = np.minimum(reach, ranks.max(distances.max(initial=0.0)))
        nodes = nodes[distances >= enough * (1 - _ROUNDING)]
    alpha.x.array[_shared(space, nodes)] = 1.0


def _shared(space: fem.FunctionSpace, nodes: Indices) -> Mask:
    """The local nodes that any rank lists."""
    marks = fem.create_vector(space)
    marks.array[nodes] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.array(marks.array > 0)


def _pieces(corners: ArrayLike, axes: int) -> Vector:
    """Points, segments or triangles, as the mesh has 1, 2 or 3 axes."""
    try:
        table = np.array(corners, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    is_polygon = axes == 3 and table.ndim == 2
    if axes == 1:
        table = table.reshape(-1, 1, 1)
    elif is_polygon:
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
        if np.any(np.einsum("ni,ni->n", normals[1:], normals[:-1]) < 0):
            raise InputError("The crack's polygon is not convex. Give it as a list of triangles.")
    return table


def _normal(piece: Vector) -> Vector:
    sides = piece[1:] - piece[0]
    normal = [(-1) ** k * np.linalg.det(np.delete(sides, k, 1)) for k in range(len(piece))]
    return np.array(normal) / np.linalg.norm(normal)


def _oriented(pieces: Vector, corners: ArrayLike) -> Vector:
    """So that their upper sides do not depend on the order of the corners. A line has one side."""
    if pieces.shape[1] == 2 and np.ndim(corners) == 2:
        chord = pieces[-1, 1] - pieces[0, 0]
        heading = chord @ _ASLANT[:2] if chord.any() else np.linalg.det(pieces).sum()
        return pieces if heading < 0 else pieces[::-1, ::-1]
    return np.array([p if _normal(p) @ _ASLANT[: len(p)] > 0 else p[::-1] for p in pieces])


def _crossings(
    piece: Vector, space: fem.FunctionSpace, points: Vector, pairs: Indices
) -> tuple[Indices, Vector]:
    """Which `pairs` of nodes the piece parts, and where."""
    sides = piece[1:] - piece[0]
    size = np.abs(sides).max() if len(sides) else np.abs(piece).max()
    heights = (points - piece[0]) @ _normal(piece)
    heights[np.abs(heights) <= _ROUNDING * size] = 0.0
    first, second = heights[pairs].T
    # A node on the piece counts as below it, so that a crack along facets breaks one side only.
    is_above = heights > 0
    crosses = is_above[pairs[:, 0]] != is_above[pairs[:, 1]]
    is_above |= (heights == 0) & ~_shared(space, pairs[crosses])  # there the body lies below
    is_level = (first == 0) & (second == 0)
    crossing = np.flatnonzero((is_above[pairs[:, 0]] != is_above[pairs[:, 1]]) & ~is_level)
    shares = (first[crossing] / (first - second)[crossing])[:, None]
    places = (1 - shares) * points[pairs[crossing, 0]] + shares * points[pairs[crossing, 1]]
    weights = (places - piece[0]) @ np.linalg.pinv(sides)
    is_within = np.all(weights >= -_ROUNDING, axis=1) & (weights.sum(axis=1) <= 1 + _ROUNDING)
    return crossing[is_within], places[is_within]


def _tips(pieces: Vector, mesh: dolfinx.mesh.Mesh, reach: float) -> Vector:
    """Points on the crack's rim that have the body ahead of them. At its mouth there is none."""
    axes, size = pieces.shape[1], np.ptp(pieces.reshape(-1, pieces.shape[2]), axis=0).max()
    rims = [(np.delete(p, k, 0), p[k]) for p in pieces for k in range(axes)] if axes > 1 else []
    tips, ahead = [np.empty((0, axes))], [np.empty((0, axes))]
    centres = KDTree([rim.mean(axis=0) for rim, _ in rims] or np.empty((0, axes)))
    for rim, behind in rims:
        if centres.query_ball_point(rim.mean(axis=0), _ROUNDING * size, return_length=True) > 1:
            continue  # two pieces meet there
        along, outward = rim[-1] - rim[0], rim[0] - behind
        outward = outward - along * (outward @ along) / (along @ along or 1.0)
        count = min(int(_POINTS_A_REACH * np.linalg.norm(along) / reach), _MAX_POINTS) + 1
        tips.append(rim[0] + np.outer((np.arange(count) + 0.5) / count, along))
        ahead.append(tips[-1] + reach * outward / np.linalg.norm(outward))
    is_inside = np.zeros(sum(map(len, tips)), dtype=bool)
    is_inside[_cells_at(np.concatenate(ahead), mesh)[0]] = True
    return np.concatenate(tips)[np.any(mesh.comm.allgather(is_inside), axis=0)]


def _holding(pieces: Vector, mesh: dolfinx.mesh.Mesh, ranks: MpiRanks) -> Indices:
    """The cells of a crack that crosses no edge."""
    cells = _cells_at(pieces.mean(axis=1), mesh)[1]
    if not ranks.sum(len(cells))[0]:
        raise InputError("The crack does not meet the mesh. Check its corners and their unit.")
    if not drafts.is_coarse.get():
        warnings.warn(
            "The crack is shorter than the cell that holds it, which is broken whole. Use finer "
            "cells there, or an AdaptiveProblem.",
            stacklevel=1,
        )
    return cells


def _cells_at(points: Vector, mesh: dolfinx.mesh.Mesh) -> tuple[Indices, Any]:
    """Each pair of a point and a local cell that holds it, up to rounding in any unit."""
    near, dimension = _ROUNDING * np.abs(mesh.geometry.x).max(initial=0.0), mesh.topology.dim
    points = np.column_stack([points, np.zeros((len(points), 3 - points.shape[1]))])
    boxes = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, dimension, padding=near), points
    )
    numbers = np.repeat(np.arange(len(points)), np.diff(boxes.offsets))
    # DOLFINx finds a distance only to a tolerance of its own, which suits a cell of unit size.
    offsets = mesh.geometry.x[mesh.geometry.dofmaps[0][boxes.array]] - points[numbers, None]
    sizes, origin = np.abs(offsets).max(axis=(1, 2)), np.zeros((1, 3))
    gaps = [geometry.compute_distance_gjk(each, origin) for each in offsets / sizes[:, None, None]]
    holds = np.linalg.norm(np.reshape(gaps, (-1, 3)), axis=1) <= math.sqrt(_ROUNDING)
    return numbers[holds], boxes.array[holds]
