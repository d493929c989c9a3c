"""The sets and surfaces of an instance or of the assembly. Each has its own names and numbers."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rislab.input.meshes.abaqus.cards import Card, fields, key_of
from rislab.input.meshes.abaqus.tables import Body, Listing, Members
from rislab.input.meshes.includes import Line
from rislab.input.meshes.raw_mesh import Block, Indices, joined
from rislab.input.meshes.shapes import FACETS

_GREATEST_NUMBER = 999_999_999


class Scope:
    def __init__(
        self, name: str, cards: list[Card], listing: Listing, instances: dict[str, "Scope"]
    ) -> None:
        """Only the assembly has `instances`, and its `name` is empty."""
        self.name, self._cards, self._listing, self._instances = name, cards, listing, instances
        self._sets: dict[str, dict[str, list[Indices]]] = {"NSET": {}, "ELSET": {}}
        self.surfaces: dict[str, list[Block]] = {}
        self.node_surfaces: dict[str, Indices] = {}
        self.spellings: dict[str, str] = {}  # of each key
        self.incomplete: dict[str, None] = {}  # sets and surfaces that name what is not there

    def sets(self, kind: str) -> dict[str, Indices]:
        return {key: self._set(kind, key) for key in self._sets[kind]}

    def read(self, body: Body) -> None:
        """Its sets in their order, once all nodes and elements are known."""
        self._body = body
        for k, card in enumerate(self._cards):
            kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
            if card.keyword in self._sets:
                rows = list(self._members(card))
                self._sets[kind].setdefault(self._declare(card.name(kind)), []).extend(rows)
            elif card.parameters.get(kind) and kind in self._sets:
                own = self._sets[kind].setdefault(self._declare(card.name(kind)), [])
                own.append(self._listing.by_card.get(k, joined([])))
        for card in self._cards:
            if card.keyword == "SURFACE":
                self._read_surface(card)

    def _declare(self, label: str) -> str:
        self.spellings.setdefault(key := key_of(label), label.replace('"', ""))
        return key

    def _set(self, kind: str, key: str) -> Indices:
        parts = self._sets[kind][key]
        if len(parts) != 1:
            parts[:] = [np.unique(joined(parts))]
        return parts[0]

    def _own(self, kind: str) -> Members:
        return self._listing.nodes if kind == "NSET" else self._listing.elements

    def _members(self, card: Card) -> Iterator[Indices]:
        kind, scope, name = card.keyword, self, card.name(card.keyword)
        if "INSTANCE" in card.parameters and self._instances:
            if (key := key_of(card.name("INSTANCE"))) not in self._instances:
                raise card.head.fault(f"the instance {card.name('INSTANCE')} is not defined")
            scope = self._instances[key]
        if kind == "NSET" and "ELSET" in card.parameters:
            rows = self._entries("ELSET", scope, [(card.name("ELSET"), card.head)], name)
            yield from (block.nodes.ravel() for _, block in self._body.split(rows))
        if "GENERATE" not in card.parameters:
            entries = [(field, line) for line in card.data for field in fields(line.text) if field]
            yield self._entries(kind, scope, entries, name)
            return
        for line in card.data:
            first, last, stride, *_ = (*map(line.integer, fields(line.text)), 0, 0)
            if not (0 <= first <= (last := last or first) and stride >= 0):
                raise line.fault("the range does not rise")
            if last > _GREATEST_NUMBER:
                raise line.fault(f"the set {name} is larger than the mesh can be")
            rows = scope._own(kind).within(first, last, stride or 1)
            yield (
                rows if len(rows) else scope._fallback()._own(kind).within(first, last, stride or 1)
            )

    def _fallback(self) -> "Scope":
        """Decks that were edited by hand often leave out the name of their only instance."""
        return next(iter(self._instances.values())) if len(self._instances) == 1 else self

    def _resolve(self, key: str, known: dict[str, "Scope"]) -> tuple["Scope", str]:
        """`instance.member` or `assembly.instance.member`, as that instance and that member."""
        pieces = key.split(".")
        for start in (0, 1):
            for end in range(start + 1, len(pieces)):
                if scope := known.get(".".join(pieces[start:end])):
                    return scope, ".".join(pieces[end:])
        return self, key

    def _entries(
        self, kind: str, home: "Scope", entries: list[tuple[str, Line]], name: str
    ) -> Indices:
        """The rows of numbers and sets, which belong to `home` unless they name an instance."""
        numbers: dict[Scope, list[int]] = defaultdict(list)
        found = []
        for field, line in entries:
            scope, key = home, field if field.isdecimal() else key_of(field)
            if "." in key and key not in home._sets[kind]:
                scope, key = home._resolve(key, self._instances)
            if key.isdecimal() and '"' not in field[-1]:
                numbers[scope].append(line.integer(key))
                continue
            owners = (scope, self, scope._fallback())
            if (owner := next((each for each in owners if key in each._sets[kind]), None)) is None:
                raise line.fault(f"the set {key!r} is not defined before")
            found.append(owner._set(kind, key))
        for scope, each in numbers.items():
            own = np.array(each, dtype=np.int64)
            others, fallback = own[~scope._own(kind).knows(own)], scope._fallback()._own(kind)
            found += scope._own(kind).rows(own), fallback.rows(others)
            if not fallback.knows(others).all():
                self.incomplete[name] = None
        return np.unique(joined(found))

    def _read_surface(self, card: Card) -> None:
        name, kind = card.name("NAME"), key_of(card.parameters.get("TYPE", "ELEMENT"))
        rows = [
            (row[0], "".join(row[1:2]), line) for line in card.data for row in [fields(line.text)]
        ]
        if key_of(card.parameters.get("COMBINE", "UNION")) != "UNION" or "CROP" in card.parameters:
            self.incomplete[name] = None
        elif "COMBINE" in card.parameters:
            keys = (key_of(field) for line in card.data for field in fields(line.text))
            parts = [
                s.surfaces.get(key) for s, key in (self._resolve(k, self._instances) for k in keys)
            ]
            if None in parts:
                self.incomplete[name] = None
            else:
                self.surfaces[self._declare(name)] = [b for part in parts for b in part or ()]
        elif "NODE".startswith(kind):
            entries = [(member, line) for member, _, line in rows if member]
            self.node_surfaces[self._declare(name)] = self._entries("NSET", self, entries, name)
        elif "ELEMENT".startswith(kind):  # the other types are analytical, and have no elements
            by_label = defaultdict(list)
            for member, label, line in rows:
                if member:
                    by_label[key_of(label)].append((member, line))
            blocks = self.surfaces.setdefault(self._declare(name), [])
            for label, entries in by_label.items():
                members = self._entries("ELSET", self, entries, name)
                if label == "INTERIOR":
                    self.incomplete[name] = None
                else:
                    blocks += self._faces(members, label, entries[0][1])

    def _faces(self, rows: Indices, label: str, line: Line) -> Iterator[Block]:
        for k, (kind, nodes, _) in self._body.split(rows):
            if kind not in FACETS:  # such cells are refused later, for what they are
                continue
            shape, corners = FACETS[kind]
            side = self._body.types[k].side(label)
            if side == -1 or (not label and (self._body.types[k].is_shell or kind == "interval")):
                yield Block(kind, nodes)
            elif side is not None:
                yield Block(shape, nodes[:, corners[side]])
            elif label in ("", "EDGE"):
                yield Block(shape, self._body.free(kind, nodes))
            else:
                raise line.fault(f"a {kind} has no face {label}")
