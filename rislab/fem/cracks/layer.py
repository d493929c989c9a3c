"""Breaking one layer of cells along a line or a surface.

Ones on a single layer of nodes would leave the cells beside them with some of their stiffness.
"""

import itertools
import warnings
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem, geometry, la
from scipy.spatial import KDTree

from rislab.errors import InputError
from rislab.fem.cracks.outline import ROUNDING, coordinates, normal
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement import drafts
from rislab.system.ranks import Indices, Mask, Vector

_TOUCH = 1e-4  # of the cracks' size: an end so near to another crack was meant to lie on it
_POINTS_A_REACH, _MAX_POINTS = 8, 10_000  # on each edge of a front


def layer(space: fem.FunctionSpace, pieces: Vector, reach: Vector) -> Mask:
    """The local nodes to break. It ends short of each tip, by the `reach` of the cell there."""
    mesh, ranks = space.mesh, MpiRanks(space.mesh.comm)
    points = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    local = list(itertools.combinations(range(space.dofmap.list.shape[1]), 2))
    pairs = space.dofmap.list[:, local].reshape(-1, 2)
    tips, has_tip = _tips(pieces, mesh, ranks.max(reach.max(initial=0.0)))
    found = [_crossings(*each, space, points, pairs) for each in zip(pieces, has_tip, strict=True)]
    crossing, places, passes = map(np.concatenate, zip(*found, strict=True))
    is_kept = ~np.isin(crossing, crossing[passes])
    crossing, places = crossing[is_kept], places[is_kept]
    if not ranks.sum(len(crossing))[0]:
        return _shared(space, space.dofmap.list[_holding(pieces, mesh, ranks)])
    distances = KDTree(tips).query(places)[0]
    # A crack that is shorter than its two reaches keeps its middle.
    enough = np.minimum(reach[crossing // len(local)], ranks.max(distances.max(initial=0.0)))
    return _shared(space, pairs[crossing[distances >= enough * (1 - ROUNDING)]])


def _shared(space: fem.FunctionSpace, nodes: Indices) -> Mask:
    """The local nodes that any rank lists."""
    marks = fem.create_vector(space)
    marks.array[nodes] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.array(marks.array > 0)


def _crossings(
    piece: Vector, has_tip: Mask, space: fem.FunctionSpace, points: Vector, pairs: Indices
) -> tuple[Indices, Vector, Mask]:
    """Which `pairs` of nodes the piece parts, where, and whether they pass a tip."""
    size = np.abs(piece - piece[0]).max() or np.abs(piece).max()
    heights = (points - piece[0]) @ normal(piece)
    heights[np.abs(heights) <= ROUNDING * size] = 0.0
    first, second = heights[pairs].T
    # A node on the piece counts as below it, so that a crack along facets breaks one side only.
    is_above = heights > 0
    crosses = is_above[pairs[:, 0]] != is_above[pairs[:, 1]]
    is_above |= (heights == 0) & ~_shared(space, pairs[crosses])  # there the body lies below
    is_level = (first == 0) & (second == 0)
    crossing = np.flatnonzero((is_above[pairs[:, 0]] != is_above[pairs[:, 1]]) & ~is_level)
    shares = (first[crossing] / (first - second)[crossing])[:, None]
    places = (1 - shares) * points[pairs[crossing, 0]] + shares * points[pairs[crossing, 1]]
    weights, ends = coordinates(piece, places), coordinates(piece, points[pairs[crossing]])
    # An edge that only touches a tip must not carry the layer beyond it.
    passes = has_tip & (weights <= ROUNDING) & (ends.min(axis=1) < -ROUNDING)
    is_within = np.all(weights >= -ROUNDING, axis=1)
    return crossing[is_within], places[is_within], passes[is_within].any(axis=1)


def _tips(pieces: Vector, mesh: dolfinx.mesh.Mesh, reach: float) -> tuple[Vector, Mask]:
    """Points on the rim that have whole material ahead, as a mouth or a junction has not.

    With them, for each corner of each piece, whether the edge opposite has any.
    """
    axes, size = pieces.shape[1], np.ptp(pieces.reshape(-1, pieces.shape[2]), axis=0).max()
    rims = [(np.delete(p, k, 0), p[k]) for p in pieces for k in range(axes)] if axes > 1 else []
    centres = np.reshape([rim.mean(axis=0) for rim, _ in rims], (-1, axes))
    sharers = KDTree(centres).query_ball_point(centres, ROUNDING * size, return_length=True)
    tips, ahead, owners = np.empty((0, axes)), np.empty((0, axes)), np.empty(0, dtype=int)
    for number in np.flatnonzero(sharers == 1).tolist():
        rim, behind = rims[number]
        along, outward = rim[-1] - rim[0], rim[0] - behind
        outward = outward - along * (outward @ along) / (along @ along or 1.0)
        step = reach or size / _POINTS_A_REACH**2
        count = min(int(_POINTS_A_REACH * np.linalg.norm(along) / step), _MAX_POINTS) + 1
        own = rim[0] + np.outer((np.arange(count) + 0.5) / count, along)
        tips, owners = np.vstack([tips, own]), np.append(owners, [number] * count)
        ahead = np.vstack([ahead, own + step * outward / np.linalg.norm(outward)])
    is_inside = np.isin(np.arange(len(tips)), _cells_at(ahead, mesh)[0])
    is_tip = np.any(mesh.comm.allgather(is_inside), axis=0)
    for number, piece in enumerate(pieces):
        is_level = np.abs((tips - piece[0]) @ normal(piece)) <= _TOUCH * size
        lies_on = is_level & (coordinates(piece, tips).min(axis=1) >= -_TOUCH)
        is_tip &= ~lies_on | (owners // axes == number)
    return tips[is_tip], np.isin(np.arange(pieces[..., 0].size), owners[is_tip]).reshape(-1, axes)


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
    near, dimension = ROUNDING * np.abs(mesh.geometry.x).max(initial=0.0), mesh.topology.dim
    points = np.column_stack([points, np.zeros((len(points), 3 - points.shape[1]))])
    boxes = geometry.compute_collisions_points(
        geometry.bb_tree(mesh, dimension, padding=near), points
    )
    numbers = np.repeat(np.arange(len(points)), np.diff(boxes.offsets))
    # DOLFINx finds a distance only to a tolerance of its own, which suits a cell of unit size.
    offsets = mesh.geometry.x[mesh.geometry.dofmaps[0][boxes.array]] - points[numbers, None]
    sizes, origin = np.abs(offsets).max(axis=(1, 2)), np.zeros((1, 3))
    gaps = [geometry.compute_distance_gjk(each, origin) for each in offsets / sizes[:, None, None]]
    holds = np.linalg.norm(np.reshape(gaps, (-1, 3)), axis=1) <= _TOUCH
    return numbers[holds], boxes.array[holds]
