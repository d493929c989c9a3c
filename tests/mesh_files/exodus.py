"""Exodus files, whole or in two pieces."""

import netCDF4
import numpy as np

BRICK = "1 2 3 4 5 6 7 8 12 23 34 41 15 26 37 48 56 67 78 85"
TYPES = {
    "interval": {"BAR2 EDGE2 TRUSS beam": "1 2", "BAR3 EDGE3": "1 2 12"},
    "triangle": {"TRI TRI3 triangle TRISHELL3": "1 2 3", "TRI6": "1 2 3 12 23 31"},
    "quadrilateral": {
        "QUAD QUAD4 SHELL SHELL4": "1 2 3 4",
        "QUAD8 SHELL8": "1 2 3 4 12 23 34 41",
        "QUAD9": "1 2 3 4 12 23 34 41 1234",
    },
    "tetrahedron": {"TETRA TET4 tetra4": "1 2 3 4", "TETRA10 TET10": "1 2 3 4 12 23 31 14 24 34"},
    "hexahedron": {
        "HEX HEX8 hexahedron": "1 2 3 4 5 6 7 8",
        "HEX20": BRICK,
        "HEX27": f"{BRICK} 12345678 1234 5678 1485 2376 1265 3487",
    },
}
SIDES = {
    "interval": "1 2",
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "124 234 143 132",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}


def write(body, folder, chance):
    names, order = chance.choice(list(TYPES[body.kind].items()))
    name = chance.choice(names.split())
    cells = np.array([body.nodes(cell, order) for cell in body.cells])
    axes = 3 if "SHELL" in name else chance.choice([body.dimension, 3])
    has_faces = "SHELL" in name or (body.kind == "triangle" and axes == 3)
    places = np.arange(len(cells))
    pieces = {"a.exo": places}
    if chance.random() < 0.4:
        pieces = {"a.e.2.0": places[::2], "a.e.2.1": places[1::2]}
    form = chance.choice(["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
    for file_name, own in pieces.items():
        with netCDF4.Dataset(folder / file_name, "w", format=form) as file:
            _piece(file, body, name, cells, own.tolist(), axes, 2 * has_faces, chance)
    keys = {"steel": "Stähle", "foam": 20, "left": [3, "left"], "far": ["side set 4", "node set 8"]}
    return folder / chance.choice(list(pieces)), keys


def _piece(file, body, name, cells, own, axes, faces, chance):
    def add(key, values, kind="i4"):
        if (values := np.array(values, dtype=kind)).size:
            sizes = [file.createDimension(f"{key}_{k}", n) for k, n in enumerate(values.shape)]
            file.createVariable(key, kind, sizes)[:] = values

    nodes = np.unique(cells[own])
    add("node_num_map", 3 * nodes + 1)
    points = body.in_space()[nodes, :axes].T
    for key, values in chance.choice(
        [{"coord": points}, dict(zip(("coordx", "coordy", "coordz"), points, strict=False))]
    ).items():
        add(key, values, "f8")
    for prefix, named in {
        "eb": {10: "Stähle", 20: ""},
        "ss": {3: "", 4: ""},
        "ns": {7: "left", 8: ""},
    }.items():
        add(f"{prefix}_prop1", list(named))
        add(
            f"{prefix}_names",
            [np.frombuffer(n.encode().ljust(33, b"\0"), "S1") for n in named.values()],
            "S1",
        )
    for k, places in enumerate(body.regions.values(), 1):
        if members := [place for place in own if place in places]:
            add(f"connect{k}", np.searchsorted(nodes, cells[members]) + 1)
            file[f"connect{k}"].elem_type = name
    for k, (side, facets) in enumerate(body.sides.items(), 1):
        facets = [each for each in facets if each[0] in own]
        add(f"elem_ss{k}", [own.index(place) + 1 for place, _ in facets])
        add(f"side_ss{k}", [faces + body.face_number(*each, SIDES[body.kind]) for each in facets])
        add(f"node_ns{k}", np.flatnonzero(np.isin(nodes, body.nodes_on(side))) + 1)
