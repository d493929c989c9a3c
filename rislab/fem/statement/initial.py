"""Initial states: a sheet of ones through the mesh, and the state that an energy leaves at rest."""

import itertools
import math
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike

from rislab.errors import InputError, StepFailure
from rislab.fem.assembly.unknowns import is_p1
from rislab.fem.statement import leftovers
from rislab.fem.statement.problem import FormProblem
from rislab.increment.solver import Increment, Solver
from rislab.system.dissipation import L1
from rislab.system.ranks import Indices, Vector

_ROUNDING = 1e-9  # of the size of a piece
_MAX_SOLVES = 8


def cut(state: fem.Function, corners: ArrayLike) -> None:
    """Set `state` to 1 on one layer of cells along a line or a surface.

    Ones on a single layer of nodes would leave the cells beside them with some of their stiffness.
    """
    if not isinstance(state, fem.Function) or state.ufl_shape or not is_p1(state.ufl_element()):
        raise InputError("The damage is not a scalar P1 function. Give the state itself.")
    leftovers.warn_of([state])
    space = state.function_space
    points = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    cells = space.dofmap.list
    pairs = cells[:, list(itertools.combinations(range(cells.shape[1]), 2))].reshape(-1, 2)
    marks = fem.create_vector(space)
    for piece in _pieces(corners, points.shape[1]):
        marks.array[_ends_of_crossing(piece, points, pairs)] = 1.0
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    if not space.mesh.comm.allreduce(np.count_nonzero(marks.array)):
        raise InputError("The crack does not meet the mesh. Check its corners and their unit.")
    state.x.array[marks.array > 0] = 1.0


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


def _ends_of_crossing(piece: Vector, points: Vector, pairs: Indices) -> Indices:
    """The nodes of the `pairs` whose connection meets the piece."""
    sides = piece[1:] - piece[0]
    normal = np.array(
        [(-1) ** k * np.linalg.det(np.delete(sides, k, 1)) for k in range(len(piece))]
    )
    size = np.abs(sides).max() if len(sides) else np.abs(piece).max()
    heights = (points - piece[0]) @ normal / np.linalg.norm(normal)
    heights[np.abs(heights) <= _ROUNDING * size] = 0.0
    # A node on the piece counts as below it, so that a crack along facets breaks one side only.
    crossing = pairs[(heights[pairs[:, 0]] > 0) != (heights[pairs[:, 1]] > 0)]
    first, second = heights[crossing].T
    shares = (first / (first - second))[:, None]
    places = (1 - shares) * points[crossing[:, 0]] + shares * points[crossing[:, 1]]

    def within(x: Vector) -> Any:
        weights = (x - piece[0]) @ np.linalg.pinv(sides)
        return np.all(weights >= -_ROUNDING, axis=1) & (weights.sum(axis=1) <= 1 + _ROUNDING)

    level = np.flatnonzero(heights == 0)
    return np.union1d(crossing[within(places)], level[within(points[level])])


def relax(state: fem.Function, energy: Any, dissipation: L1, bounds: tuple[float, float]) -> None:
    """Move `state` to where its forces balance, with all other fields as they are."""
    time = fem.Constant(state.function_space.mesh, 0.0)
    with FormProblem(energy, state, time, dissipation, bounds=bounds)._open() as model:
        solver = Solver(model)
        point = solver.point(0.0, model.initial)
        # Each solve takes its tolerance from the forces at its start, and so will a run.
        for _ in range(_MAX_SOLVES):
            increment = Increment(solver, point)
            try:
                if increment.stays:
                    break
                point = solver.point(0.0, increment.solve(math.inf).found.x)
            except StepFailure as failure:
                raise InputError(f"The initial state cannot be relaxed: {failure}.") from None
        model.expose(point)
    leftovers.forget(state)
