"""Coordinate systems, which may be given in other systems, or by nodes."""

import numpy as np

from rislab.input.meshes.nastran.cards import Card
from rislab.input.meshes.raw_mesh import Vector


class Systems:
    def __init__(self, cards: list[Card], nodes: dict[int, Card], default: int) -> None:
        """`default` is the system of the `nodes` that name none."""
        self._nodes, self._default = nodes, default
        self._cards: dict[int, tuple[Card, int]] = {}  # with the field at which each begins
        for card in cards:
            for first in (0, 4) if card.name.startswith("CORD1") and card.field(4) else (0,):
                self._cards[card.integer(first)] = card, first
        self._frames: dict[int, tuple[Vector, Vector] | None] = {}

    def of_node(self, node: Card) -> int:
        return node.integer(1) if node.field(1) else self._default

    def basic(self, system: int, points: Vector, user: Card) -> Vector:
        """Of rows of coordinates in that system."""
        if system == 0:
            return points
        if system not in self._cards or self._cards[system][0].name[:5] not in ("CORD1", "CORD2"):
            raise user.head.fault(
                f"the coordinate system {system} is not defined by a CORD1 or CORD2 card",
                "Export the nodes in the basic system",
            )
        origin, axes = self._frame(system)
        return origin + _rectangular(self._cards[system][0].name[-1], points) @ axes

    def _frame(self, system: int) -> tuple[Vector, Vector]:
        """From its origin, a point on its z axis, and one in its x-z plane."""
        card, first = self._cards[system]
        if system in self._frames:
            if (frame := self._frames[system]) is None:
                raise card.head.fault("the coordinate system is defined by itself")
            return frame
        self._frames[system] = None
        if card.name.startswith("CORD2"):
            points = self.basic(card.integer(1), np.array([card.point(k) for k in (2, 5, 8)]), card)
        else:
            points = np.array([self._place(card, first + k) for k in (1, 2, 3)])
        z, y = points[1] - points[0], np.cross(points[1] - points[0], points[2] - points[0])
        if not 0 < np.linalg.norm(y) < np.inf:
            raise card.head.fault("the three points lie on one line")
        axes = np.array([np.cross(y, z), y, z])
        self._frames[system] = frame = points[0], axes / np.linalg.norm(axes, axis=1)[:, None]
        return frame

    def _place(self, card: Card, field: int) -> Vector:
        if (node := self._nodes.get(card.integer(field))) is None:
            raise card.head.fault(f"the node {card.integer(field)} is not defined")
        return self.basic(self.of_node(node), np.array([node.point(2)]), node).ravel()


def _rectangular(kind: str, points: Vector) -> Vector:
    """Angles are in degrees. The first of a sphere's is that from its axis."""
    if kind == "R":
        return points
    radius, first, second = points[:, 0], *np.radians(points[:, 1:].T)
    if kind == "C":
        return np.column_stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]])
    ring = radius * np.sin(first)
    return np.column_stack([ring * np.cos(second), ring * np.sin(second), radius * np.cos(first)])
