"""Refining for the data, before the run. A coarse mesh cannot see what lies between its points.

So the problem is stated once on the uniformly fine mesh, and its data are read there. These samples
go down with the cells that hold them, which are split until their samples are plain.
"""

import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import la

from rislab.fem.adaptive.data import Data, Datum
from rislab.fem.meshes.curves import Curve
from rislab.fem.meshes.domain import Domain
from rislab.fem.meshes.pieces import corners, outer_facets
from rislab.fem.meshes.refinement import SIZE_ROUNDING, Ancestry, Splitting, cell_sizes
from rislab.fem.ranks import MpiRanks
from rislab.fem.statement.statement import Statement
from rislab.system.ranks import Indices, Mask, Vector

_MAX_CELLS = 2**20  # of the fine mesh, which then takes some seconds and a gigabyte
_PLAIN = 0.03  # of a datum: the most by which a cell may misrepresent it
_FLAW = _PLAIN**2  # of a material parameter: a weak spot so slight still draws the crack
_BULGE = 1 / 40  # of a side: a circle then has 32 of them, and its area is right to 0.7%
_FIRST_TIMES, _MAX_TIMES = 8, 64  # at which loads are read


@dataclass
class _Samples:
    """Values are shares of their datum's scale, with a column for each datum."""

    cells: Indices
    places: Vector  # in barycentric coordinates
    values: Vector
    is_material: Mask
    on_boundary: bool

    def keep(self, chosen: Mask) -> None:
        self.cells, self.places, self.values = (
            self.cells[chosen],
            self.places[chosen],
            self.values[chosen],
        )

    def descend(self, parents: Indices, children: Vector) -> None:
        """Into the child that holds each, of those with these corners in their `parents`."""
        order = np.argsort(parents, kind="stable")
        first, last = (
            np.searchsorted(parents[order], self.cells, side) for side in ("left", "right")
        )
        inverses, depth = np.linalg.inv(children), np.full(len(self.cells), -np.inf)
        outer, self.places = self.places, self.places.copy()
        for k in range((last - first).max(initial=0)):
            child = order[np.minimum(first + k, last - 1)]
            places = np.einsum("si,sij->sj", outer, inverses[child])
            is_deeper = places.min(axis=1) > depth
            depth[is_deeper] = places.min(axis=1)[is_deeper]
            self.cells[is_deeper], self.places[is_deeper] = child[is_deeper], places[is_deeper]

    def judge(self, count: int, doubts_few: bool) -> tuple[Mask, Mask]:
        """Of so many cells: which are not plain, and which of those have too few for a fit."""
        # Each side of a cell is judged apart, since two conditions may meet at its corner.
        sides = self.places.shape[1] if self.on_boundary else 1
        groups, count = sides * self.cells + self.places.argmin(axis=1) % sides, sides * count
        fails, is_bare = np.zeros((2, count), dtype=bool)
        for values, is_material in zip(self.values.T, self.is_material, strict=True):
            known = np.isfinite(values)
            cells, places, values = groups[known], self.places[known], values[known]
            samples = np.bincount(cells, minlength=count)
            has_few = samples < 2 * places.shape[1]
            means = np.bincount(cells, values, count) / np.maximum(samples, 1)
            spread = values - means[cells]
            misfit = np.abs(spread - _linear_fit(cells, places, spread, count))
            is_off = misfit > (_FLAW if is_material else _PLAIN)
            is_off |= (np.abs(spread) > _PLAIN) & (is_material | (has_few[cells] & doubts_few))
            fails[cells[is_off]] = True
            is_bare[cells[is_off]] |= has_few[cells[is_off]]
        return fails.reshape(-1, sides).any(axis=1), is_bare.reshape(-1, sides).any(axis=1)


def _linear_fit(cells: Indices, places: Vector, values: Vector, count: int) -> Vector:
    """By least squares, in each cell apart."""
    width = places.shape[1]
    normal = np.empty((count, width, width))
    for i, j in itertools.combinations_with_replacement(range(width), 2):
        normal[:, i, j] = normal[:, j, i] = np.bincount(cells, places[:, i] * places[:, j], count)
    moments = np.stack([np.bincount(cells, each * values, count) for each in places.T], axis=1)
    slopes = np.linalg.solve(normal + 1e-9 * np.eye(width), moments[:, :, None])  # a facet is flat
    return np.einsum("si,si->s", places, slopes[cells, :, 0])


def surveyed(
    coarse: Domain,
    sketch: Callable[[Domain], Statement],
    least: float,
    curves: Sequence[Curve],
    times: Vector,
    max_nodes: float,
) -> Domain:
    """`coarse`, refined until it has its data. `times` are the ends, and the loads' corners."""
    splitting, ranks = Splitting(coarse, curves), MpiRanks(coarse.mesh.comm)
    finest = _affordable(coarse, least)
    fine = Splitting(coarse, curves)
    while fine.split(cell_sizes(fine.corners) / finest / SIZE_ROUNDING, np.inf):
        pass
    sets: list[_Samples] = []
    if fine.passes or finest == least:
        domain, ancestry = fine.finish() if fine.passes else (coarse, None)
        data = Data(sketch(domain), ranks)
        if ancestry:
            sets = _samples(data, ancestry, splitting, times, ranks)
        if finest > least and data.may_hide:
            _warn_of_blindness(finest)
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


def _affordable(coarse: Domain, least: float) -> float:
    """The least cell size, or the first multiple of it at which the mesh is not too large."""
    sizes, axes, size = cell_sizes(corners(coarse.mesh)), coarse.mesh.topology.dim, least
    while True:
        halvings = np.ceil(axes * np.log2(np.maximum(sizes / size / SIZE_ROUNDING, 1.0)))
        if coarse.mesh.comm.allreduce(np.sum(2**halvings - 1)) <= _MAX_CELLS:
            return size
        size *= 2


