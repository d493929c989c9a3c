"""Decks, flat or with parts, in the spellings that the manual's syntax allows."""

import numpy as np
from scipy.spatial.transform import Rotation

from .body import FACETS

BRICK = "1 2 3 4 5 6 7 8 12 23 34 41 56 67 78 85 15 26 37 48"
TYPES = {
    "interval": {"T2D2 T3D2 B21 B31 B33H PIPE31": "1 2", "T3D3 B22 B32": "1 12 2"},
    "triangle": {"CPS3 CPE3H CAX3 S3R DC2D3 STRI3": "1 2 3", "CPE6M CAX6 STRI65": "1 2 3 12 23 31"},
    "quadrilateral": {
        "CPS4R CPE4I CAX4H CPEG4 S4R5 M3D4 DCAX4 CPE4T": "1 2 3 4",
        "CPS8 CAX8R S8R": "1 2 3 4 12 23 34 41",
        "S9R5 M3D9": "1 2 3 4 12 23 34 41 1234",
    },
    "tetrahedron": {"C3D4 C3D4H DC3D4": "1 2 3 4", "C3D10 C3D10MH": "1 2 3 4 12 23 31 14 24 34"},
    "hexahedron": {
        "C3D8 C3D8R C3D8IH SC8R": "1 2 3 4 5 6 7 8",
        "C3D20 C3D20RT": BRICK,
        "C3D27": f"{BRICK} 12345678 1234 5678 1265 2376 3487 4158",
    },
}


class Deck:
    def __init__(self, folder, chance):
        self.folder, self.chance, self.lines = folder, chance, []

    def spelt(self, word, shortest):
        word = word[: self.chance.choice([shortest, 99, 99])]
        return self.chance.choice([str.upper, str.lower, str.title])(word)

    def card(self, keyword, rows=(), **parameters):
        chance = self.chance
        head = (
            chance.choice(["", "", "  "]) + "*" + self.spelt(keyword, 99 if " " in keyword else 5)
        )
        lines = [text for row in rows for text in self._data(row)]
        if keyword in ("node", "element") and chance.random() < 0.2:
            parameters["input"], lines = self._apart(lines), []
        elif lines and chance.random() < 0.15:
            lines = [f"*Include, {chance.choice(['input', 'file'])}={self._apart(lines)}"]
        for name, value in parameters.items():
            equals = "" if value is None else chance.choice(["=", " = "]) + str(value)
            gap = chance.choice([",", ", ", " ,", ",\n "] if value else [",", ", "])
            head += gap + self.spelt(name, 4) + equals
        self.lines += [head, *lines]

    def _apart(self, lines):
        name = f"part-{len(self.lines)}.inc"
        (self.folder / name).write_text("\n".join(lines))
        return name

    def _data(self, row):
        chance = self.chance
        if chance.random() < 0.05:
            yield chance.choice(["** a remark, with *Node", ""])
        for start in range(0, len(row), 16):
            goes_on = start + 16 < len(row) or chance.random() < 0.2
            yield (
                chance.choice([",", ", ", " ,\t"]).join(map(str, row[start : start + 16]))
                + "," * goes_on
            )

    def real(self, value):
        forms = [repr(float(value)), f"{value:.12E}", f"{value:.12E}".replace("E", "D")]
        return self.chance.choice(forms if value else ["", "0", "0."])

    def members(self, keyword, name, numbers, **parameters):
        """As a list, as ranges, or as a set of two sets."""
        way, parameters = self.chance.randrange(3), {keyword: name, **parameters}
        if way == 0:
            self.card(keyword, [numbers], **parameters)
        elif way == 1:
            self.card(keyword, [[n, n + 1, 2] for n in numbers], **parameters, generate=None)
        else:
            inner = f"_half{len(self.lines)}"
            self.card(keyword, [numbers[:1]], **parameters | {keyword: inner})
            self.card(keyword, [[inner.upper()]], **{keyword: name})
            self.card(keyword, [numbers[1:]] if numbers[1:] else [], **parameters)


