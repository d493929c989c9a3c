"""Data that were read on a fine mesh, as points within the cells of a coarser one."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rislab.fem.adaptive.data import Data, Datum
from rislab.fem.meshes.refinement import Ancestry, Splitting
from rislab.fem.ranks import MpiRanks
from rislab.system.ranks import Indices, Mask, Vector

_PLAIN = 0.03  # of a datum: the most by which a cell may misrepresent it
_FLAW = _PLAIN**2  # of a material parameter: a weak spot so slight still draws the crack
_FIRST_TIMES, _MAX_TIMES = 8, 64  # at which moving loads are read
_GOLDEN = (math.sqrt(5) - 1) / 2  # whose multiples are in step with no period


@dataclass
class Samples:
    """Values are shares of their datum's scale, with a column for each datum."""

    cells: Indices
    places: Vector  # in barycentric coordinates
    values: Vector
    is_material: Mask
    is_spot: Mask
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
        kinds = zip(self.values.T, self.is_material, self.is_spot, strict=True)
        for values, is_material, is_spot in kinds:
            known = np.isfinite(values)
            cells, places, values = groups[known], self.places[known], values[known]
            samples = np.bincount(cells, minlength=count)
            has_few = samples < 2 * places.shape[1]
            means = np.bincount(cells, values, count) / np.maximum(samples, 1)
            spread = values - means[cells]
            misfit = np.abs(spread - _linear_fit(cells, places, spread, count))
            is_off = values > 0 if is_spot else misfit > (_FLAW if is_material else _PLAIN)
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


def sampled(data: Data, ancestry: Ancestry, coarse: Splitting, times: Vector) -> list[Samples]:
    """Those in cells and those on the boundary, each on the rank that has its coarse cell."""
    ranks, vertices = MpiRanks(coarse.comm), ancestry.corners.shape[1]
    columns = [_scaled(each, ranks) for each in data.steady()]
    columns += _in_time(data, times, ranks) if data.moves else ()
    sets = []
    for on_boundary in (False, True):
        chosen = _distinct([each for each in columns if each.on_boundary == on_boundary], ranks)
        if not chosen:
            continue
        values = np.column_stack([each.values for each in chosen])
        cells, weights = np.arange(len(values)), np.full((len(values), vertices), 1 / vertices)
        if on_boundary:
            cells, weights = data.cells, (1 - np.eye(vertices)[data.facets]) / (vertices - 1)
        places = np.einsum("si,sij->sj", weights, ancestry.corners[cells])
        cells, places, values = _sent_home(coarse, ancestry.cells[cells], places, values)
        is_material, is_spot = np.transpose([(e.is_material, e.is_spot) for e in chosen])
        sets.append(Samples(cells, places, values, is_material, is_spot, on_boundary))
    return sets


def _scaled(datum: Datum, ranks: MpiRanks) -> Datum:
    """A positive parameter counts by its logarithm, so that no strong region hides a weak flaw.

    Any other datum counts by its greatest size. Infinity lies well beyond all other values.
    """
    finite = datum.values[np.isfinite(datum.values)]
    if datum.is_material and ranks.max(-finite.min(initial=np.inf)) < 0:
        return datum._replace(values=np.minimum(np.log(datum.values), 1e3))
    size = ranks.max(abs(finite).max(initial=0)) or 1.0
    return datum._replace(values=np.clip(datum.values / size, -2, 2), is_material=False)


def _distinct(columns: list[Datum], ranks: MpiRanks) -> list[Datum]:
    """Without those that are even, or that differ from a recent one only by a number or a sign."""
    kept: list[Datum] = []
    for datum in columns:
        recent = (e for e in kept[-_FIRST_TIMES:] if e[1:] == datum[1:])
        gaps = (_gap(datum.values, sign * each.values) for each in recent for sign in (1, -1))
        if all(_range(each, ranks) > _FLAW for each in itertools.chain([datum.values], gaps)):
            kept.append(datum)
    return kept


def _gap(first: Vector, second: Vector) -> Vector:
    """Infinite where only the `first` has a value."""
    return np.where(np.isnan(second) & ~np.isnan(first), np.inf, first - second)


def _range(values: Vector, ranks: MpiRanks) -> float:
    high, low = (ranks.max(np.nanmax(each, initial=-np.inf)) for each in (values, -values))
    return np.inf if high == np.inf else high + low


def _in_time(data: Data, corners: Vector, ranks: MpiRanks) -> Iterable[Datum]:
    """At times so close that a moving load overlaps itself. The last corner is the end."""

    def read_at(t: float) -> list[Datum]:
        return [_scaled(each, ranks) for each in data.moving(t)]

    shares = _GOLDEN * np.arange(_FIRST_TIMES) % 1
    some = corners[(shares * len(corners)).astype(int)] if len(corners) > _FIRST_TIMES else corners
    first = np.union1d(some, np.append(shares, 1) * corners[-1])
    read = {t: read_at(t) for t in first.tolist()}
    spans = list(itertools.pairwise(read))
    while spans and len(read) < _MAX_TIMES:
        early, late = spans.pop(0)
        pairs = zip(read[early], read[late], strict=True)
        if any(_has_moved(one.values, other.values, ranks) for one, other in pairs):
            t = (early + late) / 2
            read[t] = read_at(t)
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
