"""A probe for the value at a point."""

from contextlib import suppress
from typing import Any, NamedTuple

import basix
import numpy as np
from numpy.typing import ArrayLike

from rislab.errors import InputError
from rislab.fem.assembly import expressions
from rislab.system.ranks import Indices, Vector

_NEAR = 1e-6  # of a cell's size: a mesh file rounds the place of a node


class ValueAt(NamedTuple):
    expression: Any
    point: Vector


def value_at(expression: Any, point: ArrayLike) -> ValueAt:
    """A probe for the value of a scalar UFL `expression` at a `point` of the mesh.

    Where the expression jumps between cells, it is the mean over the cells that meet there. Fields
    on quadrature points are extended linearly within their cell.
    """
    expression = expressions.checked(expression, "The first argument of value_at")
    if expression.ufl_shape:
        raise InputError(
            f"value_at needs a scalar, and this has the shape {expression.ufl_shape}. Give each "
            "component a probe of its own, as in value_at(u[0], point)."
        )
    place = np.full(1, np.nan)
    with suppress(TypeError, ValueError):
        place = np.atleast_1d(np.asarray(point, dtype=float))
    if place.ndim > 1 or not 1 <= len(place) <= 3 or not np.isfinite(place).all():
        raise InputError(
            f"The point {point!r} is not usable. Give its coordinates, as in (1, 0.5)."
        )
    return ValueAt(expression, place)


class PointProbe:
    def __init__(self, name: str, probe: ValueAt, mesh: Any) -> None:
        self.expression = expression = probe.expression
        comm = mesh.comm
        expressions.check_mesh(expression, mesh, f"The probe {name!r}")
        self._cells, places = _cells_at(name, probe.point, mesh)
        count = comm.allreduce(len(self._cells))
        if rule := expressions.own_rule(expression):
            points, self._weights = rule[0], _extension(*rule, places, mesh) / count
        else:  # all ranks must compile the same points
            places = np.round(places, 13) + 0.0
            points = np.unique(np.concatenate(comm.allgather(places)), axis=0)
            self._weights = (places[:, None] == points).all(axis=2) / count
        self._values = expressions.AtPoints(expression, points, mesh)

    def share(self) -> float:
        """This rank's, for what the fields hold."""
        values = self._values.on(self._cells)[0][:, :, 0]
        counts = self._weights != 0  # it need not be finite at the points of other cells
        return float(self._weights[counts] @ values[counts])


def _extension(points: Vector, weights: Vector, places: Vector, mesh: Any) -> Vector:
    """For each of the `places`, the share of each point in the linear fit through all."""
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    if len(points) < element.dim:
        return np.tile(weights / weights.sum(), (len(places), 1))
    at_points, at_places = (
        np.asarray(element.tabulate(0, x))[0, :, :, 0] for x in (points, places)
    )
    roots = np.abs(weights) ** 0.5
    shares: Vector = at_places @ np.linalg.pinv(roots[:, None] * at_points) * roots
    return shares


def _cells_at(name: str, point: Vector, mesh: Any) -> tuple[Indices, Vector]:
    """The owned cells that hold it, and its place in the reference cell for each."""
    geometry, topology = mesh.geometry, mesh.topology
    shown, axes = ", ".join(f"{each:g}" for each in point), geometry.dim
    if len(point) < axes or point[axes:].any():
        raise InputError(
            f"The point ({shown}) of the probe {name!r} does not fit a mesh in {axes}D. Give "
            f"{axes} coordinates."
        )
    owned = geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
    nodes = geometry.x[owned, :axes] - point[:axes]  # far from the origin, rounding would count
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    sizes = (high - low).max(axis=1, keepdims=True)
    # A curved cell may bulge beyond its nodes.
    near = np.flatnonzero(((low < sizes / 2) & (high > -sizes / 2)).all(axis=1))
    found = {k: _place_in(nodes[k] / sizes[k], mesh) for k in near.tolist()}
    inside = {k: place for k, place in found.items() if place is not None}
    if not mesh.comm.allreduce(len(inside)):
        offsets = nodes.reshape(-1, axes)
        own = offsets[np.linalg.norm(offsets, axis=1).argsort()[:1]]
        nearest = min(np.concatenate(mesh.comm.allgather(own)), key=np.linalg.norm) + point[:axes]
        raise InputError(
            f"The point ({shown}) of the probe {name!r} lies outside the mesh. Give one within it, "
            f"such as the nearest node, ({', '.join(f'{each:.12g}' for each in nearest)})."
        )
    places = np.reshape(list(inside.values()), (len(inside), topology.dim))
    return np.array(list(inside), dtype=np.int32), places


def _place_in(nodes: Vector, mesh: Any) -> Vector | None:
    """Of the origin in the cell with these nodes, if it is there."""
    shape = mesh.geometry.cmaps[0]
    try:
        place: Vector = shape.pull_back(np.zeros((1, nodes.shape[1])), nodes)
    except RuntimeError:  # the map of a curved cell has no inverse far outside it
        return None
    reach = place.sum() if mesh.ufl_cell().is_simplex else place.max()
    off_the_surface = np.linalg.norm(shape.push_forward(place, nodes))
    return place[0] if max(-place.min(), reach - 1, off_the_surface) < _NEAR else None
