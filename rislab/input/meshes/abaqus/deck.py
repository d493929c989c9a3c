"""A whole deck: its parts, their instances in the assembly, and the names of all their sets."""

from collections import Counter
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rislab.input.meshes.abaqus import placing
from rislab.input.meshes.abaqus.cards import (
    CHANGES_THE_MESH,
    JOINS_PARTS,
    Card,
    key_of,
    read_cards,
)
from rislab.input.meshes.abaqus.scopes import Scope
from rislab.input.meshes.abaqus.tables import Body, Tables
from rislab.input.meshes.faults import Fault, listed
from rislab.input.meshes.groups import Group
from rislab.input.meshes.raw_mesh import Elements, RawMesh, joined


class _Instance(NamedTuple):
    name: str
    cards: list[Card]  # those of its part, and then its own
    placement: placing.Placement


def read_abaqus(path: Path) -> RawMesh:
    cards = read_cards(path)
    for card in cards:
        if card.keyword in CHANGES_THE_MESH:
            raise card.head.fault(
                "nodes or elements are made or moved by a rule that is not followed",
                "Import the deck into a preprocessor and write it again, with each one listed",
            )
    declared = (card for card in cards if card.keyword == "USERELEMENT")
    tables = Tables({key_of(c.name("TYPE")): c.head.integer(c.name("NODES")) for c in declared})
    instances, outer = _structure(cards)
    scopes = {
        key: Scope(each.name, each.cards, tables.add(each.cards, each.placement), {})
        for key, each in instances.items()
    }
    assembly = Scope("", outer, tables.add(outer, placing.IN_PLACE), scopes)
    raw = RawMesh.by_rows(np.concatenate(tables.points), tables.blocks)
    raw.written_numbers = joined(tables.numbers)
    raw.notes += tables.note_on_user_elements(raw.points)
    if not tables.blocks:
        others = f", but only {listed(tables.skipped)}" if tables.skipped else ""
        raise Fault(f"it has no elements of a body{others}", "Mesh the part, and write the deck")

    elements, every = Body(tables.blocks, tables.types), [*scopes.values(), assembly]
    for scope in every:
        scope.read(elements)
    _add_groups(raw, elements, every)
    raw.notes += _notes(cards, tables, every)
    return raw


def _structure(cards: list[Card]) -> tuple[dict[str, _Instance], list[Card]]:
    """The instances, and the cards outside all parts and instances."""
    parts: dict[str, _Instance] = {}
    instances: dict[str, _Instance] = {}
    outer: list[Card] = []
    target, opening = outer, None
    for card in cards:
        if opening and card.keyword in ("PART", "INSTANCE", "ASSEMBLY", "ENDASSEMBLY"):
            break
        if card.keyword in ("PART", "INSTANCE"):
            name, opening = card.name("NAME"), card
            if key_of(name) in (known := parts if card.keyword == "PART" else instances):
                raise card.head.fault(f"the name {name} is taken")
            target = [] if known is parts else list(_part_of(card, parts).cards)
            known[key_of(name)] = _Instance(
                name.replace('"', ""), target, placing.of_instance(card)
            )
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            target, opening = outer, None
        else:
            target.append(card)
    if opening:
        raise opening.head.fault(f"the *{opening.keyword} cards have no *END {opening.keyword}")
    return instances or parts, outer


def _part_of(card: Card, parts: dict[str, _Instance]) -> _Instance:
    if "INSTANCE" in card.parameters:
        raise card.head.fault("the instance comes from another analysis", "Export its mesh")
    if (key := key_of(card.name("PART"))) not in parts:
        raise card.head.fault(f"the part {card.name('PART')} is not defined before")
    return parts[key]


def _add_groups(raw: RawMesh, elements: Elements, scopes: list[Scope]) -> None:
    spellings = {key: first for scope in scopes[::-1] for key, first in scope.spellings.items()}

    def named[T](
        by_scope: list[dict[str, T]], taken: Container[str] = ()
    ) -> Iterator[tuple[list[str], T]]:
        """As `instance.set`, and by its own name if that is the assembly's or its alone."""
        counts = Counter(key for members in by_scope for key in members)
        for scope, members in zip(scopes, by_scope, strict=True):
            for key, each in members.items():
                names = [f"{scope.name}.{scope.spellings[key]}"] if scope.name else []
                if (counts[key] == 1 and key not in taken) or not scope.name:
                    names += dict.fromkeys([scope.spellings[key], spellings[key]])
                yield names, each

    for names, rows in named([scope.sets("ELSET") for scope in scopes]):
        raw.blocks += elements.in_groups(rows, *map(Group.of_set, names))
    for names, blocks in named([scope.surfaces for scope in scopes]):
        raw.blocks += (block._replace(groups=tuple(map(Group.of_set, names))) for block in blocks)
    # Conditions go by sets of nodes first, so that of a part must hide no group of the assembly.
    of_nodes = [scope.node_surfaces | scope.sets("NSET") for scope in scopes]
    for names, rows in named(of_nodes, taken=scopes[-1].spellings):
        raw.node_sets |= dict.fromkeys(names, rows)


def _notes(cards: list[Card], tables: Tables, scopes: list[Scope]) -> Iterator[str]:
    if tables.skipped:
        kinds = listed(f"{count:,} {name}" for name, count in tables.skipped.items())
        yield (
            f"has springs, connectors or rigid elements ({kinds}). They are left out: write what "
            "they do into the energy."
        )
    if joints := {
        card.head.text.partition(",")[0]: None for card in cards if card.keyword in JOINS_PARTS
    }:
        yield (
            f"joins parts by {listed(joints)}, which is not followed. Only shared nodes hold cells "
            "together: merge the parts before you mesh them."
        )
    if incomplete := {name: None for scope in scopes for name in scope.incomplete}:
        yield (
            f"has sets or surfaces that are not read in full ({listed(incomplete)}). They list "
            "numbers that are not defined, or faces that are inner ones, cropped or intersected."
        )
