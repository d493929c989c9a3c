"""A mesh as a file lists it, and what the readers of all formats need to build one."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.input.meshes.faults import Fault
from rislab.input.meshes.groups import Group, Named

type Vector = NDArray[np.float64]
type Indices = NDArray[np.int64]


class Block(NamedTuple):
    """Elements of one kind in the same groups. Their vertices come first among their nodes."""

    kind: str
    nodes: Indices
    groups: tuple[Group, ...] = ()


@dataclass
class RawMesh:
    node_numbers: Indices
    points: Vector
    blocks: list[Block]
    names: dict[str, list[Named]] = field(default_factory=dict)
    left_out: list[tuple[int, int]] = field(default_factory=list)
    """The dimension and number of each geometrical entity that is listed with no elements."""
    node_sets: dict[str, Indices] = field(default_factory=dict)
    """A mesh that has some numbers its nodes by their rows, and orders them as VTK does."""
    written_numbers: Indices | None = None
    """For messages: those of the file, if the nodes have been numbered by their rows."""
    notes: list[str] = field(default_factory=list)
    """On what the file has and the mesh does not. Each goes on from the file's name."""
    can_curve: bool = True
    """Whether the nodes after the vertices lie on the cells, in a known order."""

    @classmethod
    def by_rows(cls, points: Vector, blocks: Iterable[Block] = ()) -> "RawMesh":
        return cls(np.arange(len(points)), points, list(blocks))


def whole(values: NDArray[Any]) -> Indices:
    """Counts and numbers, which text gives as floats."""
    if not np.all((np.abs(values) < 2**53) & (values == np.round(values))):
        raise Fault("it has a count or a node's number that is no whole number")
    return values.astype(np.int64)


def joined(parts: Iterable[Indices]) -> Indices:
    return np.concatenate([np.empty(0, dtype=np.int64), *parts])


def partition(values: NDArray[Any]) -> Iterator[tuple[int, Indices]]:
    """Each value in rising order, with the places at which it stands."""
    order = np.argsort(values, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(places):
            yield int(values[places[0]]), places


def sides_within(
    cells: Indices, corners: list[list[int]], is_marked: NDArray[np.bool_]
) -> tuple[Indices, Indices, Indices]:
    """Of the sides with these `corners` whose nodes are all marked: cell, side and nodes."""
    rows, sides = np.nonzero(is_marked[cells][:, corners].all(axis=2))
    return rows, sides, cells[rows[:, None], np.array(corners)[sides]]


def grouping(attributes: Mapping[str, NDArray[Any]]) -> dict[str, Indices]:
    """Those that sort the cells into groups, by a whole number on each."""
    found = {
        name: values.ravel().astype(np.int64)
        for name, values in attributes.items()
        if name != "gmsh:geometrical"
        and values.size == len(values)
        and np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    }
    # Beside real groups, a number of its own for each of many cells is an index.
    real = {
        name: tags for name, tags in found.items() if not 100 < len(tags) == len(np.unique(tags))
    }
    return real or found


class Numbers:
    """Finds the rows of a file's own numbers. Of a number that comes twice, the last counts."""

    def __init__(self, numbers: Indices) -> None:
        self._sorted, from_the_end = np.unique(numbers[::-1], return_index=True)
        self._rows = np.append(len(numbers) - 1 - from_the_end, -1)

    def rows(self, numbers: Indices) -> Indices:
        """−1 for those that are not defined."""
        if not len(self._sorted):
            return np.full_like(numbers, -1)
        places = np.minimum(np.searchsorted(self._sorted, numbers), len(self._sorted) - 1)
        return self._rows[np.where(self._sorted[places] == numbers, places, -1)]

    def within(self, first: int, last: int, stride: int) -> Indices:
        span = slice(*np.searchsorted(self._sorted, [first, last + 1]))
        return self._rows[:-1][span][(self._sorted[span] - first) % stride == 0]


class Elements:
    """Tables of elements, whose rows are counted through from the first table to the last."""

    def __init__(self, tables: list[Block]) -> None:
        self.tables = tables
        self._starts = np.cumsum([0, *(len(table.nodes) for table in tables)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def split(self, rows: Indices) -> Iterator[tuple[int, Block]]:
        """Those rows, table by table, each with the place of its table."""
        for k, places in partition(np.searchsorted(self._starts, rows, side="right") - 1):
            table = self.tables[k]
            yield k, Block(table.kind, table.nodes[rows[places] - self._starts[k]])

    def in_groups(self, rows: Indices, *groups: Group) -> list[Block]:
        return [block._replace(groups=groups) for _, block in self.split(rows)]

    def by_attributes(self, attributes: Mapping[str, NDArray[Any]]) -> list[Block]:
        """Each has a value for each row."""
        return [
            block
            for name, tags in grouping(attributes).items()
            for tag, rows in partition(tags)
            for block in self.in_groups(rows, Group(tag, name))
        ]