def _warn_of_blindness(size: float) -> None:
    warnings.warn(
        f"The material or the loads vary in space, and were read only on cells of {size:.3g}, "
        "since the uniformly fine mesh is too large. A thinner layer or a smaller spot may be "
        "missed. If there is one, give it cells of its own in the coarse mesh, as a region.",
        stacklevel=1,
    )


def _samples(
    data: Data, ancestry: Ancestry, coarse: Splitting, times: Vector, ranks: MpiRanks
) -> list[_Samples]:
    """Those in cells and those on the boundary, each on the rank that has its coarse cell."""
    columns = [_scaled(each, True, ranks) for each in data.steady()]
    others = [*data.initial(), *(_loads(data, times, ranks) if data.has_loads else ())]
    columns += [_scaled(each, False, ranks) for each in others]
    vertices = ancestry.corners.shape[1]
    sets = []
    for on_boundary in (False, True):
        chosen = _distinct([each for each in columns if each[0].on_boundary == on_boundary], ranks)
        if not chosen:
            continue
        values = np.column_stack([datum.values for datum, _ in chosen])
        cells = data.cells if on_boundary else np.arange(len(values))
        weights = (
            1 - np.eye(vertices)[data.facets] if on_boundary else np.ones((len(cells), vertices))
        )
        places = (
            np.einsum("si,sij->sj", weights, ancestry.corners[cells]) / weights.sum(axis=1)[:, None]
        )
        cells, places, values = _sent_home(coarse, ancestry.cells[cells], places, values)
        is_material = np.array([each for _, each in chosen])
        sets.append(_Samples(cells, places, values, is_material, on_boundary))
    return sets


def _scaled(datum: Datum, is_steady: bool, ranks: MpiRanks) -> tuple[Datum, bool]:
    """With whether it is a material parameter, which is positive, and counts by its logarithm.

    So a strong region hides no flaw in a weak one. Any other datum counts by its greatest size.
    """
    values = datum.values
    finite = values[np.isfinite(values)]
    is_material = is_steady and ranks.max(-finite.min(initial=np.inf)) < 0
    values = (
        np.log(values) if is_material else values / (ranks.max(abs(finite).max(initial=0)) or 1)
    )
    far = 1 - np.log(np.finfo(float).tiny) if is_material else 2.0
    return datum._replace(values=np.clip(values, -far, far)), is_material


def _distinct(columns: list[tuple[Datum, bool]], ranks: MpiRanks) -> list[tuple[Datum, bool]]:
    """Without those that are even, or that differ from another only by a number or a sign."""
    kept: list[tuple[Datum, bool]] = []
    for datum, is_material in columns:
        others = [sign * each.values for each, _ in kept[-_FIRST_TIMES:] for sign in (1, -1)]
        gaps = [datum.values, *(_gap(datum.values, each) for each in others)]
        if all(_range(each, ranks) > _FLAW for each in gaps):
            kept.append((datum, is_material))
    return kept


def _gap(first: Vector, second: Vector) -> Vector:
    """Infinite where only the `first` has a value."""
    return np.where(np.isnan(second) & ~np.isnan(first), np.inf, first - second)


def _range(values: Vector, ranks: MpiRanks) -> float:
    high, low = (ranks.max(np.nanmax(each, initial=-np.inf)) for each in (values, -values))
    return np.inf if high == np.inf else high + low


def _loads(data: Data, stops: Vector, ranks: MpiRanks) -> Iterable[Datum]:
    """At times so close that a moving load overlaps itself. Each counts by its greatest size."""
    stops = stops[np.linspace(0, len(stops) - 1, min(len(stops), _FIRST_TIMES)).astype(int)]
    first = np.union1d(stops, np.linspace(0, stops[-1], _FIRST_TIMES))
    read = {t: [_scaled(each, False, ranks)[0] for each in data.loads(t)] for t in first.tolist()}
    spans = list(itertools.pairwise(read))
    while spans and len(read) < _MAX_TIMES:
        early, late = spans.pop(0)
        pairs = zip(read[early], read[late], strict=True)
        if any(_has_moved(one.values, other.values, ranks) for one, other in pairs):
            t = (early + late) / 2
            read[t] = [_scaled(each, False, ranks)[0] for each in data.loads(t)]
            spans += [(early, t), (t, late)]
    return itertools.chain(*read.values())


def _has_moved(before: Vector, after: Vector, ranks: MpiRanks) -> bool:
    """A load that is even at one time has no place to move from."""
    is_shaped = all(_range(each, ranks) > 0 for each in (before, after))
    return is_shaped and ranks.max(np.nanmax(abs(abs(after) - abs(before)), initial=0.0)) > 1 / 2


def _sent_home(coarse: Splitting, ancestors: Indices, *tables: Vector) -> list[Any]:
    """The rows for the coarse cells of this rank, and first the local number of each one's cell."""
    comm = coarse.comm
    homes = comm.allgather(coarse.ancestors)
    owners, numbers = np.empty((2, sum(map(len, homes))), dtype=np.int64)
    for rank, own in enumerate(homes):
        owners[own], numbers[own] = rank, np.arange(len(own))
    shares = [np.flatnonzero(owners[ancestors] == rank) for rank in range(comm.size)]
    return [
        np.concatenate(comm.alltoall([table[each] for each in shares]))
        for table in (numbers[ancestors], *tables)
    ]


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
