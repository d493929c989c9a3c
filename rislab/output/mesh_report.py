"""`rislab mesh`: what a run would make of a mesh file, so that a misread shows before it."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rislab.input.meshes.cleaning import CleanMesh
from rislab.input.meshes.groups import Catalogue
from rislab.input.meshes.raw_mesh import Indices, Vector, joined, partition
from rislab.input.meshes.shapes import DIMENSIONS

MEASURES = ("count", "length", "area", "volume")


class Part(NamedTuple):
    """The entities of one dimension that some keys all mean."""

    keys: list[str | int]
    dimension: int
    rows: Indices


def parts_of(mesh: CleanMesh) -> list[Part]:
    """Regions first."""
    parts = []
    for dimension, entities in sorted(mesh.entities.items(), reverse=True):
        rows, alike = dict(partition(entities.labels)), dict[frozenset[int], list[str | int]]()
        for key, labels in (
            Catalogue(dimension, entities.groups_of_label, mesh.names).parts().items()
        ):
            if present := frozenset(labels & rows.keys()):
                alike.setdefault(present, []).append(key)
        for present, keys in alike.items():
            keys.sort(key=lambda key: (isinstance(key, int), len(str(key))))
            parts.append(Part(keys, dimension, joined(rows[label] for label in present)))
    return parts


def measures(points: Vector, vertices: Indices, dimension: int) -> Vector:
    """Of straight entities, whose vertices are in DOLFINx's order."""
    corners = points[vertices]
    if vertices.shape[1] == dimension + 1:
        return _spanned(corners[:, 1:] - corners[:, :1]) / math.factorial(dimension)
    bits = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    total = np.zeros(len(vertices))
    for place in itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=dimension):  # Gauss
        factors = np.where(bits, place, np.subtract(1, place))
        slopes = (2 * bits - 1) * factors.prod(axis=1, keepdims=True) / factors
        total += _spanned(slopes.T @ corners)
    return total / 2**dimension


def _spanned(edges: Vector) -> Vector:
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))


def describe(mesh: CleanMesh) -> str:
    top = DIMENSIONS[mesh.kind]
    cells = mesh.entities[top].vertices
    sizes = {k: measures(mesh.points, each.vertices, k) for k, each in mesh.entities.items()}
    box = zip(mesh.points.min(axis=0), mesh.points.max(axis=0), strict=True)
    widths = (sizes[top] * (math.factorial(top) if cells.shape[1] == top + 1 else 1)) ** (1 / top)
    facts = {
        "Cells": f"{len(cells):,} of the kind {mesh.kind}, on {len(mesh.points):,} vertices",
        "Cell size": f"{widths.min():.4g} to {widths.max():.4g}",
        MEASURES[top].title(): f"{sizes[top].sum():.7g}",
        "Bounding box": " × ".join(f"[{low + 0.0:.7g}, {high + 0.0:.7g}]" for low, high in box),
        "Pieces": f"{_count_pieces(cells):,}",
    }
    lines = [f"{name:<14}{fact}" for name, fact in facts.items()]
    table = [("Dimension", "Entities", "Measure", "Group")]
    for keys, dimension, rows in parts_of(mesh):
        measure = f"{sizes[dimension][rows].sum():.7g}" if dimension else ""
        table.append((str(dimension), f"{len(rows):,}", measure, " or ".join(map(repr, keys))))
    if len(table) == 1:
        return "\n".join([*lines, f"{'Groups':<14}none"])
    return "\n".join([*lines, "", *("{:>9}{:>11}{:>15}  {}".format(*row) for row in table)])


def _count_pieces(cells: Indices) -> int:
    """That share no vertex."""
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    graph = sparse.coo_array((np.ones(cells.size, dtype=bool), links), (cells.max() + 1,) * 2)
    return int(connected_components(graph, directed=False)[0])
