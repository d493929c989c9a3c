"""The user's outputs, compiled for the grid of the frames."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from rislab.fem.assembly.expressions import AtPoints, rule_for_means
from rislab.fem.frames.grid import Grid
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.conditions import compiled_probe
from rislab.fem.statement.points import PointProbe
from rislab.system.ranks import Vector

_BATCH = 4096  # cells. The values at all points of all cells would set the peak of the memory.


class Outputs:
    """Each method is for what the fields hold."""

    def __init__(self, written: dict[str, Any], grid: Grid, ranks: MpiRanks) -> None:
        self._grid, self._ranks, mesh = grid, ranks, grid.space.mesh
        self._shares: dict[str, Callable[[], float]] = {}
        self._fields: dict[str, tuple[AtPoints, Vector | None]] = {}
        for name, each in written.items():
            if isinstance(each, PointProbe):
                self._shares[name] = each.share
            elif isinstance(each, ufl.Form):
                self._shares[name] = partial(_integral, compiled_probe(each, ranks))
            else:
                at_nodes = grid.space.element.interpolation_points, None
                points, weights = at_nodes if _is_continuous(each) else rule_for_means(each, mesh)
                self._fields[name] = AtPoints(each, points, mesh), weights

    def numbers(self) -> dict[str, float]:
        shares = [share() for share in self._shares.values()]
        return dict(zip(self._shares, self._ranks.sum(*shares) if shares else [], strict=True))

    def fields(self) -> Iterator[tuple[str, bool, Vector, tuple[int, ...]]]:
        """The name, whether it is on cells, a row for each cell or point, and its shape."""
        for name, (compiled, weights) in self._fields.items():
            values = (
                self._at_points(compiled) if weights is None else self._means(compiled, weights)
            )
            yield name, weights is not None, values, compiled.shape

    def _at_points(self, compiled: AtPoints) -> Vector:
        nodes = self._grid.space.dofmap.list
        values = np.zeros((self._grid.point_count, np.prod(compiled.shape, dtype=int)))
        for cells in _batches(len(nodes)):
            values[nodes[cells]] = compiled.on(cells)[0]
        return values

    def _means(self, compiled: AtPoints, weights: Vector) -> Vector:
        means = np.empty((self._grid.cell_count, np.prod(compiled.shape, dtype=int)))
        for cells in _batches(len(means)):
            values, factors = compiled.on(cells)
            means[cells] = np.einsum("cpi,cp->ci", values, factors * weights)
            means[cells] /= (factors @ weights)[:, None]
        return means


def _integral(parts: list[fem.Form]) -> float:
    return float(sum(map(fem.assemble_scalar, parts)))


def _batches(count: int) -> Iterator[Any]:
    return (np.arange(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH))


def _is_continuous(expression: Any) -> bool:
    """Whether neighbouring cells give a node the same value."""
    for node in unique_pre_traversal(expand_derivatives(expression)):
        if isinstance(node, ufl.Coefficient) and node.ufl_element() not in ufl.H1:
            return False
        is_of_a_cell = isinstance(node, ufl.classes.Derivative | ufl.classes.GeometricQuantity)
        if is_of_a_cell and not isinstance(node, ufl.SpatialCoordinate):
            return False
    return True
