"""Bulk data in small, wide and free fields, with nodes in systems that refer to each other."""

import numpy as np

TYPES = {
    "interval": {"CROD": "1 2", "CBAR": "1 2"},
    "triangle": {"CTRIA3": "1 2 3", "CTRIA6": "1 2 3 12 23 31", "CTRIAX6": "1 12 2 23 3 31"},
    "quadrilateral": {
        "CQUAD4": "1 2 3 4",
        "CQUAD8": "1 2 3 4 12 23 34 41",
        "CQUAD": "1 2 3 4 12 23 34 41 1234",
    },
    "tetrahedron": {"CTETRA": "1 2 3 4", "ctetra": "1 2 3 4 12 23 31 14 24 34"},
    "hexahedron": {
        "CHEXA": "1 2 3 4 5 6 7 8",
        "chexa": "1 2 3 4 5 6 7 8 12 23 34 41 15 26 37 48 56 67 78 85",
    },
}
# System 1 is the basic one moved by SHIFT, with its axes along y, z and x. The others lie on it.
SHIFT = np.array([1.0, -2.0, 0.5])
SYSTEMS = [
    ["CORD2R", 1, 0, *SHIFT, *(np.add(SHIFT, [1, 0, 0])), *(np.add(SHIFT, [3, 1, 0]))],
    ["CORD2C", 2, 1, 0.0, 0.0, 0.0, 0.0, 0.0, 2.0, 1.0, 0.0, 1.0],
    ["CORD1S", 3, 9001, 9002, 9003],
    ["GRID", 9001, 1, 0.0, 0.0, 0.0],
    ["GRID", 9002, 2, 0.0, 0.0, 1.0],
    ["GRID", 9003, 1, 1.0, 0.0, 0.0],
]


def _in_system(system, point):
    x, y, z = np.roll(point - SHIFT, -1)
    ring, azimuth = np.hypot(x, y), np.degrees(np.arctan2(y, x))
    polar = np.degrees(np.arctan2(ring, z))
    return [point, (x, y, z), (ring, azimuth, z), (np.hypot(ring, z), polar, azimuth)][system]


def _field(value, width, chance):
    if not isinstance(value, float):
        return str(value)
    if width == 8 and value == round(value, 3):
        return chance.choice([f"{value:.3f}", f"{value * 10:.2f}-1", f"{value / 10:.4f}+1"[:9]])
    return f"{value:.13f}"[:16] if width == 16 else repr(float(value))


def _lines(card, chance):
    name, *values = card
    width = chance.choice([8, 16, 0])
    fields = [_field(value, width, chance) for value in values]
    if width == 8 and max(map(len, fields)) > 8:
        width, fields = 16, [_field(value, 16, chance) for value in values]
    count, sign = (4, "*") if width == 16 else (8, "+")
    first = name + "*" * (width == 16)
    for start in range(0, len(fields), count):
        row, goes_on = fields[start : start + count], start + count < len(fields)
        mark = chance.choice([f"{sign}C{start}", sign, "" if count == 8 else sign]) * goes_on
        if width:
            align = chance.choice([str.ljust, str.rjust])
            yield (first.ljust(8) + "".join(align(each, width) for each in row)).ljust(72) + mark
        else:
            yield ",".join([first, *row, *[mark] * bool(mark)])
        first = mark
        if chance.random() < 0.05:
            yield "$ a remark, with a comma"


def write(body, folder, chance):
    name, order = chance.choice(list(TYPES[body.kind].items()))
    cells = [body.nodes(cell, order) for cell in body.cells]
    numbers = chance.sample(range(1, 9000), len(body.points))
    default = chance.choice([0, 0, 1])
    cards = [*SYSTEMS, ["GRDSET", "", default], ["CONM2", 9999, 9001, "", 2.5]]
    for number, point in zip(numbers, body.in_space(), strict=True):
        system = chance.randrange(4 if body.dimension == 3 else 2)
        cards.append(
            ["GRID", number, "" if system == default else system, *_in_system(system, point)]
        )
    for group, places in enumerate(body.regions.values(), 11):
        cards += ([name, k + 1, group, *(numbers[n] for n in cells[k])] for k in places)
    chance.shuffle(cards)
    blocks = ["\n".join(_lines(card, chance)) for card in cards]
    (folder / "more data.blk").write_text("\n".join(blocks[:5]))
    head = chance.choice([[], ["SOL 101", "CEND", "TITLE = GRID, 1", "BEGIN BULK"]])
    include = chance.choice(["INCLUDE 'more data.blk'", "include 'more d\n   ata.blk' $ five"])
    path = folder / chance.choice(["a.bdf", "a.nas", "a.dat"])
    path.write_text("\n".join([*head, *blocks[5:], include, "ENDDATA", "CROD,1,1,1,2"]))
    return path, {"steel": 11, "foam": "nastran:ref=12"}
