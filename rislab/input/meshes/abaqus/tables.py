"""The nodes and elements of all instances, each by its row in the whole model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rislab.input.meshes.abaqus import element_types, placing
from rislab.input.meshes.abaqus.cards import Card, fields, key_of
from rislab.input.meshes.abaqus.element_types import ElementType
from rislab.input.meshes.faults import Fault, listed
from rislab.input.meshes.includes import Line
from rislab.input.meshes.raw_mesh import Block, Elements, Indices, Numbers, Vector, joined
from rislab.input.meshes.shapes import FACETS, VERTEX_COUNTS

_FULL_LINE = 10  # entries, after which CalculiX goes on without a comma


class Members:
    """The nodes or the elements of one scope, which has its own numbers."""

    def __init__(self, numbers: Indices, rows: Indices) -> None:
        """The row of an element that is no part of the body is −1."""
        self._numbers, self._rows = Numbers(numbers), rows

    def knows(self, numbers: Indices) -> NDArray[np.bool_]:
        return self._numbers.rows(numbers) >= 0

    def rows(self, numbers: Indices) -> Indices:
        """Of those that it knows and that count."""
        found = self._numbers.rows(numbers)
        return self._counting(found[found >= 0])

    def within(self, first: int, last: int, stride: int) -> Indices:
        return self._counting(self._numbers.within(first, last, stride))

    def _counting(self, places: Indices) -> Indices:
        rows = self._rows[places]
        return rows[rows >= 0]


class Listing(NamedTuple):
    """What the cards of one scope define."""

    nodes: Members
    elements: Members
    by_card: dict[int, Indices]  # the rows of each card of nodes or of elements, by its place


class Body(Elements):
    """All elements that count, with the type of each table."""

    def __init__(self, tables: list[Block], types: list[ElementType]) -> None:
        super().__init__(tables)
        self.types = types
        self._free: dict[str, set[bytes]] = {}  # by the kind of element

    def free(self, kind: str, elements: Indices) -> Indices:
        """Their facets that no second element shares."""
        if kind not in self._free:
            every = np.concatenate([_facets(kind, t.nodes) for t in self.tables if t.kind == kind])
            distinct, counts = np.unique(np.sort(every, axis=1), axis=0, return_counts=True)
            self._free[kind] = {row.tobytes() for row in distinct[counts == 1]}
        facets = _facets(kind, elements)
        return facets[[row.tobytes() in self._free[kind] for row in np.sort(facets, axis=1)]]


def _facets(kind: str, elements: Indices) -> Indices:
    corners = FACETS[kind][1]
    return elements[:, corners].reshape(-1, len(corners[0]))


class Tables:
    def __init__(self, user_types: dict[str, int]) -> None:
        """`user_types` has the count of nodes of each user element."""
        self._user_types = user_types
        self.points: list[Vector] = [np.empty((0, 3))]
        self.numbers: list[Indices] = []
        self.blocks: list[Block] = []
        self.types: list[ElementType] = []
        self.skipped: dict[str, int] = {}  # the counts of elements that act on the body, by type
        self.user_elements: list[tuple[str, Indices]] = []
        self._node_count = self._element_count = 0

    def add(self, cards: list[Card], placement: placing.Placement) -> Listing:
        by_card: dict[int, Indices] = {}
        system, numbers = placing.IN_PLACE, []
        for k, card in enumerate(cards):
            if card.keyword == "SYSTEM":
                system = placing.of_system(card)
            elif card.keyword == "NODE":
                numbers.append(own := _first_numbers(card.data))
                points = np.reshape([placing.reals(line, 3, skip=1) for line in card.data], (-1, 3))
                self.points.append(placement(system(placing.cartesian(card, points))))
                by_card[k] = self._node_count + np.arange(len(own))
                self._node_count += len(own)
        self.numbers += numbers
        nodes = Members(joined(numbers), joined(by_card.values()))
        # Of a node that is defined again, the last place counts.
        by_card = {k: nodes.rows(own) for k, own in zip(by_card, numbers, strict=True)}

        numbers, rows = [], []
        for k, card in enumerate(cards):
            if card.keyword == "ELEMENT" and card.data:
                own, own_rows = self._add_elements(card, nodes)
                numbers.append(own)
                rows.append(own_rows)
                by_card[k] = own_rows[own_rows >= 0]
        return Listing(nodes, Members(joined(numbers), joined(rows)), by_card)

    def _add_elements(self, card: Card, nodes: Members) -> tuple[Indices, Indices]:
        """Returns their numbers and their rows."""
        name = key_of(card.name("TYPE"))
        if card.parameters.keys() & {"OFFSET", "FILE", "SOLIDELEMENTNUMBERING"}:
            raise card.head.fault("the elements are not listed in full", "List all their nodes")
        if kind := element_types.element_type(name):
            table = _table(card, kind.width, spare=kind.kind == "interval")
            is_whole = table[:, 1:].all()  # a zero stands for a midside node that is left out
            order = kind.order if is_whole else kind.order[: VERTEX_COUNTS[kind.kind]]
            self.blocks.append(Block(kind.kind, _rows(card, table, table[:, 1:][:, order], nodes)))
            self.types.append(kind)
            self._element_count += len(table)
            return table[:, 0], np.arange(self._element_count - len(table), self._element_count)
        if element_types.is_users(name) and name in self._user_types:
            table = _table(card, self._user_types[name])
            self.user_elements.append((name, _rows(card, table, table[:, 1:], nodes)))
            return table[:, 0], np.full(len(table), -1)
        if element_types.is_stiff(name):
            self.skipped[name] = self.skipped.get(name, 0) + len(card.data)
        elif not element_types.is_idle(name):
            raise card.head.fault(
                f"the type {name} has no known shape",
                "Give these elements a standard type with the same nodes, such as CPE4 or C3D8",
            )
        return _first_numbers(card.data), np.full(len(card.data), -1)

    def note_on_user_elements(self, points: Vector) -> Iterator[str]:
        """As a rule they lie under a layer of plain ones, which stands for them."""
        if not self.user_elements:
            return
        places = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()
        plain = {frozenset(row) for block in self.blocks for row in places[block.nodes].tolist()}
        covered = set().union(*plain)
        own = [
            (n, frozenset(row)) for n, rows in self.user_elements for row in places[rows].tolist()
        ]
        if bare := {name: None for name, nodes in own if not nodes <= covered}:
            raise Fault(
                f"its user elements {listed(bare)} have no known shape, nor plain ones on them",
                "Give them a standard type with the same nodes, such as CPE4 or C3D8",
            )
        if others := [name for name, nodes in own if nodes not in plain]:
            yield (
                f"has {len(others):,} user elements ({listed(dict.fromkeys(others))}) that no "
                "plain element lies on. They are left out."
            )


def _first_numbers(lines: list[Line]) -> Indices:
    return np.array([line.integer(line.text.partition(",")[0]) for line in lines], dtype=np.int64)


def _table(card: Card, count: int, spare: bool = False) -> Indices:
    """A row for each element: its number, and `count` nodes. A beam may have a `spare`."""
    rows: list[list[int]] = []
    row: list[int] = []
    for line in card.data:
        entries = fields(line.text)
        row += map(line.integer, entries)
        if len(row) > count:
            if len(row) > count + 1 + spare and any(row[count + 1 :]):
                raise line.fault(
                    f"the element {row[0]} has more than the {count} nodes of its type"
                )
            rows.append(row[: count + 1])
            row = []
        elif not line.text.endswith(",") and len(entries) < _FULL_LINE:
            break
    if row:
        raise line.fault(f"the element {row[0]} has fewer than the {count} nodes of its type")
    return np.array(rows, dtype=np.int64)


def _rows(card: Card, table: Indices, numbers: Indices, nodes: Members) -> Indices:
    if not (known := nodes.knows(numbers)).all():
        element, place = np.argwhere(~known)[0]
        raise card.head.fault(
            f"the element {table[element, 0]} has the undefined node {numbers[element, place]}",
            "Export the whole model, with its nodes",
        )
    return nodes.rows(numbers.ravel()).reshape(numbers.shape)
