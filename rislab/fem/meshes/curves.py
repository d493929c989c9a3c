"""The true shapes of boundaries and interfaces, onto which the new nodes of a mesh go."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from rislab.errors import InputError
from rislab.fem.meshes.domain import Domain, Key
from rislab.fem.meshes.pieces import (
    NO_LABEL,
    entities_of_cells,
    outer_facets,
    owned_cells,
)
from rislab.fem.ranks import MpiRanks
from rislab.system.ranks import Mask, Vector

type Projection = Callable[[Vector], Any]
"""Maps points, with a row for each coordinate, to the nearest ones on a curve or a surface."""


class Curve:
    def __init__(self, group: Key | None, projection: Projection) -> None:
        """The `group` is one of facets, or None for the whole boundary."""
        self.group, self.projection = group, projection

    def on_cells(self, domain: Domain) -> NDArray[np.int32]:
        """For each owned cell, a label on those of its facets that belong to the curve."""
        mesh = domain.mesh
        if self.group is None:
            return np.where(outer_facets(mesh), 0, NO_LABEL).astype(np.int32)
        facets = entities_of_cells(mesh, mesh.topology.dim - 1)[: owned_cells(mesh)]
        return np.where(np.isin(facets, domain.facets(self.group)), 0, NO_LABEL).astype(np.int32)

    def nearest(self, points: Vector, ranks: MpiRanks) -> Vector:
        """For a row for each point. All ranks call it."""
        count, axes = points.shape
        x = np.vstack([points.T, np.zeros((3 - axes, count))])
        with ranks.together():
            try:
                found = np.array(self.projection(x), dtype=float) if count else x
            except Exception as error:
                raise self.error(f"failed ({type(error).__name__}: {error})") from error
            if found.shape not in (x.shape, (axes, count)) or not np.isfinite(found).all():
                raise self.error("does not return a finite point for each that it is given")
        return found[:axes].T

    def error(self, fault: str) -> InputError:
        name = "the boundary" if self.group is None else repr(self.group)
        return InputError(
            f"The shape of {name} {fault}. Give a function from points x, with the rows x[0], x[1] "
            "and x[2], to the nearest ones on the true shape. Its bulge between two nodes of the "
            "coarse mesh must stay within the cell beside them."
        )


def curves_of(shape: Projection | Mapping[Key, Projection] | None, domain: Domain) -> list[Curve]:
    given = shape.items() if isinstance(shape, Mapping) else [(None, shape)] * (shape is not None)
    curves: list[Curve] = []
    for group, projection in given:
        if not callable(projection):
            raise InputError(
                "shape is not usable. Give a function that moves points onto the boundary, or one "
                'for each curved group, as in {"hole": onto_circle}.'
            )
        curves.append(Curve(group, projection))
        curves[-1].on_cells(domain)  # an unknown group fails now
    return curves


def onto_curves(
    space: fem.FunctionSpace, nodes: Vector, curved: Iterable[tuple[Curve, Mask]]
) -> Vector:
    """A point for each local node of `space`, from those of each cell and its facets on curves."""
    dofmap, ranks, dimension = space.dofmap, MpiRanks(space.mesh.comm), space.mesh.topology.dim
    cells, axes = dofmap.list, nodes.shape[2]
    vector, marks = la.vector(dofmap.index_map, axes), la.vector(dofmap.index_map)
    points = vector.array.reshape(-1, axes)
    points[cells] = nodes
    vector.scatter_forward()  # so that all ranks round alike
    for curve, facets in curved:
        marks.array[:] = 0.0
        for k, is_curved in enumerate(facets.T):
            marks.array[
                cells[is_curved][:, dofmap.dof_layout.entity_closure_dofs(dimension - 1, k)]
            ] = 1
        marks.scatter_reverse(la.InsertMode.add)
        chosen = np.flatnonzero(marks.array[: dofmap.index_map.size_local])
        points[chosen] = curve.nearest(points[chosen], ranks)
        vector.scatter_forward()
        before, after = (
            each[:, 1 : dimension + 1] - each[:, :1] for each in (nodes, points[cells])
        )
        if ranks.sum(np.count_nonzero(np.linalg.det(before @ after.transpose(0, 2, 1)) <= 0))[0]:
            raise curve.error("turns a cell inside out")
    return points.copy()
