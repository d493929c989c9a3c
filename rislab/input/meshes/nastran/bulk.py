"""The mesh in a file of bulk data. The number of an element's property is its group."""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from rislab.input.meshes.faults import Fault, listed
from rislab.input.meshes.groups import Group
from rislab.input.meshes.nastran.cards import Card, read_cards
from rislab.input.meshes.nastran.systems import Systems
from rislab.input.meshes.raw_mesh import Block, Numbers, RawMesh, partition
from rislab.input.meshes.shapes import VERTEX_COUNTS, VERTICAL_EDGES_FIRST

# For each kind, the cards, and the most nodes that each lists.
_CARDS = {
    "interval": {
        "CROD": 2,
        "CONROD": 2,
        "CTUBE": 2,
        "CBAR": 2,
        "CBEAM": 2,
        "CBEND": 2,
        "CBEAM3": 3,
    },
    "triangle": {
        **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"), 3),
        **dict.fromkeys(("CTRIA6", "CTRIAX", "CTRIAX6", "CPLSTN6", "CPLSTS6", "CTRAX6"), 6),
    },
    "quadrilateral": {
        **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"), 4),
        **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"), 8),
        **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), 9),
    },
    "tetrahedron": {"CTETRA": 10},
    "hexahedron": {"CHEXA": 20},
    "prism": {"CPENTA": 15},
    "pyramid": {"CPYRAM": 13, "CPYRA": 13},
}
_ELEMENTS = {name: (kind, count) for kind, cards in _CARDS.items() for name, count in cards.items()}
_STIFF = re.compile(r"CELAS|CBUSH|CGAP|CWELD|CFAST|CSEAM|RB[EA]|RROD|RSPLINE|RTRPLT|GENEL|MPC$")
_IDLE = re.compile(
    r"CONM|CMASS|CDAMP|CVISC|CAERO|CHBDY|CONV|CORD|CEND|CSET|CLOAD|CMETHOD|CREEP|CASE"
    r"|CONT|CBARAO"
)
_MOVES_NODES = re.compile(r"GRID.|EGRID|SELOC|SEMPLN|SEBULK|INSTNCE|RELOC|IMPGEOM")


def read_nastran(path: Path) -> RawMesh:
    nodes: dict[int, Card] = {}
    systems, default = [], 0
    elements: dict[tuple[str, int], list[list[int]]] = defaultdict(list)
    skipped: Counter[str] = Counter()
    for card in read_cards(path):
        if card.name == "GRID":
            nodes[card.integer(0)] = card
        elif card.name in _ELEMENTS:
            kind, row = _element(card)
            elements[kind, len(row)].append(row)
        elif card.name == "GRDSET":
            default = card.integer(1)
        elif card.name.startswith("CORD"):
            systems.append(card)
        elif _STIFF.match(card.name):
            skipped[card.name] += 1
        elif _MOVES_NODES.match(card.name) or (card.name[0] == "C" and not _IDLE.match(card.name)):
            raise card.head.fault(
                f"the card {card.name} may shape the mesh, and is not known",
                "Delete it if it does not, or export the mesh with standard elements",
            )
    if not nodes:
        raise Fault("it has no GRID cards", "Give the file that holds the bulk data")

    cards, frames = list(nodes.values()), Systems(systems, nodes, default)
    points = np.array([card.point(2) for card in cards])
    for system, rows in partition(np.array([frames.of_node(card) for card in cards])):
        points[rows] = frames.basic(system, points[rows], cards[rows[0]])
    raw = RawMesh.by_rows(points)
    raw.written_numbers = np.array(list(nodes), dtype=np.int64)
    numbers = Numbers(raw.written_numbers)
    for (kind, _), members in elements.items():
        table = np.array(members, dtype=np.int64)
        rows = numbers.rows(table[:, 2:])
        for element, place in np.argwhere(rows < 0)[:1]:
            number, node = table[element, [0, 2 + place]]
            raise Fault(
                f"its element {number} has the undefined node {node}",
                "Export the whole model, with its nodes",
            )
        for number, own in partition(table[:, 1]):
            raw.blocks.append(Block(kind, rows[own], (Group(number, "nastran:ref"),)))
    if skipped:
        kinds = listed(f"{count:,} {name}" for name, count in skipped.items())
        raw.notes.append(
            f"has springs, joints or rigid elements ({kinds}). They are left out: write what they "
            "do into the energy."
        )
    return raw


def _element(card: Card) -> tuple[str, list[int]]:
    """Its kind, and a row of its number, its property and its nodes in VTK's order."""
    kind, count = _ELEMENTS[card.name]
    first, group = (1, 0) if card.name == "CONROD" else (2, card.integer(1) or card.integer(0))
    nodes = [card.integer(k) for k in range(first, first + count)]
    if card.name == "CTRIAX6":
        nodes = [*nodes[::2], *nodes[1::2]]
    elif kind == "hexahedron":
        nodes = [nodes[k] for k in VERTICAL_EDGES_FIRST]
    elif count == 9 and not nodes[-1]:
        nodes.pop()
    if 0 in nodes:  # midside nodes may be left out, one by one
        nodes = nodes[: VERTEX_COUNTS[kind]]
    if 0 in nodes:
        raise card.head.fault(f"the element has fewer than {len(nodes)} nodes")
    return kind, [card.integer(0), group, *nodes]
