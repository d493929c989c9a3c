"""Where the nodes of a deck lie: local systems, and the move of an instance."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rislab.input.meshes.abaqus.cards import Card, fields
from rislab.input.meshes.includes import Line
from rislab.input.meshes.raw_mesh import Vector


class Placement(NamedTuple):
    """A rigid motion. Without `axes` it is exact."""

    origin: Vector
    axes: Vector | None = None  # as rows

    def __call__(self, points: Vector) -> Vector:
        return self.origin + (points if self.axes is None else points @ self.axes)


IN_PLACE = Placement(np.zeros(3))


def reals(line: Line, count: int, skip: int = 0) -> list[float]:
    """Those that are left out are zero."""
    values = [line.real(field) for field in fields(line.text)[skip : skip + count]]
    return values + [0.0] * (count - len(values))


def of_instance(card: Card) -> Placement:
    """A shift, and then a turn by degrees about the axis between two points."""
    shifts = [line for line in card.data if len(fields(line.text)) <= 3]
    turns = [line for line in card.data if len(fields(line.text)) > 3]
    if len(shifts) > 1 or len(turns) > 1 or card.data != shifts + turns:
        raise card.head.fault("the instance has other data than one shift and then one rotation")
    shift = np.array(reals(shifts[0], 3)) if shifts else np.zeros(3)
    *ends, degrees = reals(turns[0], 7) if turns else [0.0]
    if not degrees:
        return Placement(shift)
    tail, head = np.reshape(ends, (2, 3))
    axes = Rotation.from_rotvec(degrees * _unit(head - tail, turns[0]), degrees=True).as_matrix().T
    axes = np.where(np.abs(axes) < 1e-15, 0.0, axes)  # so that a quarter turn keeps a plane exact
    return Placement((shift - tail) @ axes + tail, axes)


def of_system(card: Card) -> Placement:
    """Its origin, a point on its first axis, and one in the plane of the first two."""
    if not card.data:
        return IN_PLACE
    first, *second = card.data
    origin, ahead = np.reshape(reals(first, 6), (2, 3))
    if len(fields(first.text)) <= 3:
        return Placement(origin)
    x, z = ahead - origin, np.array([0.0, 0.0, 1.0])
    if second:
        z = _unit(np.cross(x, reals(second[0], 3) - origin), second[0])
    y = _unit(np.cross(z, x), first)
    return Placement(origin, np.array([np.cross(y, z), y, z]))


def cartesian(card: Card, points: Vector) -> Vector:
    """Of the coordinates on a card of nodes."""
    system = card.parameters.get("SYSTEM", "R").upper()[:1]
    if system == "R":
        return points
    if system != "C":
        raise card.head.fault(
            "the coordinates are neither rectangular nor cylindrical", "Export rectangular ones"
        )
    radius, angle = points[:, 0], np.radians(points[:, 1])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])


def _unit(vector: Vector, line: Line) -> Vector:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise line.fault("the points give no direction")
    return vector / length
