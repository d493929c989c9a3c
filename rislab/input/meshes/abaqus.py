"""Abaqus input files. meshio reads their numbers, from cards that are first put in a plain form.

As they stand, meshio would drop the data after a comment, keep only the last of several cards of
nodes or of one set, put sets on the wrong elements, and know few types of element.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rislab.input.text import MESH_LIMIT, decode, read_bytes

_SURFACES = {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R"}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_MAX_FILES = 1000


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    data: str


def read_abaqus(path: Path) -> Any:
    import meshio

    cards = list(_cards(_with_includes(path, [])))
    _check_flat(cards)
    nodes = [card for card in cards if card.keyword == "NODE"]
    elements = [card for card in cards if card.keyword == "ELEMENT" and card.data]
    rows = [row for card in nodes for row in card.data.splitlines()]
    # A node may leave out its last coordinates, or have a normal after them.
    padded = (",".join([*row.strip(", \t").split(","), "0", "0"][:4]) for row in rows)
    text = ["*NODE", *padded]
    for card in elements:
        text += [f"*ELEMENT, TYPE={_known_type(card.options.get('TYPE', ''))}", card.data]

    # Each card of a set gets a name of its own. An ELEMENT card's set is its whole block.
    parts: dict[str, dict[str, list[str]]] = {"NSET": {}, "ELSET": {}}
    spellings: dict[str, str] = {}
    for number, card in enumerate(cards):
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
        if kind not in parts or not card.options.get(kind) or not card.data:
            continue
        spellings.setdefault((name := card.options[kind]).upper(), name)
        own = parts[kind].setdefault(name.upper(), [])
        if card.keyword == "ELEMENT":
            own.append(f"block {next(k for k, each in enumerate(elements) if each is card)}")
            continue
        listed, others = _members(
            card, len(rows) + sum(each.data.count("\n") + 1 for each in elements)
        )
        own += [part for other in others for part in parts[kind][other]]
        if listed:
            own.append(f"card {number}")
            text += [f"*{kind}, {kind}=card {number}", ",".join(listed)]

    mesh = meshio.abaqus.read(io.StringIO("\n".join(text) + "\n"))
    for k in range(len(mesh.cells)):
        blocks = enumerate(mesh.cells)
        mesh.cell_sets[f"block {k}"] = [np.arange(len(each) * (j == k)) for j, each in blocks]
    mesh.point_sets = {
        spellings[name]: np.concatenate([mesh.point_sets[part] for part in own])
        for name, own in parts["NSET"].items()
    }
    mesh.cell_sets = {
        spellings[name]: list(map(np.concatenate, zip(*map(mesh.cell_sets.get, own), strict=True)))
        for name, own in parts["ELSET"].items()
    }
    return mesh


def _with_includes(path: Path, seen: list[Path]) -> str:
    if path.resolve() in seen or len(seen) > _MAX_FILES:
        raise ValueError(f"it includes {path.name} more than once")
    seen.append(path.resolve())
    text = re.sub(r"\r\n?", "\n", decode(read_bytes(path, MESH_LIMIT)))
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", text, flags=re.MULTILINE)

    def included(card: re.Match[str]) -> str:
        return _with_includes(path.parent / card[1].strip(' "'), seen)

    return re.sub(r"^\*INCLUDE *, *INPUT *=(.*)", included, text, flags=re.MULTILINE | re.I)


def _cards(text: str) -> Iterator[_Card]:
    for card in ("\n" + text).split("\n*")[1:]:
        head, _, data = card.partition("\n")
        keyword, *options = (each.partition("=") for each in head.split(","))
        named = {name.strip().upper(): value.strip(' \t"') for name, _, value in options}
        rows = filter(str.strip, data.split("\n"))
        yield _Card(keyword[0].strip().upper(), named, "\n".join(rows))


def _check_flat(cards: list[_Card]) -> None:
    keywords = [card.keyword for card in cards]
    for card in cards:
        moves = card.keyword in ("INSTANCE", "SYSTEM") and card.data
        is_indirect = card.keyword in ("NODE", "ELEMENT") and card.options.keys() & {
            "INPUT",
            "SYSTEM",
        }
        several = card.keyword in ("PART", "INSTANCE") and keywords.count(card.keyword) > 1
        if moves or is_indirect or several or card.keyword in _GENERATORS:
            raise ValueError(
                f"its *{card.keyword} cards make or move parts of the mesh. It needs one part, "
                "with each node and element listed where it lies"
            )


def _known_type(name: str) -> str:
    """One of meshio's with the same nodes."""
    if surface := re.match(r"D?(?:CP[ES]G?|C?G?AX|C2D|M3D|S)([3468])", name.upper()):
        return _SURFACES[surface[1]]
    solid = re.match(r"D?(C3D\d+)", name.upper())
    return solid[1] if solid else name.upper()


def _members(card: _Card, most: int) -> tuple[list[str], list[str]]:
    """The numbers in a set, and the sets in it. An instance's name may stand before either."""
    if card.keyword == "NODE":
        return [row.partition(",")[0].strip() for row in card.data.splitlines()], []
    numbers: list[str] = []
    if "GENERATE" in card.options:
        for row in card.data.splitlines():
            first, last, step, *_ = (*map(int, row.strip(", \t").split(",")), 1)
            if len(span := range(first, last + 1, step)) > 100 * most:
                raise ValueError(f"its set {card.options[card.keyword]} is larger than the mesh")
            numbers += map(str, span)
        return numbers, []
    words = [each.strip(' \t"').rpartition(".")[2] for each in re.split(r"[,\n]", card.data)]
    return [w for w in words if w.isdigit()], [w.upper() for w in words if w and not w.isdigit()]
