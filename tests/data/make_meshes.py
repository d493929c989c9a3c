"""Writes the files in meshes/ with Gmsh itself: pip install gmsh, then run this script.

The flat ones all cover the rectangle 2 × 1, as two unit squares "steel" (1) and "foam" (2), with
the edge "left side" (3). The solid ones are these, pulled out to a height of 1.
"""

import os
import re
from pathlib import Path

import gmsh

FOLDER = Path(__file__).resolve().with_name("meshes")
FLAT = (
    "plain",
    "no_groups",
    "save_all",
    "two_groups",
    "second_order",
    "gaps",
    "off_plane",
    "quads",
    "parametric",
)
OTHERS = ("tetrahedra", "hexahedra", "mixed", "outline")


def build(case):
    geo, height = gmsh.model.geo, 0.7 * (case == "off_plane")
    corners = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]
    points = [geo.addPoint(x, y, height, 0.6) for x, y in corners]
    lines = [geo.addLine(points[i], points[(i + 1) % 6]) for i in range(6)]
    seam = geo.addLine(points[1], points[4])
    loops = [[lines[0], seam, *lines[4:]], [*lines[1:4], -seam]]
    regions = [geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in loops]
    stray = geo.addPoint(5, 5, 3)  # a node of no cell
    for surface in regions[: {"quads": 2, "hexahedra": 2, "mixed": 1}.get(case, 0)]:
        geo.mesh.setRecombine(2, surface)
        geo.mesh.setTransfiniteSurface(surface)
    dimension, left = 2, lines[5]
    if case in ("tetrahedra", "hexahedra"):
        layers = [2] * (case == "hexahedra")
        made = geo.extrude([(2, each) for each in regions], 0, 0, 1, layers, recombine=bool(layers))
        dimension, regions, left = 3, [tag for dim, tag in made if dim == 3], made[5][1]
    geo.synchronize()

    add = gmsh.model.addPhysicalGroup
    if case == "outline":
        add(1, lines, 1, "outline")
    elif case != "no_groups":
        add(dimension, regions[:1], 1, "steel")
        add(dimension, regions[1:], 2, "foam")
        add(dimension - 1, [left], 3, "left side")
    if case == "two_groups":
        add(2, regions, 4, "all")
        add(1, lines, 5, "outline")
        add(1, [seam], 6, "seam")
        add(0, [points[2]], 7, "corner")
        add(0, [stray], 8, "stray")
    gmsh.model.mesh.generate(dimension)
    if case in ("second_order", "tetrahedra"):
        gmsh.model.mesh.setOrder(2)
    gmsh.option.setNumber("Mesh.SaveAll", case == "save_all")
    gmsh.option.setNumber("Mesh.SaveParametric", case == "parametric")


def spread_node_numbers(path):
    """Gmsh closes the gaps when it writes version 2.2, so open them in the text."""
    head, nodes, middle, elements, tail = re.split(
        r"\$(?:End)?(?:Nodes|Elements)\n", path.read_text()
    )
    rows = [line.split() for line in nodes.splitlines()]
    nodes = [rows[0], *([str(7 * int(row[0])), *row[1:]] for row in reversed(rows[1:]))]
    rows = [line.split() for line in elements.splitlines()]
    elements = [rows[0], *(row[:5] + [str(7 * int(n)) for n in row[5:]] for row in rows[1:])]
    nodes, elements = ("".join(" ".join(row) + "\n" for row in part) for part in (nodes, elements))
    path.write_text(
        f"{head}$Nodes\n{nodes}$EndNodes\n{middle}$Elements\n{elements}$EndElements\n{tail}"
    )


for case in (*FLAT, *OTHERS):
    for version, binary in [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]:
        gmsh.initialize()
        gmsh.option.setNumber("General.Verbosity", 1)
        build(case)
        if case == "gaps":
            numbers = gmsh.model.mesh.getNodes()[0]
            gmsh.model.mesh.renumberNodes(numbers, 1000 - 7 * numbers)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        path = FOLDER / f"{case}-{version}-{'binary' if binary else 'text'}.msh"
        gmsh.write(str(path))
        gmsh.finalize()
        if (case, version, binary) == ("gaps", 2.2, 0):
            spread_node_numbers(path)

for case in ("plain", "tetrahedra"):  # in other programs' formats, with a node set for each group
    for suffix in ("inp", "med", "mesh"):
        gmsh.initialize()
        gmsh.option.setNumber("General.Verbosity", 1)
        build(case)
        gmsh.model.mesh.setOrder(1)
        gmsh.option.setNumber("Mesh.SaveGroupsOfNodes", 1)
        gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
        os.chdir(FOLDER)  # since Gmsh writes the path into the file
        gmsh.write(f"{case}.{suffix}")
        gmsh.finalize()