def write(body, folder, chance):
    deck = Deck(folder, chance)
    names, order = chance.choice(list(TYPES[body.kind].items()))
    name = chance.choice(names.split())
    cells = [body.nodes(cell, order) for cell in body.cells]
    nodes = chance.sample(range(1, 10 * len(body.points)), len(body.points))
    numbers = chance.sample(range(1, 10 * len(cells)), len(cells))
    has_parts, points, placement = chance.random() < 0.7, body.in_space(), []
    if has_parts and chance.random() < 0.7:
        points, placement = _unplaced(points, body.dimension, chance)
    is_dependent = chance.random() < 0.7

    def mesh():
        rows = [[n, *map(deck.real, x)] for n, x in zip(nodes, points, strict=True)]
        deck.card("node", rows[:2])
        deck.card("node", rows[2:])
        for region, places in body.regions.items():
            rows = [[numbers[k], *(nodes[n] for n in cells[k])] for k in places]
            if chance.random() < 0.5:
                deck.card("element", rows, type=name, elset=region)
            else:
                deck.card("element", rows, type=name.lower())
                deck.members("elset", region, [row[0] for row in rows])
        deck.members("nset", "left", nodes[:1] * has_parts or [nodes[body.nodes_on("left")[0]]])

    deck.card("heading", [["Of no interest", " to *Node"]])
    if has_parts:
        deck.card("part", name='"The part"')
        mesh() if is_dependent else None
        deck.card("end part")
        deck.card("assembly", name="All")
        deck.card("instance", placement, name="Part-1", part='"THE PART"')
        None if is_dependent else mesh()
        deck.card("end instance")
        deck.card("node", [[nodes[0], 50.0, 50.0, 50.0]], nset="pilot")
    else:
        mesh()
    within = {"instance": "PART-1"} if has_parts else {}
    keys = {"steel": "steel", "foam": "Part-1.foam" if has_parts else "foam"}
    for side, facets in body.sides.items():
        deck.members("nset", side, [nodes[n] for n in body.nodes_on(side)], **within)
        deck.members("elset", side, sorted({numbers[k] for k, _ in facets}), **within)
        rows = [
            ["Part-1." * has_parts + str(numbers[k]), _label(body, name, k, f, chance)]
            for k, f in facets
        ]
        deck.card("surface", rows, name=f'"{side}, face"', type="element")
        keys[side] = [side, f"{side}, face"]
    if has_parts:
        deck.card("end assembly")
    deck.card("node print", [["U"]], nset="left")
    text = "\n".join(deck.lines).replace("\n", chance.choice(["\n", "\r\n"]))
    (folder / "a.inp").write_bytes(text.encode(chance.choice(["utf-8", "utf-8-sig"])))
    return folder / "a.inp", keys


def _label(body, name, place, facet, chance):
    number = body.face_number(place, facet, FACETS[body.kind])
    if body.kind == "interval":
        return f"END{number}"
    if name[0] in "SM" and body.dimension == 2:
        return chance.choice([f"E{number}", f"S{number + 2}"])  # Abaqus's and CalculiX's
    return f"S{number}"


def _unplaced(points, dimension, chance):
    """Those that a shift and then a turn bring to `points`, and the lines that say so."""
    shift, tail, axis = np.array([[chance.uniform(-2, 2) for _ in range(3)] for _ in range(3)])
    if dimension < 3:
        shift[dimension:], tail[2], axis = 0, 0, np.array([0, 0, 1.0])
    degrees = chance.uniform(-180, 180) * (dimension > 1)
    back = Rotation.from_rotvec(-degrees * axis / np.linalg.norm(axis), degrees=True)
    lines = [shift.tolist(), [*tail.tolist(), *(tail + axis).tolist(), degrees]]
    return back.apply(points - tail) + tail - shift, lines[: 1 + (dimension > 1)]
