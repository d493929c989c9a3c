"""Refining for the data, before the run. A coarse mesh cannot see what lies between its points.

So the problem is stated once on the uniformly fine mesh, and its data are read there. These samples
go down with the cells that hold them, which are split until their samples are plain.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import la

from rislab.fem.adaptive.data import Data
from rislab.fem.adaptive.samples import sampled
from rislab.fem.assembly.unknowns import Unknowns
from rislab.fem.meshes.curves import Curve
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.memory import nodes_that_fit
from rislab.fem.meshes.pieces import corners, outer_facets
from rislab.fem.meshes.refinement import SIZE_ROUNDING, Splitting, cell_sizes
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.system.ranks import Mask, Vector

# Cells of the fine mesh, times the unknowns of each. It then takes some seconds, and a gigabyte.
_MAX_ENTRIES = 10**7
_BULGE = 1 / 40  # of a side: a circle then has 32 of them, and its area is right to 0.7%


def surveyed(
    coarse: Domain,
    unknowns: Unknowns,
    sketch: Callable[[Domain], Statement],
    least: float,
    curves: Sequence[Curve],
    times: Vector,
    max_nodes: float,
) -> Domain:
    """`coarse`, refined until it has its data. `times` are the ends, and the loads' corners."""
    splitting, ranks = Splitting(coarse, curves), MpiRanks(coarse.mesh.comm)
    fine, finest = Splitting(coarse, curves), _affordable(unknowns, least)
    while fine.split(cell_sizes(fine.corners) / finest / SIZE_ROUNDING, np.inf):
        pass
    domain, ancestry = fine.finish() if fine.passes else (coarse, None)
    data = Data(sketch(domain), domain, ranks)
    sets = sampled(data, ancestry, splitting, times) if ancestry else []
    if finest > least and data.may_hide:
        _warn_of_blindness(finest)
    del fine, domain, ancestry, data
    is_blind = np.zeros(len(splitting.ancestors), dtype=bool)
    while True:
        fails = is_blind | _bulges(splitting, ranks)
        for samples in sets:
            own, is_bare = samples.judge(len(fails), finest == least or splitting.passes > 0)
            samples.keep(own[samples.cells])
            fails, is_blind = fails | own, is_blind | is_bare
        # A cell that only spans the body is bisected, and no more.
        limits = np.where(fails, np.inf, SIZE_ROUNDING * _spans_the_body(splitting))
        excess = np.minimum(cell_sizes(splitting.corners) / least / SIZE_ROUNDING, limits)
        if not (children := splitting.split(excess, max_nodes)):
            return splitting.finish()[0] if splitting.passes else coarse
        is_blind = is_blind[children[0]]
        for samples in sets:
            samples.descend(*children)


def _affordable(unknowns: Unknowns, least: float) -> float:
    """The least cell size, or the first multiple of it at which the mesh is not too large."""
    mesh, size = unknowns.mesh, least
    sizes, axes = cell_sizes(corners(mesh)), mesh.topology.dim
    entries = sum(group.width * group.dofmap.list.shape[1] for group in unknowns.groups)
    allowed = min(_MAX_ENTRIES / entries, axes * nodes_that_fit(unknowns))
    while True:
        halvings = np.ceil(axes * np.log2(np.maximum(sizes / size / SIZE_ROUNDING, 1.0)))
        if mesh.comm.allreduce(np.sum(2**halvings - 1)) <= allowed:
            return size
        size *= 2


def _warn_of_blindness(size: float) -> None:
    warnings.warn(
        f"The material or the loads vary in space, and were read only on cells of {size:.3g}, "
        "since the uniformly fine mesh is too large. A thinner layer or a smaller spot may be "
        "missed. If there is one, give it cells of its own in the coarse mesh, as a region.",
        stacklevel=1,
    )


def _bulges(splitting: Splitting, ranks: MpiRanks) -> Mask:
    """The straight cells whose sides are far from the curves that they stand for."""
    points = splitting.corners
    found = np.zeros(len(points), dtype=bool)
    for curve, facets in splitting.curved_facets() if splitting.nodes.shape == points.shape else ():
        cells, opposite = np.nonzero(facets)
        centres = (points[cells].sum(axis=1) - points[cells, opposite]) / (points.shape[1] - 1)
        reach = np.linalg.norm(points[cells] - centres[:, None], axis=2)
        reach[np.arange(len(cells)), opposite] = 0.0
        gaps = np.linalg.norm(curve.nearest(centres, ranks) - centres, axis=1)
        found[cells[gaps > 2 * _BULGE * reach.max(axis=1)]] = True
    return found


def _spans_the_body(splitting: Splitting) -> Mask:
    """The cells with no inner vertex beside any of their sides. A condition may hold them whole."""
    mesh = splitting.mesh
    outer, marks = outer_facets(mesh), la.vector(mesh.geometry.index_map())
    vertices = mesh.geometry.dofmaps[0][: len(outer)]

    def among(chosen: Mask) -> Mask:
        marks.array[:] = np.bincount(vertices[chosen], minlength=len(marks.array))
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return np.array(marks.array[vertices] > 0)

    is_inner = ~among(outer.sum(axis=1, keepdims=True) > outer)  # a facet lacks its own vertex
    is_beside = among(np.broadcast_to(is_inner.any(axis=1, keepdims=True), vertices.shape))
    return is_beside.sum(axis=1) < mesh.topology.dim
